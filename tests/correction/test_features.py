import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.correction.features import edit_features
from hf_ocrpost.models.proposer import Proposal
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.passages import Passage

CHANGES = st.lists(st.tuples(*[st.text("ab-.", max_size=2)] * 2).filter(any), min_size=1, max_size=8)


@given(CHANGES)
def test_edits_are_alike_only_if_they_make_the_same_change(changes):
    lines = [f"xy{before}yx" for before, _ in changes]
    proposals = [Proposal(line, Edit(2, 2 + len(old), old, new), (0.0,)) for line, (old, new) in enumerate(changes)]

    features = edit_features(Passage.from_lines(lines), proposals, ("log_odds",))

    assert np.expm1(features.column("like_edits")) == pytest.approx([(changes.count(own) - 1) / 2 for own in changes])
    written = [lines.count(f"xy{after}yx") for _, after in changes]
    assert np.expm1(features.column("new_in_full_context")) == pytest.approx(written)


def test_a_deleted_hyphen_is_no_evidence_for_an_inserted_full_stop():
    proposals = [Proposal(0, Edit(2, 2, "", "."), (9.0,)), Proposal(0, Edit(3, 4, "-", ""), (9.0,))]

    features = edit_features(Passage.from_lines(["Mr -Lyon"]), proposals, ("log_odds",))

    assert not features.column("like_edits").any()
