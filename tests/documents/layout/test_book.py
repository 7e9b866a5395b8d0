import gc
import re
import tracemalloc

import pytest

from hf_ocrpost import InputError
from hf_ocrpost.documents.document import ReadOptions
from hf_ocrpost.documents.layout import book, parsing
from hf_ocrpost.documents.registry import open_document, read_layout
from hf_ocrpost.text.edits import Edit, compute_edits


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
        monkeypatch.setattr(book, "BOOK_BYTES", 0)
        monkeypatch.setattr(book, "PART_CHARACTERS", 1)
        # Too few for the whole.
        monkeypatch.setattr(parsing, "MAX_TAGS", 30)
        return read_layout(data, name="book")

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_book_in_parts_is_read_and_written_as_if_it_were_whole(read_in_parts, encoding):
    def use(layout):
        new = [line.replace("pessi afturtil skips ins", "þes si aftur til skipsins") for line in layout.lines]
        ids = [layout.locate(index, 7, 7) for index in range(len(new))]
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


def alto(*pages, head=""):
    lines = (
        f'<Page><TextBlock ID="b{n}"><TextLine>{words}</TextLine></TextBlock></Page>' for n, words in enumerate(pages)
    )
    return f"<alto><Description/>{head}<Layout>{''.join(lines)}</Layout></alto>".encode()


def string(text, name, half=None):
    whole = f' SUBS_TYPE="HypPart{half}" SUBS_CONTENT="tbere"' if half else ""
    return f'<String ID="{name}" CONTENT="{text}"{whole}/>'


ALTO_PAGES = (
    f"{string('go', 's1')}<SP/>{string('tb', 's2', 1)}<HYP/>",
    string("ere", "s3", 2),
    string("sodo", "s4") + string("!", "s5"),
    string("it", "s4_1"),
)


def correct_alto(layout):
    new = [line.replace("tb", "th").replace("sodo", "so do") for line in layout.lines]
    return (
        layout.lines,
        layout.printed_lines(),
        layout.rewritten(list(map(compute_edits, layout.lines, new)), model="m"),
    )


def test_alto_in_parts_keeps_divided_words_spaces_and_ids_as_if_it_were_whole(read_in_parts):
    data = alto(*ALTO_PAGES)
    whole = correct_alto(read_layout(data, name="book"))
    layout = read_in_parts(data)

    assert correct_alto(layout) == whole and len(layout.format.parts) == 4
    assert whole[-1].data.count(b'"there"') == 2 and b'<SP/><String ID="s4_2"' in whole[-1].data


def test_alto_with_a_reading_order_is_read_in_that_order(read_in_parts):
    order = '<ReadingOrder><ElementRef REF="b1 b0"/></ReadingOrder>'

    assert read_in_parts(alto(string("one", "s1"), string("two", "s2"), head=order)).lines == ["two", "one"]


@pytest.mark.parametrize("size", [1, 7, 300])
def test_the_parts_do_not_depend_on_how_the_bytes_arrive(read_in_parts, size):
    data = BOOK.encode()
    blocks = [data[:200], *(data[start : start + size] for start in range(200, len(data), size))]

    assert list(read_in_parts(blocks).format.markup) == list(read_in_parts(data).format.markup)


def test_a_book_that_is_utf_8_against_its_declaration_is_written_as_such(read_in_parts):
    data = b'<?xml version="1.0" encoding="ISO-8859-1"?>' + alto(string("tbe", "s1"), string("þú", "s2"))
    lines, _, written = correct_alto(read_in_parts(data))

    assert lines == ["tbe", "þú"] and b'encoding="UTF-8"' in written.data and "þú".encode() in written.data


def test_a_books_markup_is_never_all_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(book, "BOOK_BYTES", 100_000)
    monkeypatch.setattr(book, "PART_CHARACTERS", 20_000)
    pages = (f"{page(1, 'tbe')}<!--{' ' * 20_000}-->" for _ in range(400))
    (path := tmp_path / "book.hocr").write_text(f"<html><head></head><body>{''.join(pages)}</body></html>")
    held = []

    def measure(change):
        if change.line in (1, 400):
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])

    tracemalloc.start()
    try:
        document = open_document(path, ReadOptions())
        (chunk,) = document.chunks()
        edits = [Edit(found.start(), found.end(), "b", "h") for found in re.finditer("b", chunk.text)]
        with (tmp_path / "out.hocr").open("wb") as output:
            document.write(output, [(chunk, edits)], measure)
    finally:
        tracemalloc.stop()

    assert (tmp_path / "out.hocr").read_text().count(">the<") == 400
    assert len(held) == 2 and max(held) < path.stat().st_size / 4


def test_a_person_overrules_a_verified_word_in_any_part(read_in_parts):
    verified = '<String CS="true" CONTENT="tbe"/>'
    layout, edits = read_in_parts(alto(verified, verified, verified)), [Edit(1, 2, "b", "h")]

    assert layout.yield_to_person(1, edits) == []
    assert layout.rewritten([edits] * 3, model="m").applied == [[], edits, []]
