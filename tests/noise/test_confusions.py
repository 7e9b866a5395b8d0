import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.errors import InputError
from hf_ocrpost.noise.confusions import Confusion, ConfusionTable
from hf_ocrpost.noise.extraction import count_occurrences


def learn(*lines, **options):
    return ConfusionTable.from_pairs({"ocr": [o for o, _ in lines], "truth": [t for _, t in lines]}, **options)


def test_the_papers_rule_gives_the_papers_counts(icelandic_pairs):
    counts = {(row.ocr, row.truth): row.count for row in ConfusionTable.from_pairs(icelandic_pairs, rule="paper")}
    assert [counts[sides] for sides in [("p", "þ"), ("i", "í"), ("li", "h"), ("rn", "m")]] == [2779, 1141, 247, 166]
    assert min(counts.values()) == 4


def test_alignment_finds_what_the_papers_rule_loses_after_a_split_word():
    line = ("sá gam li rnaðurinn", "sá gamli maðurinn")
    assert len(learn(line, rule="paper", min_count=1)) == 0
    assert {(row.ocr, row.truth) for row in learn(line)} == {(" ", ""), ("rn", "m")}


@pytest.mark.parametrize(
    ("ocr", "truth", "sides"),
    [
        ("hann liefur", "hann hefur", ("li", "h")),
        ("hannhefur", "hann hefur", ("", " ")),
        ("hann   hefur", "hann hefur", ("   ", " ")),
        ("hann he fur", "hann hefur", (" ", "")),
        ("hann he'fur", "hann hefur", ("'", "")),
        ("hann hefr", "hann hefur", ("", "u")),
        ("hann , hefur", "hann, hefur", (" ,", ",")),
        ("í »>Dagfara", "í »Dagfara", ("»>", "»")),
    ],
)
def test_each_kind_of_error_is_one_row(ocr, truth, sides):
    assert [(row.ocr, row.truth) for row in learn((ocr, truth))] == [sides]


def test_rates_count_the_lines_without_errors_too():
    table = learn(("pað er pað", "það er það"), ("þú og þau", "þú og þau"), ("vcl", "vel"))
    assert list(table) == [Confusion("p", "þ", 2, 4), Confusion("c", "e", 1, 2)]
    assert next(iter(table)).rate == 0.5
    assert table.cer == 3 / 22


def test_min_count_drops_rare_confusions():
    assert [row.ocr for row in learn(("pað cr pað", "það er það"), min_count=2)] == ["p"]


@pytest.mark.parametrize(
    "line",
    [
        ("allt annar texti", "hér stendur ekkert"),
        ("   inndregin lína ", "inndregin lína"),
        ("fyrri lína seinni lína", "fyrri lína\nseinni lína"),
        ("hér vantar eitt orð í langa línu", "hér vantar greinilega eitt orð í langa línu"),
    ],
    ids=["misaligned", "indentation", "line end", "skipped word"],
)
def test_what_is_not_a_misreading_is_left_out(line):
    assert len(learn(line)) == 0


@given(st.text("ab😀", max_size=30), st.sets(st.text("ab😀", min_size=1, max_size=4)))
def test_occurrences_are_counted_with_overlaps(text, strings):
    counts = count_occurrences(strings, text)
    for string in strings:
        assert counts[string] == sum(text.startswith(string, start) for start in range(len(text)))


@pytest.mark.parametrize(
    ("pairs", "options", "message"),
    [
        ({"ocr": ["a"], "gt": ["a"]}, {}, r"column 'truth', found \['ocr', 'gt'\]"),
        ("ground-truth/", {}, "load_pairs"),
        ({"ocr": "ab", "truth": "ab"}, {}, "one string"),
        ({"ocr": ["a"], "truth": ["a", "b"]}, {}, "found 1 and 2"),
        ({"ocr": [None], "truth": ["a"]}, {}, "found None"),
        ({"ocr": ["a"], "truth": ["a"]}, {"rule": "best"}, "found 'best'"),
        ({"ocr": ["a"], "truth": ["a"]}, {"min_count": 0}, "found 0"),
    ],
)
def test_bad_arguments_get_specific_errors(pairs, options, message):
    with pytest.raises(InputError, match=message):
        ConfusionTable.from_pairs(pairs, **options)
