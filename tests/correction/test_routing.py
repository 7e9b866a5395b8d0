import pickle
import subprocess
import sys

import pytest
from datasets import Dataset
from transformers import pipeline

from hf_ocrpost import Corrector, Detector, InputError

ENGLISH = "Tbe committee met on Monday at the town hall, aud heard a report on tbe harbour.\n"
FRENCH = "Le gouvernemenl a décidé qne la séance serait remise à la semaine prochaine.\n"
LATIN = "Senatus foedus renovandum non esse censuit, atque legatos proximo mense iterum convenire iussit.\n"
PAGE = ENGLISH + FRENCH + LATIN + ENGLISH + FRENCH


@pytest.fixture(scope="module")
def auto():
    return Corrector.from_pretrained("auto")


@pytest.mark.slow
def test_each_model_reads_its_passages_as_one_text(auto):
    def changes(edits):
        return sorted((edit.before, edit.after, edit.confidence) for edit in edits)

    english, french = Corrector.from_pretrained("english"), Corrector.from_pretrained("french")
    apart = english.correct(f"{ENGLISH}\n\n{ENGLISH}").edits + french.correct(f"\n{FRENCH}\n\n{FRENCH}").edits

    together = auto.correct(PAGE)

    assert changes(together.edits) == changes(apart) and together.text.count("gouvernement") == 2
    assert together.edits == sorted(english.correct(PAGE).edits + french.correct(PAGE).edits, key=lambda e: e.start)


def test_a_word_of_the_pages_other_language_is_spared():
    corrector, line = (
        Corrector.from_pretrained("auto", threshold=0),
        "Tbe sign on the door said différence.\n",
    )

    alone, beside_french = (corrector.correct(before + ENGLISH + line).text for before in ("", FRENCH))

    assert "différence" not in alone
    assert "The sign" in beside_french and "différence" in beside_french


def test_the_first_lines_that_are_left_are_named_once(caplog):
    corrector = Corrector.from_pretrained("english")

    corrector.correct_lines(PAGE.splitlines() * 2, documents=["a"] * 5 + ["b"] * 5)

    assert len(caplog.records) == 1 and "lines 2-3, 5 of a" in caplog.text


def test_options_reach_every_model():
    corrected = Corrector.from_pretrained("auto", keep=iter(["tbe", "qne"])).correct(PAGE).text

    assert (corrected.count("tbe"), corrected.count("qne"), corrected.count("gouvernement")) == (2, 2, 2)
    assert Corrector.from_pretrained("auto", threshold=1).correct(PAGE).edits == []
    with pytest.raises(InputError, match="screen is for a particular model"):
        Corrector.from_pretrained("auto", screen="any")


@pytest.mark.slow
def test_it_pickles_without_its_models_and_maps_in_workers(auto):
    expected = [auto.correct(text).text for text in (ENGLISH, FRENCH, LATIN)]

    mapped = Dataset.from_dict({"ocr": [ENGLISH, FRENCH, LATIN]}).map(auto, batched=True, num_proc=2)

    assert mapped["corrected"][:] == expected and len(pickle.dumps(auto)) < 10_000


@pytest.mark.slow
def test_the_pipeline_takes_auto(auto):
    fix = pipeline("text2text-generation", model="auto", device=-1)

    assert fix(PAGE, max_length=9) == [{"generated_text": auto.correct(PAGE).text}]
    assert fix([PAGE], threshold=1) == [{"generated_text": PAGE}]
    with pytest.raises(InputError, match="needs one model"):
        fix.save_pretrained("anywhere")


def test_the_detector_takes_auto(auto):
    found = [suspect.text for suspect in Detector(auto, threshold=0.5).detect(PAGE)]

    assert [word for word in found if word in ("tbe", "qne")] == ["tbe", "qne"] * 2
    assert not set(found) & set(LATIN.split())


@pytest.mark.slow
def test_only_the_model_that_is_needed_is_loaded_and_torch_is_not():
    script = f"""
import sys, hf_ocrpost
opened = set()
sys.addaudithook(lambda event, args: event == "open" and opened.add(str(args[0])))
hf_ocrpost.Corrector.from_pretrained("auto", device="cpu").correct({FRENCH!r})
print(*(path.split("/")[-2] for path in opened if path.endswith(".safetensors")), "torch" in sys.modules)
"""

    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "french False\n"
