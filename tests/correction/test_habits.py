"""The features by which a calibration tells a spelling from a misreading."""

import random

import numpy as np
import pytest

from hf_ocrpost.correction.features import edit_features
from hf_ocrpost.models.proposer import Proposal
from hf_ocrpost.text.edits import Edit, compute_edits
from hf_ocrpost.text.passages import Passage


def describe(text, corrected):
    proposals = [Proposal(0, edit, (5.0,)) for edit in compute_edits(text, corrected)]
    names, values = edit_features(Passage.from_lines([text]), proposals, ("log_odds",))
    return dict(zip(names, values.T, strict=True))


def test_a_spelling_is_constant_and_a_misreading_is_fitful():
    spelled = describe("we haue to giue and loue, to haue and to liue", "we have to give and love, to have and to live")
    misread = describe(
        "tbe men and the boys aud the girls aro, and are", "the men and the boys and the girls are, and are"
    )

    assert spelled["alike.is_confirmed@2"].max() < 0.2 and misread["unlike.is_confirmed@2"].min() > 0.8
    assert spelled["unlike.kinds@2"].max() == 0 and misread["unlike.kinds@2"] == pytest.approx(np.log(3), abs=0.01)
    assert spelled["alike.share@2"].min() > misread["alike.share@2"].max()


def test_a_word_is_no_evidence_for_itself_however_often_it_recurs():
    features = describe("pourroit " * 20 + "et", "pourrait " * 20 + "et")

    assert features["alike.words@2"] == pytest.approx(0) and features["like_edits"].min() > 2


def test_a_name_is_seen_by_its_neighbours():
    features = describe("Ask Mr. Tho Nguyen and tho rest", "Ask Mr. The Nguyen and the rest")

    for name in ("is_capitalized", "follows_stop@2", "follows_capital@2", "precedes_capital@2"):
        assert features[name].tolist() == [1, 0], name


@pytest.mark.parametrize("seed", range(40))
def test_every_feature_is_finite_for_any_edits(seed):
    rng = random.Random(seed)
    lines = ["".join(rng.choices("abcA .-'1", k=rng.randint(1, 25))).strip() or "-" for _ in range(rng.randint(1, 4))]
    proposals = [
        Proposal(row, Edit(start, start + 1, line[start], rng.choice(["", "a", " ", "B-"])), (rng.gauss(0, 9),))
        for row, line in enumerate(lines)
        for start in sorted(rng.sample(range(len(line)), rng.randint(1, len(line))))
    ]

    assert np.isfinite(edit_features(Passage.from_lines(lines), proposals, ("log_odds",)).values).all()
