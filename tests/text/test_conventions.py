import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.text.conventions import Convention, find_conventions, undo_conventions


def conventions_of(*pairs, times=12):
    return find_conventions(*(list(side) * times for side in zip(*pairs, strict=True)))


@pytest.mark.parametrize(
    ("ocr", "truth", "undone"),
    [
        ("tbe well-known Peti-", "the well-known Peti¬", "the well-known Peti-"),
        ('he said "corne"', "he said “come”", 'he said "come"'),
        ("l’hornme", "l'homme", "l’homme"),
        ("tbis ; that ;", "this; that;", "this ; that ;"),
        ("«viens»", "« viens »", "«viens»"),
        ("a penfion is best", "a penſion is beſt", "a pension is best"),
        ("the flrst", "the ﬁrst", "the first"),
        ("tbe fact", "the fa\ueec5", "the fact"),
    ],
)
def test_a_convention_is_undone_and_the_corrections_beside_it_stay(ocr, truth, undone):
    assert undo_conventions(ocr, truth, conventions_of((ocr, truth))) == undone


def test_a_hyphen_that_the_ocr_lost_is_still_an_error_but_in_the_ocrs_form():
    assert undo_conventions("Peti", "Peti¬", conventions_of(("Kon-", "Kon¬"))) == "Peti-"


@pytest.mark.parametrize(
    "pairs",
    [
        [("pessi", "þessi")],
        [("a - b", "a — b"), ("c — d", "c — d"), ("e-f", "e-f")],
        [("a , b, c, d, e", "a, b, c, d, e")],
        [("a ; b", "a; b"), ("c ; d", "c ; d")],
    ],
    ids=[
        "a letter that the OCR lacks",
        "a mark that both sides have",
        "an occasional space",
        "spaces in the truth too",
    ],
)
def test_errors_are_not_conventions(pairs):
    assert conventions_of(*pairs) == []


def test_a_few_cases_are_not_a_convention():
    assert conventions_of(("Peti-", "Peti¬"), times=9) == []


@given(st.text("ab -¬;", max_size=12), st.text("ab -¬;", max_size=12))
def test_undoing_changes_no_letter_and_nothing_in_a_copy_of_the_ocr(ocr, truth):
    conventions = [Convention("-", "¬", 10, is_never_in_ocr=True), Convention(" ;", ";", 10)]

    assert undo_conventions(ocr, ocr, conventions) == ocr
    assert [*filter(str.isalpha, undo_conventions(ocr, truth, conventions))] == [*filter(str.isalpha, truth)]
