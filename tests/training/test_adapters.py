import json
import os
import runpy
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import peft
import pytest
import torch
from datasets import Dataset
from huggingface_hub import ModelCard
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoModelForSeq2SeqLM, AutoTokenizer, TrainerCallback, pipeline

from hf_ocrpost import Corrector, InputError, combine
from hf_ocrpost.jobs.state import identify_model
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.text.passages import Passage

ROOT = Path(__file__).parents[2]
OCR, TRUTH = ["pessi rnaður kom", "og pað var gott"], ["þessi maður kom", "og það var gott"]
PAIRS = Dataset.from_dict({"ocr": (OCR + TRUTH) * 10, "truth": TRUTH * 20})
WEIGHTS = "adapter_model.safetensors"


def lora(**options):
    return peft.LoraConfig(**{"r": 8, "lora_alpha": 16, "target_modules": "all-linear"} | options)


@pytest.fixture(scope="module")
def tune(make_trainer):
    def make(model, folder=None, *, peft_config=None, callbacks=None, **settings):
        options = {"peft_config": peft_config, "eval_dataset": PAIRS.select(range(4)), "callbacks": callbacks}
        quick = {"per_device_train_batch_size": 4, "injected_share": 0, "eval_strategy": "no", "max_steps": 2}
        return make_trainer(model, folder, pairs=PAIRS, options=options, **quick | settings)

    return make


@pytest.fixture(scope="module")
def base(save_causal):
    return save_causal("llama", intermediate_size=64)


@pytest.fixture(scope="module")
def adapter(tune, base):
    trainer = tune(base, peft_config=lora(), max_steps=100, learning_rate=0.01, eval_strategy="steps")
    trainer.train()
    assert trainer.validation_scores.cer_reduction == 1
    return Path(trainer.args.output_dir)


def fixed(model, **options):
    return [row["generated_text"] for row in pipeline("text2text-generation", model=str(model), **options)(OCR)]


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_an_adapter_corrects_through_the_corrector_the_pipeline_and_the_command(adapter, cli):
    assert Corrector.from_pretrained(adapter).correct_lines(OCR) == fixed(adapter) == TRUTH
    assert fixed(adapter, precision="bf16", raw=True) == TRUTH != fixed(adapter, prompt="{text} is", raw=True)
    assert cli("correct", "--model", adapter, stdin=OCR[0].encode()).stdout.decode() == TRUTH[0]
    assert cli("correct", "--model", adapter, "--prompt", "{text} is", stdin=OCR[0].encode()).stdout.decode() == OCR[0]


def test_an_edit_loses_the_spelling_weight_for_each_character_after_its_first(adapter, tmp_path):
    def log_odds(weight):
        folder = Path(shutil.copytree(adapter, tmp_path / str(weight)))
        edit_json(folder / "ocrpost_config.json", spelling_weight=weight)
        proposer = Corrector.from_pretrained(folder).system.proposer
        [proposals] = proposer.propose([Passage.from_lines(OCR[:1])], unrelated_lines=False)
        return {each.edit.after: each.evidence[0] for each in proposals}

    plain = log_odds(0)

    assert log_odds(0.5) == pytest.approx({"þ": plain["þ"], "m": plain["m"] - 0.5}, abs=1e-3)


def test_the_folder_holds_only_the_adapter_and_loads_without_this_package(adapter):
    settings, tokenizer = (
        json.loads((adapter / "ocrpost_config.json").read_text()),
        AutoTokenizer.from_pretrained(adapter),
    )
    prompt = tokenizer(settings["prompt"].format(text=OCR[0]), return_tensors="pt")

    names = {
        "README.md",
        "adapter_config.json",
        WEIGHTS,
        "ocrpost_config.json",
        "tokenizer.json",
        "tokenizer_config.json",
    }
    assert {path.name for path in adapter.iterdir()} == names
    assert settings["format_version"] == 2 and settings["calibration"]
    for loader in (peft.AutoPeftModelForCausalLM, AutoModelForCausalLM):
        output = loader.from_pretrained(adapter).generate(**prompt, max_new_tokens=30)[0]
        assert tokenizer.decode(output[prompt["input_ids"].shape[1] :]) == f" {TRUTH[0]}<|endoftext|>"


def test_a_pipeline_saves_the_merged_model_which_needs_no_peft(adapter, tmp_path, monkeypatch):
    pipeline("text2text-generation", model=str(adapter)).save_pretrained(tmp_path)
    monkeypatch.setitem(sys.modules, "peft", None)

    assert Corrector.from_pretrained(tmp_path).correct_lines(OCR) == TRUTH


def test_the_loss_is_on_the_answer_alone(tune, base):
    trainer = tune(base, peft_config=lora(), prompt="Fix {text}\n")
    batch, tokenizer = next(iter(trainer.get_train_dataloader())), trainer.processing_class
    is_answer = batch["labels"] >= 0

    for ids, labels, row in zip(batch["input_ids"], batch["labels"], is_answer, strict=True):
        prompt, answer = tokenizer.decode(ids[: row.int().argmax() + 1]), tokenizer.decode(labels[row])
        truth = TRUTH[(OCR + TRUTH).index(prompt.removeprefix("Fix ").removesuffix("\n")) % 2]
        assert answer == f"{truth}<|endoftext|>"
    logits = trainer.model(input_ids=batch["input_ids"]).logits
    total = torch.nn.functional.cross_entropy(logits[is_answer], batch["labels"][is_answer], reduction="sum")
    mean_length = sum(len(truth.encode()) + 1 for truth in TRUTH) / 2
    assert trainer.compute_loss(trainer.model, batch).item() == pytest.approx(total.item() / 4 / mean_length, rel=1e-4)


class Interrupt(TrainerCallback):
    def on_step_begin(self, args, state, control, **_):
        if state.global_step == 2:
            raise KeyboardInterrupt


def test_a_run_resumes_to_the_same_weights_and_only_with_the_same_settings(tune, base, tmp_path):
    options = {"peft_config": lora(lora_dropout=0.1), "max_steps": 4, "injected_share": 0.5, "bf16": True}
    tune(base, tmp_path / "whole", **options).train()
    with pytest.raises(KeyboardInterrupt):
        tune(base, tmp_path / "run", callbacks=[Interrupt()], **options).train()

    for changed in ({"peft_config": lora(r=2)}, {"prompt": "{text}="}):
        with pytest.raises(InputError, match="other data or settings"):
            tune(base, tmp_path / "run", **options | changed)
    resumed = tune(base, tmp_path / "run", **options)
    resumed.train()

    torch.testing.assert_close(*(load_file(tmp_path / name / WEIGHTS) for name in ("run", "whole")), rtol=0, atol=0)
    dtypes = {(weights.requires_grad, weights.dtype) for weights in resumed.model.parameters()}
    assert dtypes == {(True, torch.float32), (False, torch.bfloat16)}
    with pytest.raises(InputError, match="there is already a model"):
        tune(base, tmp_path / "run", **options)


def test_an_adapter_is_fine_tuned_further_and_keeps_its_base(tune, adapter, base, tmp_path):
    tune(adapter, tmp_path, activation_checkpointing=True).train()

    assert json.loads((tmp_path / "adapter_config.json").read_text())["base_model_name_or_path"] == str(base)
    assert fixed(tmp_path) == TRUTH
    assert not any(map(torch.equal, *(load_file(each / WEIGHTS).values() for each in (adapter, tmp_path))))


def test_without_a_config_all_weights_are_trained_and_replace_an_adapter(tune, adapter, base, tmp_path):
    folder, chat = shutil.copytree(adapter, tmp_path / "model"), shutil.copytree(base, tmp_path / "chat")
    (chat / "chat_template.jinja").write_text("{% for m in messages %}{{ m.content }}<|endoftext|>{% endfor %}")

    tune(chat, folder, overwrite=True, bf16=True, bf16_full_eval=True, prompt="{text}=").train()

    model, tokenizer = load_model(folder)
    assert not list(folder.glob("adapter*")) and model.config.ocrpost["prompt"] == "{text}="
    assert tokenizer.apply_chat_template([{"role": "user", "content": "a"}])["input_ids"][1:] == [0]
    assert not any(map(torch.equal, *(load_file(each / "model.safetensors").values() for each in (base, folder))))


@pytest.mark.parametrize("name", ["tiny_byt5", "tiny_bart"])
def test_an_encoder_decoder_takes_an_adapter(tune, name, request, tmp_path):
    original = request.getfixturevalue(name)
    trainer = tune(original, tmp_path, peft_config=lora(), learning_rate=0.05, max_steps=3)
    trainer.train()

    merged, tokenizer = load_model(tmp_path)
    others = peft.AutoPeftModelForSeq2SeqLM.from_pretrained(tmp_path), AutoModelForSeq2SeqLM.from_pretrained(original)
    inputs = tokenizer(OCR[0], text_target=TRUTH[0], return_tensors="pt")
    ours, trained, plain, untrained = (each.eval()(**inputs).logits for each in (merged, trainer.model, *others))
    torch.testing.assert_close([ours, plain], [trained, trained], atol=1e-3, rtol=1e-3)
    assert not torch.allclose(ours, untrained, atol=0.01) and not (tmp_path / "model.safetensors").exists()
    assert merged.generation_config.num_beams == 1
    assert fixed(tmp_path, raw=True) == Corrector(trainer.model, tokenizer).raw_outputs(OCR)


@pytest.mark.parametrize(
    "config",
    [
        lora(task_type="CAUSAL_LM", init_lora_weights=False),
        peft.IA3Config(task_type="CAUSAL_LM", init_ia3_weights=False),
        peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3),
    ],
    ids=lambda config: type(config).__name__,
)
def test_an_adapter_from_elsewhere_answers_as_it_does_in_peft(base, config, tmp_path):
    torch.manual_seed(0)
    model, tokenizer = peft.get_peft_model(load_model(base)[0], config), AutoTokenizer.from_pretrained(base)
    model.save_pretrained(tmp_path)
    output = model.eval().generate(**tokenizer("og pað=", return_tensors="pt"), max_new_tokens=8)[0, -8:]

    corrector = Corrector.from_pretrained(tmp_path, prompt="{text}=").with_generation(max_new_tokens=8)

    assert corrector.system.proposer.rewrite(["og pað"]) == [tokenizer.decode(output).partition("\n")[0].strip()]
    assert fixed(tmp_path, prompt="{text}=") == OCR


def test_a_combination_has_a_copy_of_the_base_model(adapter, base, tmp_path):
    copy = shutil.copytree(adapter, tmp_path / "adapter")
    edit_json(copy / "adapter_config.json", base_model_name_or_path=str(shutil.copytree(base, tmp_path / "base")))
    combine([copy, "icelandic"]).save_pretrained(tmp_path / "both")
    shutil.rmtree(tmp_path / "base")

    assert Corrector(*load_model(tmp_path / "both")[0].members[0]).correct_lines(OCR) == TRUTH


def test_a_job_is_done_again_only_if_the_adapter_or_its_base_changes(adapter, base, cli, put, tmp_path):
    copy, output = shutil.copytree(adapter, tmp_path / "adapter"), tmp_path / "out/1.txt"
    edit_json(copy / "adapter_config.json", base_model_name_or_path="../base")
    shutil.copytree(base, tmp_path / "base")
    put("pages/1.txt", OCR[0])

    def run():
        assert cli("correct", "pages", "--model", copy, "-o", "out").status == 0
        return output.stat().st_mtime_ns, identify_model(str(copy))

    first, again = run(), run()
    edit_json(tmp_path / "base/config.json", rms_norm_eps=1e-5)
    other_base = run()
    edit_json(copy / "ocrpost_config.json", threshold=1)

    assert first == again and other_base[1] != first[1] and output.read_text() == TRUTH[0]
    assert run()[1] != other_base[1] and output.read_text() == OCR[0]


def test_an_adapter_is_published_with_its_card_once_its_base_is(hub, cli, tune, adapter, base, tmp_path):
    assert "nobody else could load this adapter" in cli("push", adapter, "anna/lora").refusal
    with pytest.raises(InputError, match="nobody else could load this adapter"):
        tune(base, peft_config=lora(), push_to_hub=True, hub_model_id="anna/lora")
    copy = shutil.copytree(adapter, tmp_path / "adapter")
    edit_json(copy / "adapter_config.json", base_model_name_or_path="anna/base")

    assert cli("push", base, "anna/base").status == cli("push", copy, "anna/lora", "--revision", "v1").status == 0
    tune("anna/base", peft_config=lora(), push_to_hub=True, hub_model_id="anna/lora").train()

    files = hub.repos["anna/lora"].files()
    card = ModelCard(files["README.md"].decode())
    assert files.keys() == {path.name for path in adapter.iterdir()}
    assert (card.data.library_name, card.data.base_model) == ("peft", "anna/base")
    assert 'peft_config = LoraConfig(\n    lora_alpha=16,\n    target_modules="all-linear",\n)' in card.text
    assert fixed("anna/lora", revision="v1") == TRUTH != fixed("anna/lora")
    assert Corrector.from_pretrained("anna/lora", revision="v1").correct_lines(OCR) == TRUTH
    digests = identify_model("anna/lora").digests
    assert digests == {"commit": hub.repos["anna/lora"].branches["main"], "base/commit": digests["base/commit"]}
    assert digests["base/commit"] == hub.repos["anna/base"].branches["main"]


def drop_a_weight(folder):
    save_file(dict(list(load_file(folder / WEIGHTS).items())[1:]), folder / WEIGHTS)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: (f / WEIGHTS).unlink(), "has no adapter_model.safetensors"),
        (lambda f: (f / WEIGHTS).write_bytes((f / WEIGHTS).read_bytes()[:-4] + b"1234"), "wrong checksum"),
        (drop_a_weight, "does not fit"),
        (lambda f: edit_json(f / "adapter_config.json", r=3), "does not fit"),
        (lambda f: (f / "adapter_config.json").write_text("{"), "adapter_config.json is damaged"),
        (lambda f: edit_json(f / "adapter_config.json", base_model_name_or_path=None), "names no base model"),
        (lambda f: edit_json(f / "adapter_config.json", base_model_name_or_path=str(f / "gone")), "is not at"),
        (lambda f: edit_json(f / "adapter_config.json", base_model_name_or_path="."), "its own base model"),
        (lambda f: edit_json(f / "adapter_config.json", task_type="SEQ_CLS"), "found one for SEQ_CLS"),
        (lambda f: edit_json(f / "ocrpost_config.json", prompt="Fix"), "as prompt in ocrpost_config.json"),
        (lambda f: edit_json(f / "ocrpost_config.json", format_version=99), "upgrade hf-ocrpost"),
    ],
)
def test_a_damaged_adapter_gets_one_line(adapter, cli, damage, message, tmp_path):
    damage(folder := shutil.copytree(adapter, tmp_path / "adapter"))

    assert message in cli("correct", "--model", folder, stdin=b"og pad").refusal
    with pytest.raises(InputError, match=message):
        fixed(folder)


def test_without_peft_the_install_command_is_given(adapter, base, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "peft", None)

    assert 'pip install ".[peft]"' in cli("correct", "--model", adapter, stdin=b"og pad").refusal
    assert cli("correct", "--model", base, stdin=b"og pad").status == 0


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("char", {}, "only for pretrained"),
        ("icelandic", {}, "only for pretrained"),
        ("adapter", {}, "has an adapter already"),
        ("base", {"peft_config": {"r": 8}}, "expected a PeftConfig"),
        ("base", {"peft_config": lora(task_type="SEQ_2_SEQ_LM")}, "expected the task_type CAUSAL_LM"),
        ("base", {"peft_config": lora(target_modules=["nothing"])}, "peft rejects"),
        ("base", {"peft_config": peft.PromptTuningConfig(num_virtual_tokens=2)}, "learns a prompt"),
        ("base", {"label_smoothing_factor": 0.1}, "only for encoder-decoders"),
        ("base", {"prompt": "long " * 500 + "{text}"}, "give a shorter one"),
        ("tiny_byt5", {"prompt": "{text}"}, "prompt is only for decoder-only models"),
    ],
)
def test_what_cannot_be_trained_is_refused(tune, model, options, message, request):
    model = model if model in ("char", "icelandic") else request.getfixturevalue(model)

    with pytest.raises(InputError, match=message):
        tune(model, **{"peft_config": lora()} | options)


def test_an_adapter_never_replaces_its_base(tune, base, tmp_path):
    folder = shutil.copytree(base, tmp_path / "base")

    with pytest.raises(InputError, match="would replace its own base model"):
        tune(folder, folder, peft_config=lora(), overwrite=True)


@pytest.mark.slow
def test_the_recipe_trains_in_two_processes_under_accelerate(base, tmp_path):
    PAIRS.to_json(tmp_path / "pairs.jsonl")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    command = [
        sys.executable,
        "-m",
        "accelerate.commands.launch",
        "--config_file",
        ROOT / "recipes/accelerate/ddp.yaml",
    ]
    command += ["--main_process_port", port, ROOT / "recipes/llm_lora.py", "--model_name_or_path", base]
    command += ["--train", "pairs.jsonl", "--test", "pairs.jsonl", "--max_steps", "4", "--lora_r", "2"]
    command += ["--eval_steps", "2", "--save_steps", "2"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": "", "HF_HUB_OFFLINE": "1"}

    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600)

    assert done.returncode == 0, done.stderr
    card = (tmp_path / "runs/llm-lora/README.md").read_text(encoding="utf-8")
    assert "in 2 processes" in card and "injected errors: 50%" in card and done.stdout.count("CER reduction") == 2
    weights = load_file(tmp_path / "runs/llm-lora" / WEIGHTS).values()
    assert all(2 in each.shape and each.any() for each in weights)


def test_the_recipe_refuses_a_rank_without_an_adapter(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["llm_lora.py", "--train", "pairs", "--use_peft", "false", "--lora_r", "2"])

    with pytest.raises(SystemExit, match="2"):
        runpy.run_path(str(ROOT / "recipes/llm_lora.py"), run_name="__main__")

    assert "--lora_r has no effect" in capsys.readouterr().err
