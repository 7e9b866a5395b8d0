"""Each template here is a small one with the structure of the published one that it is named after."""

import json
import shutil
from datetime import datetime
from pathlib import Path

import peft
import pytest
from datasets import Dataset
from transformers import AutoTokenizer, TrainerCallback

from hf_ocrpost import Corrector
from hf_ocrpost.models.generative.decoder_only.prompts import PromptFormat

SAVED = Path(__file__).parents[3] / "compatibility/saved"
OCR, TRUTH = ["pessi rnaður kom", "og pað var gott"], ["þessi maður kom", "og það var gott"]
END = "<|endoftext|>"
WITHOUT_REASONING = "{{ m.content.split('</think>')[-1].lstrip() }}"
REASONING_IF_GIVEN = "{% if m.reasoning_content %}<a:think>{{ m.reasoning_content }}</a:think>{% endif %}"


def template(finished, generation, *, system=""):
    """`finished` is the model's turn after its name, and `generation` is the generation prompt after that name."""
    return (
        f"{system}{{% for m in messages %}}{{% if m.role == 'user' %}}<u>{{{{ m.content }}}}{{% else %}}"
        f"<a>{finished}{END}{{% endif %}}{{% endfor %}}{{% if add_generation_prompt %}}<a>{generation}{{% endif %}}"
    )


def unless_thinking(text):
    return f"{{% if enable_thinking is defined and not enable_thinking %}}{text}{{% endif %}}"


DATED = "{% macro system() %}{{ strftime_now('%Y-%m-%d') }}{% endmacro %}{{ system() }}"
GPT_OSS = template("<channel>final<message>{{ m.content }}", "", system=DATED)
# Each with what comes between the model's name and its answer.
TEMPLATES = {
    "gpt-oss": (GPT_OSS, "<channel>final<message>"),
    "Qwen3": (
        template(f"<think>\n\n</think>\n\n{WITHOUT_REASONING}", unless_thinking("<think>\n\n</think>\n\n")),
        "<think>\n\n</think>\n\n",
    ),
    "Qwen3-Thinking": (template(f"<think>\n\n</think>\n\n{WITHOUT_REASONING}", "<think>\n"), "<think>\n\n</think>\n\n"),
    "GLM-4.6": (
        template(f"<think></think>\n{WITHOUT_REASONING}", unless_thinking("<think></think>")),
        "<think></think>\n",
    ),
    "GLM-4.7": (template(f"</think>{WITHOUT_REASONING}", unless_thinking("</think>")), "</think>"),
    "DeepSeek-R1": (template(WITHOUT_REASONING, "<think>\n"), "<think>\n\n</think>\n\n"),
    "DeepSeek-R1 as first published": (template(WITHOUT_REASONING, ""), "<think>\n\n</think>\n\n"),
    "MiniMax-M2": (template(WITHOUT_REASONING, "<think>"), "<think></think>"),
    "Kimi-K2-Thinking": (template("<think></think>{{ m.content }}", ""), "<think></think>"),
    "Seed-OSS": (template(REASONING_IF_GIVEN + "{{ m.content }}", ""), "<a:think></a:think>"),
    "Gemma 4": (template("{{ m.content }}", unless_thinking("<c>thought\n</c>")), "<c>thought\n</c>"),
    "Llama 2": (template(" {{ m.content }}", ""), " "),
    "Llama 3": (template("{{ m.content }}", ""), ""),
}


@pytest.mark.parametrize("name", TEMPLATES)
def test_the_answer_follows_any_reasoning_and_only_the_line_is_written(tiny_causal, name):
    source, between = TEMPLATES[name]
    chat = PromptFormat(tokenizer := AutoTokenizer.from_pretrained(tiny_causal, chat_template=source), "Fix {text}")

    prompt, answer = (tokenizer.decode(row) for [row] in (chat.encode_prompts(["tbe"]), chat.encode_answers(["the"])))

    assert (prompt + answer).endswith(f"<u>Fix tbe<a>{between}the{END}") and answer.strip() == f"the{END}"


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d %b %Y", "%B %d, %Y", "%A %d %B %y, %H:%M:%S", "%a %I %p"])
def test_the_prompt_is_the_same_on_any_day(tiny_causal, form):
    dated = f"{{% if strftime_now is defined %}}{{{{ strftime_now('{form}') }}}}{{% endif %}}"
    tokenizer = AutoTokenizer.from_pretrained(tiny_causal, chat_template=template("{{ m.content }}", "", system=dated))

    assert PromptFormat(tokenizer, "{text}").request == datetime(2024, 7, 26, 12).strftime(form) + "<u>{text}<a>"


@pytest.mark.parametrize("start", ["", "\n", "  ", "\n  {# a comment #}\n"])
@pytest.mark.parametrize("is_one_of_several", [False, True])
def test_a_template_with_no_date_or_reasoning_is_rendered_as_it_is(tiny_causal, start, is_one_of_several):
    tokenizer, source = AutoTokenizer.from_pretrained(tiny_causal), template("{{ m.content }}", "", system=start)
    tokenizer.chat_template = {"default": source, "tool_use": ""} if is_one_of_several else source

    plain = tokenizer.apply_chat_template([{"role": "user", "content": "{text}"}], add_generation_prompt=True)

    assert PromptFormat(tokenizer, "{text}").request == tokenizer.decode(plain["input_ids"])


@pytest.fixture
def tune(make_trainer, tiny_causal, tmp_path):
    shutil.copytree(tiny_causal, base := tmp_path / "base")
    (base / "chat_template.jinja").write_text(GPT_OSS)
    pairs = Dataset.from_dict({"ocr": OCR * 10, "truth": TRUTH * 10})

    def make(model=base, *, callbacks=None, **settings):
        config = peft.LoraConfig(target_modules="all-linear") if model == base else None
        options = {"peft_config": config, "eval_dataset": pairs.select(range(2)), "callbacks": callbacks}
        quick = {"per_device_train_batch_size": 2, "injected_share": 0, "eval_strategy": "no", "prompt": "{text}"}
        return make_trainer(model, tmp_path / "run", pairs=pairs, options=options, **quick | settings)

    return make


def first_example(trainer):
    return trainer.processing_class.decode(next(iter(trainer.get_train_dataloader()))["input_ids"][0])


def request_of(folder, **options):
    return Corrector.from_pretrained(folder, **options).system.proposer.format.request


def test_an_adapter_is_trained_run_and_described_with_the_whole_turn(tune, tmp_path):
    trainer, request = tune(), "2024-07-26<u>{text}<a><channel>final<message>"
    trainer.train()

    assert first_example(trainer).startswith(
        tuple(request.format(text=ocr) + truth for ocr, truth in zip(OCR, TRUTH, strict=True))
    )
    assert request_of(tmp_path / "run") == request_of(tmp_path / "base", prompt="{text}") == request
    assert json.dumps(request) in (tmp_path / "run/README.md").read_text(encoding="utf-8")


def test_an_adapter_that_learned_to_answer_inside_its_reasoning_still_does(tune):
    adapter = SAVED / "chat-adapter"

    assert request_of(adapter).endswith("<a><think>\n") and request_of(adapter, prompt="{text}!").endswith("<think>\n")
    assert "</think>" not in first_example(tune(adapter))


class Interrupt(TrainerCallback):
    def on_step_begin(self, args, state, control, **_):
        if state.global_step == 2:
            raise KeyboardInterrupt


def test_a_run_resumes_with_the_turn_that_it_began_with(tune, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        tune(callbacks=[Interrupt()]).train()
    path = tmp_path / "run/checkpoint-2/ocrpost_config.json"
    settings = json.loads(path.read_text())
    assert settings.pop("answer_prefix") == "<channel>final<message>"
    path.write_text(json.dumps(settings))

    tune().train()

    assert request_of(tmp_path / "run") == "2024-07-26<u>{text}<a>"
