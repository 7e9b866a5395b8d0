from hypothesis import example, given
from hypothesis import strategies as st
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.report.confusions import Confusions
from hf_ocrpost.text.alignment import edits_between

words = st.text("abc", max_size=8)


@given(words, words, words)
@example("xabd", "xabbcdd", "xabcd")
def test_every_error_is_counted_once_and_a_worse_line_always_introduces_one(ocr, corrected, truth):
    confusions = Confusions()

    confusions.add(ocr, corrected, truth)

    assert confusions.fixed.total + confusions.missed.total == len(edits_between(truth, ocr))
    assert confusions.introduced.total or Levenshtein.distance(corrected, truth) <= Levenshtein.distance(ocr, truth)
