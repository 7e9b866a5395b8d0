import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rapidfuzz.distance import LCSseq, Levenshtein

from hf_ocrpost.text.distance import EXACT_LENGTH, distance, editops
from hf_ocrpost.text.edits import apply_edits, compute_edits


def book(rng, words=6000):
    vocabulary = ["".join(rng.choices("aeioumnrstlkþð", k=rng.randint(2, 8))) for _ in range(500)]
    return " ".join(rng.choices(vocabulary, k=words))


def misread(text, rng, rate):
    return "".join(rng.choice(["", "x", each + "i"]) if rng.random() < rate else each for each in text)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([0, 0.01, 0.1]), st.sampled_from([0, 50, 900, 5000]), st.booleans())
def test_a_long_line_has_its_exact_distance_even_if_a_passage_is_missing(seed, rate, missing, is_swapped):
    rng = random.Random(seed)
    truth = book(rng)
    ocr = misread(truth[:7000] + truth[7000 + missing :], rng, rate)
    source, target = (truth, ocr) if is_swapped else (ocr, truth)

    assert len(source) > 2 * EXACT_LENGTH
    assert distance(source, target) == len(editops(source, target)) == Levenshtein.distance(source, target)
    assert apply_edits(source, compute_edits(source, target)) == target


def test_words_are_aligned_as_characters_are():
    rng = random.Random(0)
    truth = book(rng, 2 * EXACT_LENGTH)
    sides = misread(truth, rng, 0.03).split(), truth.split()

    assert distance(*sides) == Levenshtein.distance(*sides)
    assert len(editops(*sides, metric=LCSseq)) == len(LCSseq.editops(*sides))


@pytest.mark.parametrize("other", ["", "short", book(random.Random(2), 3000)], ids=["empty", "short", "unrelated"])
def test_texts_that_agree_nowhere_are_not_cut(other):
    text = book(random.Random(1), 3000)

    assert distance(text, other) == Levenshtein.distance(text, other)
