import unicodedata

from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.text.edits import apply_edits, compute_edits
from hf_ocrpost.text.lines import split_lines, stream_lines
from hf_ocrpost.text.normalization import map_edits_to_original, to_nfc
from hf_ocrpost.text.passages import (
    CHUNK_CHARACTERS,
    MAX_LINE_LENGTH,
    batch_by_size,
    split_chunks,
    split_pair_windows,
    split_windows,
)

BLOCKS = st.lists(st.text("ab \u0301\r\n\f", max_size=12))


LINES = st.text("aþ𝔄e\u0301 \t", max_size=120)


@given(BLOCKS)
def test_lines_do_not_depend_on_where_blocks_were_cut(blocks):
    assert list(stream_lines(blocks)) == ["".join(line) for line in split_lines("".join(blocks))]


@given(BLOCKS, st.integers(1, 6))
def test_the_pieces_of_long_lines_do_not_depend_on_where_blocks_were_cut(blocks, longest):
    pieces = list(stream_lines(blocks, max_length=longest))

    assert pieces == list(stream_lines(["".join(blocks)], max_length=longest))
    assert "".join(pieces) == "".join(blocks)
    assert all(len(piece.rstrip("\r\n\f")) <= longest for piece in pieces)


def test_a_long_line_is_cut_between_words_and_its_cuts_are_marked():
    text = "first\n" + "seven words " * (MAX_LINE_LENGTH // 5) + "\nlast"

    chunks = list(split_chunks([text]))

    assert "".join(chunk.text for chunk in chunks) == text
    assert [(chunk.cut_left, chunk.cut_right) for chunk in chunks] == [(False, True), (True, True), (True, False)]
    assert all(chunk.text.startswith(" ") for chunk in chunks[1:])


def test_chunks_end_at_the_same_lines_however_the_text_was_saved():
    text = ("á" * 99 + "\n") * (CHUNK_CHARACTERS // 80)
    untidy = unicodedata.normalize("NFD", text).replace("\n", "\r\n")

    clean_lines, untidy_lines = ([p.text.count("\n") for p in split_chunks([each])] for each in (text, untidy))

    assert clean_lines == untidy_lines and len(clean_lines) == 2


def visible(text):
    return "".join(text.split())


@given(LINES, st.integers(4, 40))
def test_windows_hold_every_visible_character_once_and_are_short(line, limit):
    pieces = [line[start:end] for start, end in split_windows(line, limit)]

    assert visible("".join(pieces)) == visible(line)
    assert all(0 < len(piece) <= limit and piece == piece.strip() for piece in pieces)


def test_windows_end_between_words_where_they_can():
    line = "þessi maður kom heim í gær " * 9

    assert " ".join(line[start:end] for start, end in split_windows(line, 20)) == line.strip()


@given(LINES.filter(str.strip), LINES, st.integers(4, 40))
def test_paired_windows_lose_nothing_of_either_side(ocr, truth, limit):
    misread, meant = zip(*split_pair_windows(ocr, truth, limit), strict=True)

    assert (visible("".join(misread)), visible("".join(meant))) == (visible(ocr), visible(truth))


@given(st.lists(st.integers(1, 9)), st.integers(1, 12))
def test_batches_keep_the_order_and_the_limit(sizes, limit):
    batches = list(batch_by_size(sizes, int, limit))

    assert [size for batch in batches for size in batch] == sizes
    assert all(sum(batch) <= limit or len(batch) == 1 for batch in batches)


@given(st.text("aáéþö ", max_size=20), st.text("aáéþö ", max_size=20))
def test_edits_of_composed_text_carry_over_to_decomposed_text(line, wanted):
    decomposed = unicodedata.normalize("NFD", line)

    edits = map_edits_to_original(decomposed, compute_edits(to_nfc(decomposed), wanted))

    assert unicodedata.normalize("NFC", apply_edits(decomposed, edits)) == wanted
