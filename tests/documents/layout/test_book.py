import pytest

from hf_ocrpost import InputError
from hf_ocrpost.documents.layout import book, document, parsing
from hf_ocrpost.documents.registry import read_layout
from hf_ocrpost.text.edits import compute_edits


def page(number, words="pessi afturtil skips ins"):
    spans = " ".join(
        f"<span class='ocrx_word' id='w{'_1' * number}_{i}' title='bbox {i}00 0 {i}90 30'>{word}</span>"
        for i, word in enumerate(words.split(), 1)
    )
    return f"<div class='ocr_page'>\n<span class='ocr_line'>{spans} loose</span>\n</div>\n"


BOOK = (
    f"<html><head><title>t</title></head><body><div id='all'>{page(0)}<!-- {page(9)} -->{page(1, '')}"
    f"<section>{page(2)}{page(3, 'rétt')}</section>{page(4)}{page(5)}</div></body></html>"
)


@pytest.fixture
def read_in_parts(monkeypatch):
    def read(data):
        monkeypatch.setattr(document, "BOOK_BYTES", 0)
        monkeypatch.setattr(book, "PART_CHARACTERS", 1)
        # Too few for the whole.
        monkeypatch.setattr(parsing, "MAX_TAGS", 30)
        return read_layout(data, name="book")

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_book_in_parts_is_read_and_written_as_if_it_were_whole(read_in_parts, encoding):
    def use(layout):
        new = [line.replace("pessi afturtil skips ins", "þes si aftur til skipsins") for line in layout.lines]
        ids = [layout.element_id(index, 7) for index in range(len(new))]
        return (
            layout.lines,
            layout.fixed_spans(),
            ids,
            layout.rewritten(list(map(compute_edits, layout.lines, new)), model="m"),
        )

    data = BOOK.encode(encoding)
    whole = use(read_layout(data, name="book"))
    layout = read_in_parts(data)

    assert use(layout) == whole and len(layout.format.parts) == 7
    assert whole[-1].data.decode(encoding).count("skipsins") == 4
    assert layout.rewritten([[] for _ in layout.lines], model="m").data == data


def test_a_book_that_is_cut_off_is_refused(read_in_parts):
    with pytest.raises(InputError, match=r"counting from its line 19\) looks cut off"):
        read_in_parts(BOOK[:-60].encode())
