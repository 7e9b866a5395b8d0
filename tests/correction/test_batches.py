import pickle
from pathlib import Path

import pytest
from datasets import Dataset, load_from_disk
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_ocrpost import Corrector, InputError

SAVED = Path(__file__).parents[1] / "compatibility/saved"
TEXT = (SAVED / "pages/1.txt").read_text(encoding="utf-8")
MODELS = sorted(path.parent.name for path in SAVED.glob("*/config.json") if '"ocrpost": {' in path.read_text("utf-8"))


@pytest.fixture(scope="module")
def corrector(tiny_model):
    return Corrector.from_pretrained(tiny_model)


@pytest.mark.parametrize(
    "name", [*(name for name in MODELS if not name.startswith(("predictions", "recognizer"))), "adapter"]
)
def test_a_corrector_of_any_family_can_be_pickled(name):
    corrector = Corrector.from_pretrained(SAVED / name, threshold=0.2, keep=["/hest./"])
    expected = corrector.correct(TEXT)

    assert pickle.loads(pickle.dumps(corrector)).correct(TEXT) == expected


@pytest.mark.slow
def test_map_works_in_several_processes_and_finds_its_earlier_result(tiny_model, corrector, make_pairs, tmp_path):
    Dataset.from_dict({"ocr": make_pairs(40)["ocr"][:]}).save_to_disk(tmp_path)
    pages = load_from_disk(tmp_path)

    def correct(by):
        return pages.map(by, batched=True, batch_size=7, num_proc=2)

    first = correct(corrector)

    assert first["corrected"] == [corrector.correct(text).text for text in pages["ocr"]] != pages["ocr"]
    assert correct(corrector).cache_files == correct(Corrector.from_pretrained(tiny_model)).cache_files
    assert correct(corrector).cache_files == first.cache_files
    assert correct(Corrector.from_pretrained(tiny_model, threshold=0.99)).cache_files != first.cache_files


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.none() | st.sampled_from(["", TEXT, *TEXT.splitlines()]), max_size=6))
def test_a_row_gets_the_same_in_any_batch(corrector, rows):
    assert corrector({"text": rows})["corrected"] == [corrector({"text": row})["corrected"] for row in rows]


@pytest.mark.parametrize(
    ("batch", "message"),
    [("a text", "call correct"), ({"page": ["a"]}, "column ocr or text, found page"), ({"ocr": [1]}, "expected text")],
)
def test_what_is_no_batch_of_text_is_refused(corrector, batch, message):
    with pytest.raises(InputError, match=message):
        corrector(batch)
