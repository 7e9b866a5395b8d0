import re

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.correction.corrector import Correction, correct_rows
from hf_ocrpost.errors import InputError
from hf_ocrpost.report.statistics import BoundedCounter, ErrorBreakdown
from hf_ocrpost.text.edits import Edit, apply_edits, compute_edits

words = st.text("abc", max_size=8)


@given(words, words, words)
@example("xabd", "xabbcdd", "xabcd")
def test_every_error_is_counted_once_and_a_worse_line_always_introduces_one(ocr, corrected, truth):
    confusions = ErrorBreakdown()

    confusions.add(ocr, corrected, truth)

    assert confusions.fixed.total + confusions.missed.total == len(compute_edits(truth, ocr))
    assert confusions.introduced.total or Levenshtein.distance(corrected, truth) <= Levenshtein.distance(ocr, truth)


class Thorns:
    """Turns p into þ, and ends each line of text with a full stop."""

    def with_factors(self, factors):
        return self

    def correct_many(self, chunks):
        self.texts = [chunk.text for chunk in chunks]
        return [self._correct(text) for text in self.texts]

    def _correct(self, text):
        found = re.finditer(r"p|(?<=.)$", text, re.MULTILINE)
        edits = [Edit(*match.span(), match[0], *(("þ", 0.9) if match[0] else (".", 0.6))) for match in found]
        return Correction(apply_edits(text, edits), edits, text)


def test_neighbours_are_read_together_and_each_row_gets_its_own_edits():
    rows, corrector = ["pað", "", "og\npá", "já", "pú"], Thorns()

    corrections = correct_rows(corrector, rows, documents="aaaba")

    assert corrector.texts == ["pað\n\nog\npá", "já", "pú"]
    assert [row.text for row in corrections] == ["það.", "", "og.\nþá.", "já.", "þú."]
    assert [row.source for row in corrections] == rows
    assert corrections[2].edits == [Edit(2, 2, "", ".", 0.6), Edit(3, 4, "p", "þ", 0.9), Edit(5, 5, "", ".", 0.6)]


def test_too_few_documents_are_refused():
    with pytest.raises(InputError, match="each of 2 lines, found 1"):
        correct_rows(Thorns(), ["a", "b"], documents=["one"])


def test_a_full_counter_drops_rare_keys_and_keeps_its_totals():
    tally = BoundedCounter(capacity=10)
    for rare in range(1000):
        tally.add("common", 2)
        tally.add(rare)

    kept = tally.most_common(1000)
    assert kept[0] == ("common", 2000) and len(kept) <= 10
    assert (tally.total, tally.distinct, tally.has_dropped_keys) == (3000, 1001, True)
