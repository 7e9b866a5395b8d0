import random
import re
from itertools import pairwise

from hypothesis import example, given
from hypothesis import strategies as st

from hf_ocrpost.detection.detector import Candidate, Suspect
from hf_ocrpost.jobs.overlay import overlay
from hf_ocrpost.review.places import find_places
from hf_ocrpost.text.edits import Edit, apply_edits, compute_edits

LINES = st.text("ab ,", max_size=14)


@given(LINES, LINES, st.randoms())
@example(" ", "a a", random.Random(0))
def test_accepting_every_place_gives_the_model_s_text_and_rejecting_gives_the_ocr(ocr, corrected, chance):
    edits = [edit.with_confidence(chance.random()) for edit in compute_edits(ocr, corrected)]
    words = [word for word in re.finditer(r"\S+", ocr) if chance.random() < 0.5]
    suspects = [Suspect(*word.span(), word[0], 0.5, [Candidate("c", 0.2)]) for word in words]

    places = find_places(ocr, edits, suspects)

    assert all(one.end < other.start for one, other in pairwise(places))
    assert all(0 <= place.error_probability <= 1 for place in places)
    assert apply_edits(ocr, [Edit(*place[:4]) for place in places]) == corrected
    assert overlay(ocr, edits, [Edit(*place[:3], place.ocr) for place in places]) == []
