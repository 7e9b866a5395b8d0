import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, BertConfig, pipeline

from hf_ocrpost import Corrector, InputError
from hf_ocrpost.models.generative.decoder_only.decoder import GenerateSearch, PromptedDecoder
from hf_ocrpost.models.generative.decoder_only.prompts import PromptFormat, find_correction
from hf_ocrpost.models.generative.guided import DraftingSearch

PROMPT = "Fix: {text}\n"
LINES = ["pessi rnaður kom heim", "og pað", "hann fór paðan um morguninn", "í"]
CHAT = (
    "{% for m in messages %}<|user|>{{ m.role }}\n{{ m.content }}<|end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|user|>assistant\n{% endif %}"
)
SHAPES = {
    "llama": {"intermediate_size": 32, "num_key_value_heads": 1},
    "gpt2": {},
    "gpt_neox": {"intermediate_size": 32},
    "qwen3": {"intermediate_size": 32, "num_key_value_heads": 1, "head_dim": 8},
    "mistral": {"intermediate_size": 32, "num_key_value_heads": 1, "sliding_window": 16},
    "bloom": {},
    "mamba": {"state_size": 4, "tie_word_embeddings": False},
}


def load(folder):
    return AutoModelForCausalLM.from_pretrained(folder), AutoTokenizer.from_pretrained(folder)


def with_chat_template(tokenizer):
    tokenizer.add_tokens(["<|user|>", "<|end|>"], special_tokens=True)
    tokenizer.chat_template = CHAT
    return tokenizer


def greedy(model, prompt, limit):
    return model.generate(torch.tensor([prompt]), max_new_tokens=limit, do_sample=False)[0, len(prompt) :].tolist()


@pytest.mark.parametrize("kind", SHAPES)
def test_every_architecture_answers_as_plain_greedy_decoding_does(save_causal, kind):
    model, tokenizer = load(save_causal(kind, **SHAPES[kind]))
    corrector = Corrector(model, tokenizer, prompt=PROMPT, batch_size=3).with_generation(max_new_tokens=12)

    found = corrector.system.proposer.rewrite(LINES)

    prompts = tokenizer([PROMPT.format(text=line) for line in LINES])["input_ids"]
    answers = [tokenizer.decode(greedy(model, prompt, 12), skip_special_tokens=True) for prompt in prompts]
    assert found == [answer.partition("\n")[0].strip() for answer in answers] and any(found)
    assert corrector.system.proposer.can_draft == (kind not in ("bloom", "mamba"))


@torch.inference_mode()
def test_a_draft_that_is_mostly_right_takes_few_passes_and_changes_nothing(tiny_causal):
    model, tokenizer = load(tiny_causal)
    prompts, limits = PromptFormat(tokenizer, PROMPT).encode_prompts(LINES), [30, 20, 30, 25]
    expected = [greedy(model, prompt, limit) for prompt, limit in zip(prompts, limits, strict=True)]
    first, second, third, fourth = expected
    drafts = [first, [*second[:5], 7, *second[6:]], [*third[:9], *third[11:]], [*fourth[:3], 7, 8, *fourth[3:]]]
    options, passes = {"limits": limits, "is_end": lambda token: token == 0}, []
    decoder = PromptedDecoder(model, prompts, length=30)
    search = DraftingSearch(decoder, starts=[row[-1] for row in prompts], end=0, pass_tokens=128, **options)

    with model.register_forward_hook(lambda *_: passes.append(1)):
        assert search.outputs(drafts) == expected

    assert len(passes) < 10
    requests = [(row, draft, len(draft) - 1) for row, draft in enumerate(drafts)]
    plain = GenerateSearch(model, prompts, ends=[0], options={}, **options).log_probabilities(requests)
    assert search.log_probabilities(requests) == [pytest.approx(row, abs=1e-3) for row in plain]


def test_the_prompt_is_the_users_message_and_the_answer_ends_the_turn(tiny_causal):
    tokenizer = with_chat_template(AutoTokenizer.from_pretrained(tiny_causal))
    chat = PromptFormat(tokenizer, "Fix {this}: {text}")

    [prompt], [answer] = chat.encode_prompts(["tbe {text}"]), chat.encode_answers(["the cat"])

    turn = [{"role": "user", "content": "Fix {this}: tbe {text}"}]
    assert prompt == tokenizer.apply_chat_template(turn, add_generation_prompt=True)["input_ids"]
    assert tokenizer.decode(answer) == "the cat<|end|>"
    assert not chat.can_read("tbe <|end|> cat") and not chat.can_read("tbe \udc80") and chat.can_read("tbe <b>")


@pytest.mark.parametrize("prompt", ["OCR: {text}\nText:", "OCR: {text}\nText: "])
def test_the_space_after_a_plain_prompt_belongs_to_the_answer(tiny_causal, prompt):
    plain = PromptFormat(tokenizer := AutoTokenizer.from_pretrained(tiny_causal), prompt)

    assert tokenizer.decode(plain.encode_prompts(["tbe"])[0]) == "OCR: tbe\nText:"
    assert tokenizer.decode(plain.encode_answers(["the"])[0]) == " the<|endoftext|>"


@pytest.mark.parametrize(
    ("answer", "is_complete", "expected"),
    [
        ("the cat sat, on", True, "the cat sat, on"),
        ('Sure! Here is the corrected line: "the cat sat, on".', True, "the cat sat, on"),
        ("Here it is:\n```text\nthe cat sat, on\n```\nI changed tbe to the.", True, "the cat sat, on"),
        ("**the cat sat, on** the mat, as cats do", True, "the cat sat, on"),
        ("the cat sat, on the cat sat, on the cat s", False, "the cat sat, on"),
        ("The corrected line is: the cat sat, o", False, None),
        ("I am sorry, but I cannot help with that.", True, None),
        ("", True, None),
    ],
)
def test_only_the_part_of_an_answer_that_matches_the_line_is_taken(answer, is_complete, expected):
    span = find_correction("tbe cat sat, ou", answer, is_complete=is_complete)

    assert (span and answer[slice(*span)]) == expected


@pytest.fixture(scope="module")
def talkative(tiny_causal):
    """A chat model that has learned three replies by heart."""
    model, tokenizer = load(tiny_causal)
    model.resize_token_embeddings(len(with_chat_template(tokenizer)), mean_resizing=False)
    replies = {
        "tbe cat ate 12 rats": 'Sure:\n"the cat ate 13 rats"',
        "a dog ran horne": "a dog ran home a dog ran home " * 4,
        "we saw the hors-": "we saw the",
    }
    chat, optimizer = PromptFormat(tokenizer, "{text}"), torch.optim.Adam(model.parameters(), 0.01)
    rows = list(zip(chat.encode_prompts([*replies]), chat.encode_answers([*replies.values()]), strict=True))
    for _ in range(70):
        for prompt, answer in rows:
            labels = torch.tensor([[-100] * len(prompt) + answer])
            model(torch.tensor([prompt + answer]), labels=labels).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    return model, tokenizer


@pytest.mark.parametrize("generation", [{}, {"num_beams": 2}])
def test_a_chat_model_that_talks_loops_and_changes_numbers_makes_only_corrections(talkative, generation):
    fix = pipeline("text2text-generation", model=talkative[0], tokenizer=talkative[1], prompt="{text}", **generation)
    lines = ["tbe cat ate 12 rats", "a dog ran horne", "we saw the hors-", "tbe <|end|> cat ate"]

    raw, guarded = ([row["generated_text"] for row in fix(lines, raw=raw)] for raw in (True, False))

    assert raw[0] == 'Sure: "the cat ate 13 rats"' and raw[2] == "we saw the"
    assert raw[1].startswith("a dog ran home a dog") and len(raw[1]) < 80
    assert guarded == ["the cat ate 12 rats", "a dog ran home", *lines[2:]]


def test_a_line_that_leaves_no_room_for_its_answer_is_left_alone(save_causal):
    corrector = Corrector.from_pretrained(save_causal("gpt2", max_position_embeddings=400))
    line = "hann fór paðan um morguninn " * 4

    assert corrector.raw_outputs([line]) == [line] and corrector.raw_outputs(["og pað"]) != ["og pað"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prompt": "Fix it."}, "expected a prompt with {text}"),
        ({"prompt": "long " * 500 + "{text}"}, "this model reads only 2,048"),
        ({"precision": "int8"}, "int8 is only for an encoder-decoder"),
        ({"rescorer": "gpt2"}, "rescorer"),
    ],
)
def test_an_option_that_cannot_take_effect_is_refused(tiny_causal, options, message):
    with pytest.raises(InputError, match=message):
        Corrector.from_pretrained(tiny_causal, **options)


def test_other_families_take_no_prompt_and_an_encoder_is_no_corrector(tiny_byt5, tmp_path):
    BertConfig().save_pretrained(tmp_path)

    with pytest.raises(InputError, match="a prompt is only for decoder-only models"):
        Corrector.from_pretrained(tiny_byt5, prompt=PROMPT)
    with pytest.raises(InputError, match="found a model of type bert"):
        Corrector.from_pretrained(tmp_path)
