import json
import shutil

import pytest
from transformers import pipeline

from hf_ocrpost import Corrector, InputError
from hf_ocrpost.cli import main
from hf_ocrpost.models.generative.tokens import decode
from hf_ocrpost.models.loading import load_model

WRONG, RIGHT, CLEAN = "pessi rnaður kom heim", "þessi maður kom heim", "hann fór þaðan um morguninn"


@pytest.fixture(scope="module")
def watched(tiny_seq2seq, tiny_channel):
    """Corrects texts behind a screen, and gives the lines that reached the encoder too."""
    model, tokenizer = load_model(tiny_seq2seq)

    def correct(texts, **options):
        read = []

        def note(_, __, inputs):
            read.extend(decode(tokenizer, inputs["input_ids"].tolist()))

        corrector = Corrector(model, tokenizer, **{"screen": tiny_channel} | options)
        with model.get_encoder().register_forward_pre_hook(note, with_kwargs=True):
            return corrector.correct_many(texts), read

    return correct


def test_only_doubtful_lines_reach_the_model(watched):
    results, read = watched([f"{CLEAN}\n\n  {WRONG}\r\n{CLEAN}", "", CLEAN])

    assert [result.text for result in results] == [f"{CLEAN}\n\n  {RIGHT}\r\n{CLEAN}", "", CLEAN]
    assert read == [WRONG]


def test_a_screen_threshold_of_0_sends_every_line_on(watched):
    assert watched([f"{CLEAN}\n{WRONG}"], screen_threshold=0)[1] == [WRONG, CLEAN]


def test_skipped_lines_still_count_among_an_edits_circumstances(watched):
    page = "\n".join([CLEAN] * 30 + [WRONG])

    def confidences(text, **options):
        return [edit.confidence for edit in watched([text], **options)[0][0].edits]

    assert confidences(page) == pytest.approx(confidences(page, screen=None), abs=1e-5)
    assert confidences(page) != pytest.approx(confidences(WRONG), abs=1e-5)


def test_a_line_with_characters_that_only_the_model_knows_is_sent_on(watched, tiny_channel, tmp_path):
    config = shutil.copytree(tiny_channel, tmp_path / "screen") / "config.json"
    saved = json.loads(config.read_text())
    saved["ocrpost"]["alphabet"] = saved["ocrpost"]["alphabet"].replace("ó", "")
    config.write_text(json.dumps(saved))

    assert watched([CLEAN, RIGHT, "kom heim λ"], screen=config.parent)[1] == [CLEAN]


def test_a_pipeline_loads_its_screen_once_and_forgets_a_calls_options(tiny_seq2seq, tiny_channel, tmp_path):
    screen = shutil.copytree(tiny_channel, tmp_path / "screen")
    fix = pipeline("text2text-generation", model=str(tiny_seq2seq), screen=screen)

    assert fix(WRONG, prefix="kom heim um sumar ") == [{"generated_text": WRONG}]
    shutil.rmtree(screen)

    assert fix(WRONG) == [{"generated_text": RIGHT}]
    assert fix(WRONG, screen=None, threshold=1) == [{"generated_text": WRONG}]


def test_evaluate_takes_a_screen(tiny_seq2seq, tiny_channel, tmp_path, capsys):
    pairs = tmp_path / "pairs.jsonl"
    pairs.write_text(json.dumps({"ocr": "hann kom pessi heim", "truth": "hann kom þessi heim"}))
    command = ["evaluate", str(pairs), "--json", "--model", str(tiny_seq2seq), "--screen", str(tiny_channel)]

    # One wrong character is never quite certain.
    for threshold, reduction in (("0.5", 1), ("1", 0)):
        assert main([*command, "--precision", "auto", "--screen-threshold", threshold]) == 0
        assert json.loads(capsys.readouterr().out)["cer_reduction"] == reduction
    assert main(["evaluate", str(pairs), "--screen", "icelandic"]) == 2
    assert "--screen needs --model" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"screen": "icelandic"}, "a screen is only for an encoder-decoder"),
        ({"precision": "int8"}, "precision int8 is only for an encoder-decoder"),
        ({"precision": "fp8"}, "try auto"),
        ({"screen": True}, "found bool"),
        ({"screen_threshold": 0.5}, "screen_threshold needs a screen"),
        ({"screen": "icelandic", "screen_threshold": 2}, "from 0 to 1"),
    ],
)
def test_bad_options_are_explained(tiny_channel, options, message):
    with pytest.raises(InputError, match=message):
        Corrector.from_pretrained(tiny_channel, **options)
