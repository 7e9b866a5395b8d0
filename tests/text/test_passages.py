import unicodedata

from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.text.lines import split_lines, stream_lines
from hf_ocrpost.text.passages import LONGEST_LINE, PASSAGE_CHARACTERS, split_passages

BLOCKS = st.lists(st.text("ab \u0301\r\n\f", max_size=12))


@given(BLOCKS)
def test_lines_do_not_depend_on_where_blocks_were_cut(blocks):
    assert list(stream_lines(blocks)) == ["".join(line) for line in split_lines("".join(blocks))]


@given(BLOCKS, st.integers(1, 6))
def test_nor_do_the_pieces_of_long_lines(blocks, longest):
    pieces = list(stream_lines(blocks, longest=longest))

    assert pieces == list(stream_lines(["".join(blocks)], longest=longest))
    assert "".join(pieces) == "".join(blocks)
    assert all(len(piece.rstrip("\r\n\f")) <= longest for piece in pieces)


def test_a_long_line_is_cut_between_words_and_its_cuts_are_marked():
    text = "first\n" + "seven words " * (LONGEST_LINE // 5) + "\nlast"

    passages = list(split_passages([text]))

    assert "".join(passage.text for passage in passages) == text
    assert [passage[1:] for passage in passages] == [(False, True), (True, True), (True, False)]
    assert all(passage.text.startswith(" ") for passage in passages[1:])


def test_passages_end_at_the_same_lines_however_the_text_was_saved():
    text = ("á" * 99 + "\n") * (PASSAGE_CHARACTERS // 80)
    untidy = unicodedata.normalize("NFD", text).replace("\n", "\r\n")

    clean_lines, untidy_lines = ([p.text.count("\n") for p in split_passages([each])] for each in (text, untidy))

    assert clean_lines == untidy_lines and len(clean_lines) == 2
