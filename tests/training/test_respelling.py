import random
from collections import Counter

import pytest

from hf_ocrpost.training.calibration.respelling import respell

LINES = ["The river rose over the lower meadows, and the", "farmers drove their cattle to the hills in 1824."] * 20


def respell_many(lines, misreadings=frozenset()):
    return [respell(lines, misreadings, random.Random(seed)) for seed in range(60)]


@pytest.mark.parametrize("lines", [LINES, ["Річка піднялася над луками"], ["12 - 34", "I"], ["ᾎΣ İstanbul ǅ ßß"]])
def test_each_line_stays_a_line_with_its_numbers(lines):
    for respelled in respell_many(lines):
        assert [[c for c in line if c.isdigit()] for line in respelled] == [
            [c for c in line if c.isdigit()] for line in lines
        ]
        assert all(line.strip() for line in respelled)


def test_texts_range_from_nearly_familiar_to_another_language():
    words = set(" ".join(LINES).split())

    shares = [sum(word not in words for word in " ".join(each).split()) / 360 for each in respell_many(LINES)]

    assert min(shares) < 0.02 and max(shares) > 0.6


def test_a_word_is_mostly_spelled_in_one_way():
    forms = [Counter(line.split()[-1] for line in each) for each in respell_many(["the meadows"] * 40)]
    changed = [counts for counts in forms if counts.most_common(1)[0][0] != "meadows"]

    assert len(changed) > 20 and sum(max(counts.values()) for counts in changed) > 0.6 * 40 * len(changed)


def test_a_common_misreading_is_never_passed_off_as_a_spelling():
    def turns_s_into_f(misreadings):
        return any("fa" in " ".join(each).split() for each in respell_many(["sa ff"] * 5, misreadings))

    every_way_to_fa = {("f", "s"), ("sf", "s"), ("a", "f"), ("fa", "f")}
    assert turns_s_into_f(set()) and not turns_s_into_f(every_way_to_fa)
