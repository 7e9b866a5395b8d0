import pytest

from hf_ocrpost import InputError, PostCorrectionTrainer, load_lexicon
from hf_ocrpost.training.data.pairs import Pair
from hf_ocrpost.training.tagger.unlabelled import (
    estimate_ground_truth,
    find_spelling_variants,
    is_typographic_convention,
)


def estimate(lines, clean, lexicon=()):
    documents = [[Pair(line, line) for line in lines[start : start + 100]] for start in range(0, len(lines), 100)]
    found = estimate_ground_truth(documents, "\n".join(clean), lexicon, unrelated_lines=False, seed=0)
    return [pair.truth for document in found for pair in document]


def test_it_finds_confusions_of_one_letter_and_of_two(make_pairs):
    pairs = make_pairs(400)

    estimates = estimate(pairs["ocr"][:], make_pairs(800, seed=1)["truth"])

    right, right_before = (sum(map(str.__eq__, lines, pairs["truth"])) for lines in (estimates, pairs["ocr"]))
    assert right > 0.9 * len(pairs) > 3 * right_before


def test_a_word_of_the_lexicon_stays_though_the_clean_text_lacks_it(make_pairs, tmp_path):
    lines, clean = [*make_pairs(400)["ocr"], "hann kom paðan í gær"], make_pairs(800, seed=1)["truth"]
    (tmp_path / "words.txt").write_text("paðan\n", encoding="utf-8")

    assert estimate(lines, clean)[-1] == "hann kom þaðan í gær"
    assert estimate(lines, clean, load_lexicon(tmp_path / "words.txt"))[-1] == "hann kom paðan í gær"


def test_a_consistent_form_is_a_spelling_variant_and_an_inconsistent_one_is_an_error():
    page = [*(Pair(ocr, "hér það") for ocr in ("hjer pað", "hjer það", "hjer pað")), Pair("það", "það")]

    assert find_spelling_variants([page] * 10) == {("je", "é")}
    assert find_spelling_variants([page] * 2) == set()


def test_quotation_marks_are_not_errors():
    assert (
        is_typographic_convention("«", "")
        and is_typographic_convention("„", "a")
        and not is_typographic_convention("p", "þ")
    )


@pytest.mark.parametrize(
    ("given", "message"), [({}, "expected clean text"), ({"clean": "text.txt", "eval": True}, "cannot be combined")]
)
def test_the_trainer_refuses_unlabelled_ocr_with_pairs_or_without_clean_text(make_pairs, given, message):
    validation = make_pairs(10) if given.get("eval") else None

    with pytest.raises(InputError, match=message):
        PostCorrectionTrainer(unlabelled=make_pairs(10), eval_dataset=validation, clean=given.get("clean", ()))
