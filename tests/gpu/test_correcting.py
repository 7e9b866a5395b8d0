"""A model gives on the GPU what it gives on the CPU."""

from pathlib import Path

import pytest
import torch
from datasets import Dataset
from transformers import pipeline

from hf_ocrpost import Corrector, Detector, Recognizer
from hf_ocrpost.models.loading import load_model

pytestmark = pytest.mark.usefixtures("device")

SAVED = Path(__file__).parents[1] / "compatibility/saved"
TEXT = (SAVED / "pages/1.txt").read_text(encoding="utf-8")
LINES = TEXT.splitlines()
NAMES = "tagger two-passes prefilter channel char adapter chat-adapter context natas rules spelling combination"
MODELS = {"icelandic": "icelandic", "auto": "auto"} | {name: str(SAVED / name) for name in NAMES.split()}


def assert_same_edits(found, expected, tolerance=0.01):
    assert expected and [(e.start, e.end, e.after) for e in found] == [(e.start, e.end, e.after) for e in expected]
    assert [edit.confidence for edit in found] == pytest.approx([edit.confidence for edit in expected], abs=tolerance)


@pytest.mark.parametrize("name", MODELS)
def test_every_family_makes_the_same_edits(device, name):
    found, expected = (Corrector.from_pretrained(MODELS[name], device=d, threshold=0.2) for d in (device, "cpu"))

    assert_same_edits(found.correct(TEXT).edits, expected.correct(TEXT).edits)


@pytest.mark.slow
def test_the_tagger_scores_a_long_text_in_several_threads(device):
    found, expected = (Corrector.from_pretrained(MODELS["tagger"], device=each) for each in (device, "cpu"))
    text = TEXT * (400_000 // len(TEXT))

    assert found.correct(text).text == expected.correct(text).text != text


def test_the_detector_flags_the_same_words(device):
    found, expected = (Detector.from_pretrained(SAVED / "detector", device=d).detect(TEXT) for d in (device, "cpu"))

    assert expected and [suspect.start for suspect in found] == [suspect.start for suspect in expected]


def test_the_recognizer_reads_the_same(device):
    [reading] = Recognizer.from_pretrained(SAVED / "recognizer", device=device).recognize([SAVED / "line.png"])

    assert reading.text == "1450 78"


@pytest.mark.parametrize("options", [{}, {"precision": "auto"}, {"num_beams": 2}, {"screen": "icelandic"}], ids=str)
@pytest.mark.parametrize("name", ["char", "adapter"])
def test_the_pipeline_gives_the_same_text(device, name, options):
    found, expected = (pipeline("text2text-generation", model=MODELS[name], device=d) for d in (device, "cpu"))

    assert found.model.device.type == device
    assert found(LINES, **options) == expected(LINES, **options) != [{"generated_text": line} for line in LINES]


@pytest.mark.parametrize("name", ["char", "adapter", "tiny_byt5", "tiny_bart", "tiny_causal"])
def test_guided_decoding_writes_what_generate_does(device, name, request):
    model, tokenizer = load_model(MODELS.get(name) or request.getfixturevalue(name))
    guided, calls = Corrector(model.to(device), tokenizer).with_generation(max_new_tokens=24), []
    generate = model.generate
    model.generate = lambda **options: calls.append(1) or generate(**options)

    written = guided.raw_outputs(LINES)

    assert not calls
    # Guided decoding takes no such option, and this value changes nothing.
    assert written == guided.with_generation(max_new_tokens=24, min_new_tokens=0).raw_outputs(LINES) and calls


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("name", ["char", "adapter"])
def test_a_model_in_16_bits_makes_the_same_edits(device, name, dtype):
    model, tokenizer = load_model(MODELS[name])
    expected = Corrector(model, tokenizer).correct(LINES[0]).edits

    assert_same_edits(Corrector(model.to(device, dtype), tokenizer).correct(LINES[0]).edits, expected, 0.1)


def test_a_language_model_chooses_the_same_words(device, tiny_causal, credulous):
    ocr = "Tho vessel strnck npon the rocks in the night, and tbe crew wero saved."

    def edits(on, **options):
        return Corrector.from_pretrained(credulous, device=on, threshold=0.2, **options).correct(ocr).edits

    found, expected = (edits(each, rescorer=tiny_causal) for each in (device, "cpu"))

    assert_same_edits(found, expected, 0.1)
    assert found != edits(device)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["icelandic", "auto", "char", "adapter", "natas", "combination", "rescorer"])
def test_map_works_in_forked_processes(device, name, tiny_causal):
    options = {"rescorer": tiny_causal} if name == "rescorer" else {}
    corrector = Corrector.from_pretrained(MODELS.get(name, "icelandic"), device=device, **options)
    pages = Dataset.from_dict({"ocr": LINES})
    expected = corrector(pages[:])["corrected"]

    assert pages.map(corrector, batched=True, num_proc=2)["corrected"][:] == expected != LINES
    assert corrector(pages[:])["corrected"] == expected
