from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.report.diff import ADDED, REMOVED, join_side, split_diff
from hf_ocrpost.report.listing import cut_diffs, select_rows

stretches = st.sampled_from(["", "a", "\0", "x" * 90, "þ" * 90, "og svo " * 15, "q\u0301" * 45])
# For each stretch, what the OCR, the corrected line and the ground truth have.
readings = st.lists(st.tuples(stretches, stretches, stretches) | stretches.map(lambda text: (text,) * 3), max_size=10)


def list_changes(pieces):
    return list(zip(pieces[REMOVED::3], pieces[ADDED::3], strict=True))


@given(readings)
def test_the_parts_of_a_line_hold_all_its_text_and_changes_side_by_side(stretches):
    ocr, corrected, truth = ("".join(each[side] for each in stretches) for side in range(3))
    diffs = split_diff(ocr, corrected), split_diff(corrected, truth)

    parts = cut_diffs([(diffs[0], ADDED), (diffs[1], REMOVED)])

    assert all(join_side(first, ADDED) == join_side(second, REMOVED) for first, second in parts)
    assert not any(first[0].startswith("\u0301") for first, _ in parts)
    for whole, own in zip(diffs, zip(*parts, strict=True), strict=True):
        assert [change for pieces in own for change in list_changes(pieces)] == list_changes(whole)
        assert "".join(join_side(pieces, REMOVED) for pieces in own) == join_side(whole, REMOVED)


@given(st.lists(st.integers(0, 9)), st.integers(0, 5))
def test_the_rows_of_lowest_priority_are_kept_in_their_order(priorities, limit):
    rows = [(priority, index) for index, priority in enumerate(priorities)]

    kept = select_rows(rows, priority=lambda row: row[0], length=lambda row: 0, limit=limit)

    assert kept == sorted(sorted(rows)[:limit], key=lambda row: row[1])
