import random
import textwrap
from collections import Counter

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from hf_ocrpost.data.alignment import align_lines


def prose(count, seed=0):
    rng = random.Random(seed)
    words = ["".join(rng.choices("aeioumnrstlkþð", k=rng.randint(2, 8))) for _ in range(2000)]
    return [" ".join(rng.choices(words, k=rng.randint(5, 8))) for _ in range(count)]


def misread(line):
    return line.replace("þ", "p").replace("m", "rn", 1)


def pairs(lines):
    return [(misread(line), line) for line in lines]


def align(ocr, truth):
    return align_lines(list(map(misread, ocr)), truth, any_order=True)


def test_matching_sides_keep_their_blank_lines_and_garbage():
    truth = prose(30)
    ocr = [*truth[:10], "", "~~ |l1 ..", "%%% ,,, ;;; ^^", "iii", *truth[14:]]
    truth[10] = ""
    aligned = align_lines(ocr, truth)
    assert aligned.rows == list(zip(ocr, truth, strict=True))
    assert not aligned.realigned


def test_blank_lines_at_the_end_of_one_side_change_nothing():
    assert align_lines(["one", "", "two", "", " "], ["one", "", "two"]).rows == [(x, x) for x in ["one", "", "two"]]


@given(st.sets(st.integers(0, 59), max_size=8), st.sets(st.integers(0, 59), max_size=8))
def test_each_line_is_paired_with_its_own_truth_or_reported(lost_in_ocr, lost_in_truth):
    assume(len(lost_in_ocr) != len(lost_in_truth))
    lines = prose(60)
    ocr, truth = ([line for i, line in enumerate(lines) if i not in lost] for lost in (lost_in_ocr, lost_in_truth))
    aligned = align(ocr, truth)
    assert aligned.rows == pairs(line for line in ocr if line in truth)
    assert [ocr[n - 1] for n in aligned.unpaired_ocr] == [line for line in ocr if line not in truth]
    assert [truth[n - 1] for n in aligned.unpaired_truth] == [line for line in truth if line not in ocr]


@pytest.mark.parametrize("lines", [prose(3), prose(300), [f"This is line {n} of the page" for n in range(50)]])
def test_equal_counts_are_not_trusted(lines):
    aligned = align([*lines[1:], "Printed by Jón"], lines)
    assert aligned.rows == pairs(lines[1:])
    assert (aligned.unpaired_ocr, aligned.unpaired_truth) == ([len(lines)], [1])


def test_merged_and_split_lines_are_joined():
    lines = prose(20)
    ocr = [*lines[:3], " ".join(lines[3:5]), *lines[5:]]
    truth = [*lines[:12], " ".join(lines[12:15]), *lines[15:]]
    rows = align_lines(ocr, truth).rows
    assert rows == [(line, line) for line in ocr[:11] + truth[12:]]


def test_missing_blocks_are_skipped_in_a_long_text():
    lines = prose(8000)
    aligned = align(lines[:1000] + lines[3000:], lines[:7000])
    assert aligned.rows == pairs(lines[:1000] + lines[3000:7000])
    assert aligned.unpaired_truth == list(range(1001, 3001))


@pytest.mark.parametrize("count", [12, 400])
@pytest.mark.parametrize("width", [70, 600])
def test_truth_wrapped_elsewhere_is_cut_at_the_ocr_lines(count, width):
    lines = prose(count)
    rows = align_lines(lines, textwrap.wrap(" ".join(lines), width)).rows
    assert all(ocr == truth for ocr, truth in rows)
    assert " ".join(truth for _, truth in rows) == " ".join(lines)
    assert len(rows) > 0.8 * count


def test_text_that_only_repeats_itself_is_aligned():
    lines = prose(7) * 60
    assert align(lines[:100] + lines[101:], lines).rows == pairs(lines[:100] + lines[101:])


@pytest.mark.parametrize("counts", [(5, 5), (5, 8), (400, 300)])
def test_unrelated_texts_are_not_paired(counts):
    assert align(prose(counts[0], seed=1), prose(counts[1], seed=2)) is None


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.permutations(range(6)), st.sampled_from([2, 3, 30]))
def test_blocks_are_paired_in_any_order(order, size):
    lines = prose(6 * size)
    shuffled = [line for block in order for line in lines[block * size : (block + 1) * size]]
    aligned = align(shuffled, lines)
    assert (aligned.rows, aligned.unpaired_ocr, aligned.unpaired_truth) == (pairs(shuffled), [], [])


def test_a_moved_block_keeps_its_short_lines_and_unrelated_leftovers_stay_out():
    lines, moved = prose(20), ["II.", *prose(3, seed=1), "Jón."]
    aligned = align([*moved, *lines, "12", *prose(2, seed=2)], ["13", *prose(2, seed=3), *lines, *moved])
    assert aligned.rows == pairs(moved + lines)
    assert (aligned.unpaired_ocr, aligned.unpaired_truth) == ([26, 27, 28], [1, 2, 3])


def test_a_moved_paragraph_is_cut_at_the_ocr_lines():
    first, second = prose(12), prose(6, seed=1)
    aligned = align_lines(second + first, [" ".join(first), " ".join(second)], any_order=True)
    assert aligned.rows == [(x, x) for x in second + first]


@pytest.mark.slow
@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.permutations(range(5)), st.integers(20, 400), st.integers(0, 24))
def test_no_text_is_paired_twice(order, width, lost):
    lines = prose(25)
    ocr = [lines[n] for block in order for n in range(5 * block, 5 * block + 5) if n != lost]
    aligned = align_lines(ocr, textwrap.wrap(" ".join(lines), width), any_order=True)
    for side in zip(*aligned.rows, strict=True):
        assert not Counter(" ".join(side).split()) - Counter(" ".join(lines).split())
