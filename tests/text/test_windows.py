import unicodedata

from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.text.composition import composed, edits_for_original
from hf_ocrpost.text.edits import apply_edits
from hf_ocrpost.text.windows import batched_by_size, paired_windows, windows

LINES = st.text("aþ𝔄e\u0301 \t", max_size=120)


def visible(text):
    return "".join(text.split())


@given(LINES, st.integers(4, 40))
def test_windows_hold_every_visible_character_once_and_are_short(line, limit):
    pieces = [line[start:end] for start, end in windows(line, limit)]

    assert visible("".join(pieces)) == visible(line)
    assert all(0 < len(piece) <= limit and piece == piece.strip() for piece in pieces)


def test_windows_end_between_words_where_they_can():
    line = "þessi maður kom heim í gær " * 9

    assert " ".join(line[start:end] for start, end in windows(line, 20)) == line.strip()


@given(LINES.filter(str.strip), LINES, st.integers(4, 40))
def test_paired_windows_lose_nothing_of_either_side(ocr, truth, limit):
    misread, meant = zip(*paired_windows(ocr, truth, limit), strict=True)

    assert (visible("".join(misread)), visible("".join(meant))) == (visible(ocr), visible(truth))


@given(st.lists(st.integers(1, 9)), st.integers(1, 12))
def test_batches_keep_the_order_and_the_limit(sizes, limit):
    batches = list(batched_by_size(sizes, int, limit))

    assert [size for batch in batches for size in batch] == sizes
    assert all(sum(batch) <= limit or len(batch) == 1 for batch in batches)


@given(st.text("aáéþö ", max_size=20), st.text("aáéþö ", max_size=20))
def test_edits_of_composed_text_carry_over_to_decomposed_text(line, wanted):
    decomposed = unicodedata.normalize("NFD", line)

    edits = edits_for_original(decomposed, edits_between(composed(decomposed), wanted))

    assert unicodedata.normalize("NFC", apply_edits(decomposed, edits)) == wanted
