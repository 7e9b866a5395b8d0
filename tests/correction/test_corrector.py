import json
import shutil
import unicodedata

import pytest
from datasets import Dataset
from hypothesis import given, settings
from hypothesis import strategies as st
from rapidfuzz.distance.Levenshtein import distance

from hf_ocrpost import Corrector, InputError
from hf_ocrpost.text.edits import apply_edits
from hf_ocrpost.text.lines import split_lines
from hf_ocrpost.text.passages import BLOCK_CHARACTERS

OCR, TRUTH = "pessi rnaður kom heim", "þessi maður kom heim"
PIECES = st.sampled_from(
    [*OCR.split(), " ", "  ", "\t", "-", "\n", "\r\n", "\r", "\f", "λ", "𝔄", "\udcff", "e\u0301", "12"]
)


@pytest.fixture(scope="module")
def corrector(any_model):
    return Corrector.from_pretrained(any_model)


@pytest.fixture(scope="module")
def eager(any_model):
    return Corrector.from_pretrained(any_model, threshold=0)


def layout(text):
    return [
        (line[: len(line) - len(line.lstrip())], line[len(line.rstrip()) :], end) for line, end in split_lines(text)
    ]


def test_corrects_and_says_how(corrector):
    result = corrector.correct(OCR)

    assert result.text == TRUTH
    assert [(e.start, e.end, e.before, e.after) for e in result.edits] == [(0, 1, "p", "þ"), (6, 8, "rn", "m")]
    assert all(corrector.threshold <= edit.confidence < 1 for edit in result.edits)


def test_leaves_good_text_alone(corrector, make_pairs):
    text = "\n".join(make_pairs(40, seed=1)["truth"])

    assert corrector.correct(text).edits == []


@settings(max_examples=25)
@given(text=st.lists(PIECES | st.characters(), max_size=25).map("".join))
def test_keeps_lines_indentation_and_unknown_characters_at_any_threshold(eager, text):
    result = eager.correct(text)

    assert layout(result.text) == layout(text)
    assert apply_edits(text, result.edits) == result.text
    assert all(result.text.count(character) == text.count(character) for character in "λ𝔄")


def test_the_end_of_a_long_paragraph_is_kept_and_corrected(corrector, make_pairs):
    pairs = make_pairs(100, seed=2)
    ocr, truth = " ".join([*pairs["ocr"], OCR]), " ".join([*pairs["truth"], TRUTH])

    corrected = corrector.correct(ocr).text

    assert corrected.endswith(TRUTH) and distance(corrected, truth) < distance(ocr, truth) / 3


def test_decomposed_text_stays_decomposed(corrector):
    ocr, truth = (
        unicodedata.normalize("NFD", text) for text in ("fór með pósti\nkom lika heim", "fór með pósti\nkom líka heim")
    )

    assert corrector.correct(ocr).text == truth


def test_texts_in_a_batch_do_not_affect_each_other(corrector):
    texts = [OCR, "", "og pað var-\ngott veður", "i gær"]

    for together, text in zip(corrector.correct_many(texts), texts, strict=True):
        alone = corrector.correct(text)
        assert together.text == alone.text
        assert [e.confidence for e in together.edits] == pytest.approx([e.confidence for e in alone.edits], abs=1e-3)


def test_a_stream_is_read_only_as_far_as_needed(tiny_channel):
    lines = iter([OCR + "\n"] * BLOCK_CHARACTERS)

    first = next(Corrector.from_pretrained(tiny_channel).correct_stream(lines))

    assert set(first.text.splitlines()) == {TRUTH}
    assert len(list(lines)) > BLOCK_CHARACTERS / 2


def test_line_ends_and_decomposition_do_not_change_the_confidences_of_a_long_text(tiny_channel, make_pairs):
    corrector, text = Corrector.from_pretrained(tiny_channel), "\n".join(make_pairs(2500)["ocr"])

    plain, untidy = map(corrector.correct, (text, unicodedata.normalize("NFD", text.replace("\n", "\r\n"))))

    assert len(text) > BLOCK_CHARACTERS
    assert [edit.confidence for edit in untidy.edits] == pytest.approx([edit.confidence for edit in plain.edits])


def test_rows_with_line_ends_stay_rows(corrector):
    assert corrector.correct_lines([OCR, "", f"{OCR}\n{OCR}"]) == [TRUTH, "", f"{TRUTH}\n{TRUTH}"]


@pytest.mark.parametrize(
    "options", [{"threshold": 1.5}, {"threshold": "0.9"}, {"batch_size": 0}, {"batch_size": 2.5}, {"device": "abacus"}]
)
def test_bad_options_are_explained(tiny_channel, options):
    [(name, value)] = options.items()

    with pytest.raises(InputError, match=f"{name}.* found {value!r}"):
        Corrector.from_pretrained(tiny_channel, **options)


def cut_weights(folder):
    weights = folder / "model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-100])


def raise_version(folder):
    config = json.loads((folder / "config.json").read_text())
    config["ocrpost"]["format_version"] += 1
    (folder / "config.json").write_text(json.dumps(config))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (cut_weights, "copy the model again"),
        (lambda folder: (folder / "model.safetensors").unlink(), "copy the model again"),
        (lambda folder: (folder / "config.json").write_text("{"), "copy the model again"),
        (lambda folder: (folder / "config.json").unlink(), "training was interrupted"),
        (raise_version, "upgrade hf-ocrpost"),
    ],
)
def test_a_damaged_model_is_explained(any_model, tmp_path, damage, message):
    damage(shutil.copytree(any_model, tmp_path / "model"))

    with pytest.raises(InputError, match=message):
        Corrector.from_pretrained(tmp_path / "model")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda _: Corrector("icelandic"), "from_pretrained"),
        (lambda corrector: list(corrector.correct_stream(OCR)), "found one"),
        (lambda corrector: list(corrector.correct_stream([OCR.encode()])), "found bytes"),
        (
            lambda corrector: corrector.correct_dataset(Dataset.from_dict({"ocr": [OCR]}).to_iterable_dataset()),
            "stream",
        ),
    ],
)
def test_bad_calls_are_explained(tiny_channel, mistake, message):
    with pytest.raises(InputError, match=message):
        mistake(Corrector.from_pretrained(tiny_channel))
