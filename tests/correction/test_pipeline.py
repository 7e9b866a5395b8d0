import subprocess
import sys

import pytest
import torch
from datasets import Dataset
from pandas import DataFrame
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer, ByT5Tokenizer, pipeline
from transformers.pipelines.pt_utils import KeyDataset

from hf_ocrpost import Corrector, InputError
from hf_ocrpost.models.generative.tokens import decode, encode

TASK = "text2text-generation"
OCR, TRUTH = "pessi rnaður kom heim", "þessi maður kom heim"


@pytest.fixture(scope="module")
def fix(any_model):
    return pipeline(TASK, model=str(any_model))


@pytest.fixture(scope="module")
def foreign(tiny_seq2seq, tmp_path_factory):
    """A checkpoint as other people save them: without our settings, and with the libraries' harmful defaults."""
    folder = tmp_path_factory.mktemp("foreign")
    model = AutoModelForSeq2SeqLM.from_pretrained(tiny_seq2seq)
    del model.config.ocrpost
    model.generation_config.update(max_length=20, no_repeat_ngram_size=3)
    model.save_pretrained(folder)
    options = {"clean_up_tokenization_spaces": True, "split_special_tokens": False}
    AutoTokenizer.from_pretrained(tiny_seq2seq, **options).save_pretrained(folder)
    return pipeline(TASK, model=str(folder))


def text_of(outputs):
    [output] = outputs
    return output["generated_text"]


def test_takes_a_string_or_a_list(fix):
    assert fix(OCR) == [{"generated_text": TRUTH}]
    assert fix([OCR, "", TRUTH]) == [{"generated_text": text} for text in (TRUTH, "", TRUTH)]
    assert fix([]) == []


def test_takes_data_sets_and_generators(fix):
    rows = Dataset.from_dict({"ocr": [OCR] * 3})

    for inputs in (rows, KeyDataset(rows, "ocr"), rows.to_iterable_dataset(), (OCR for _ in range(3))):
        assert [text_of(outputs) for outputs in fix(inputs, batch_size=2)] == [TRUTH] * 3
    assert fix(rows["ocr"]) == [{"generated_text": TRUTH}] * 3


def test_takes_a_threshold_and_outlives_a_length_limit(fix):
    assert text_of(fix(OCR, threshold=1)) == OCR
    assert text_of(fix(OCR, max_length=5)) == TRUTH


def test_keeps_its_corrector_until_the_options_or_the_model_change(tiny_channel):
    fix, factors = pipeline(TASK, model=str(tiny_channel)), {}
    options = {"precision": "auto", "factors": factors}
    assert fix._corrector({}) is fix._corrector({})
    assert text_of(fix(OCR, **options)) == TRUTH

    factors["period"] = 1850
    with pytest.raises(InputError, match="period"):
        fix(OCR, **options)
    factors.clear()

    fix.model.train()
    assert text_of(fix(OCR, **options)) == TRUTH and not fix.model.training
    fix.model.config.ocrpost["threshold"] = 1
    assert text_of(fix(OCR, **options)) == OCR


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        (7, {}, "found int"),
        (DataFrame({"ocr": [OCR]}), {}, "found DataFrame"),
        ([None], {}, "found NoneType at index 0"),
        (OCR, {"treshold": 1}, "no option treshold"),
    ],
)
def test_bad_calls_are_explained(fix, inputs, options, message):
    with pytest.raises(InputError, match=message):
        fix(inputs, **options)


def test_what_a_pipeline_saves_loads_again_and_holds_no_code(fix, tmp_path):
    fix.save_pretrained(tmp_path)

    assert {path.suffix for path in tmp_path.iterdir()} == {".json", ".safetensors"}
    assert text_of(pipeline(TASK, model=str(tmp_path))(OCR)) == TRUTH


@pytest.mark.slow
@pytest.mark.parametrize(
    "imports",
    [
        "import hf_ocrpost, sys; assert 'torch' not in sys.modules; from transformers import pipeline",
        "from transformers import pipeline; import hf_ocrpost",
        "from hf_ocrpost.correction.pipeline import *; from transformers import pipeline",
    ],
)
def test_works_in_any_order_of_imports(tiny_model, imports):
    script = f"{imports}; print(ascii(pipeline({TASK!r}, model={str(tiny_model)!r})({OCR!r})))"

    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)

    assert done.stdout.strip() == ascii([{"generated_text": TRUTH}]), done.stderr


@pytest.mark.slow
def test_transformers_still_needs_the_shim():
    script = f"from transformers import pipelines; print({TASK!r} in pipelines.REMOVED_TASKS)"

    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "True\n"


def test_output_does_not_stop_at_20_tokens(foreign):
    assert text_of(foreign("hann kom heim og kom heim pessi")) == "hann kom heim og kom heim þessi"


def test_the_space_before_a_question_mark_stays(foreign):
    assert text_of(foreign("Quoi ? pessi kom heim")) == "Quoi ? þessi kom heim"


@pytest.mark.parametrize("token", ["</s>", "<unk>", "<pad>"])
def test_literal_control_tokens_stay(foreign, fix, token):
    for model in (foreign, fix):
        assert f" {token} " in text_of(model(f"pessi kom {token} heim um sumar"))


@pytest.mark.parametrize("text", ["a </s> b <extra_id_0> <unk>", "Quoi ? 𝔄 þ"])
def test_byt5s_tokenizer_gives_text_back_whatever_pads_it(text):
    tokenizer = ByT5Tokenizer()
    [row] = encode(tokenizer, [text])

    assert decode(tokenizer, [[*row, -100, -100, 10**4]]) == [text]


def test_a_model_that_babbles_bytes_for_ever_changes_nothing(tiny_byt5):
    text = "þ𝔄" * 100 + " " + OCR
    babbler = pipeline(TASK, model=str(tiny_byt5))
    assert babbler.model.generate(**babbler.tokenizer(OCR, return_tensors="pt"), max_length=60).shape[1] == 60

    assert text_of(babbler(text, threshold=0)) == text


def test_t5_in_fp16_runs_as_a_copy_in_bf16_and_says_so(tiny_byt5, caplog):
    model = AutoModelForSeq2SeqLM.from_pretrained(tiny_byt5, dtype=torch.float16)

    corrector = Corrector(model, ByT5Tokenizer())

    assert corrector.system.proposer.model.dtype == torch.bfloat16
    assert model.dtype == torch.float16 and "overflow in fp16" in caplog.text


def test_a_model_that_adds_digits_is_overruled(make_trainer, make_pairs, tiny_seq2seq):
    pairs = make_pairs(words="árið 1904 kom heim þessi")
    trainer = make_trainer(
        tiny_seq2seq,
        pairs=pairs.map(lambda row: {"truth": row["truth"].replace("1904", "19044")}),
        max_steps=40,
        learning_rate=2e-3,
        injected_share=0,
        eval_strategy="no",
    )
    trainer.train()
    fix = pipeline(TASK, model=trainer.args.output_dir)
    unguarded = fix.model.generate(**fix.tokenizer("pessi kom 1904 heim", return_tensors="pt"))

    assert decode(fix.tokenizer, unguarded.tolist()) == ["þessi kom 19044 heim"]
    assert text_of(fix("pessi kom 1904 heim", threshold=0)) == "þessi kom 1904 heim"
