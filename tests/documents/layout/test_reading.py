import re
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.documents.layout.parsing import MAX_BYTES, MAX_DEPTH, MAX_TAGS
from hf_ocrpost.documents.registry import find_format, read_layout
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import peek

BODIES = {
    "alto": '<alto><TextLine><String CONTENT="{}"/></TextLine></alto>',
    "PcGts": "<PcGts><Page><TextRegion><TextEquiv><Unicode>{}</Unicode></TextEquiv></TextRegion></Page></PcGts>",
    "html": '<html><body><span class="ocr_line">{}</span></body></html>',
}


@pytest.mark.parametrize(
    "head",
    [
        b"",
        b"<alton road",
        b"The <alto> sang",
        b"<?xml version='1.0'?><mets><alto/></mets>",
        b"<!-- <alto> --><document>",
        b"<html><p>Write ocr_line</p></html>",
        b"Write <span class='ocr_line'>",
        b"\x89PNG\r\n",
    ],
)
def test_other_files_are_not_layouts(head):
    assert not find_format(peek(head))
    with pytest.raises(InputError, match=r"expected ALTO, PAGE, .* in page"):
        read_layout(head, name="page")


def test_every_page_is_recognized(own_pages):
    for name, data in own_pages.items():
        assert read_layout(data, name=name).kind.lower() == name[:4]


@pytest.mark.parametrize("root", BODIES)
@pytest.mark.parametrize(
    ("declared", "codec", "mark"),
    [
        ("UTF-8", "utf-8", "\ufeff"),
        ("UTF-8", "utf-8", "\r\n"),
        ("UTF-16", "utf-16-le", "\ufeff"),
        ("UTF-16", "utf-16-be", ""),
        ("UTF-32", "utf-32-le", "\ufeff"),
        ("UTF-8", "utf-16-be", "\ufeff"),
        ("utf-16", "utf-8", ""),
        ("windows-1252", "cp1252", ""),
    ],
)
def test_the_encoding_and_line_ends_are_kept(rewrite, root, declared, codec, mark):
    def saved(text):
        document = f'{mark}<?xml version="1.0" encoding="{declared}"?>\r\n{BODIES[root].format(text)}\r\n'
        return document.encode(codec, "xmlcharrefreplace")

    assert find_format(peek(saved("pað")[:-1]))
    assert rewrite(saved("pað"), "[p|þſ]að") == saved("þſað")


def test_html_declares_its_encoding_in_a_meta_element():
    data = "<meta content='text/html; charset=cp1252'><span class=ocr_line>það</span>".encode("cp1252")
    assert read_layout(data, name="page").lines == ["það"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"\n<alto>\n<Layout></alto>", r"well-formed XML in page.*line 3 \(mismatched tag\)"),
        (b"<PcGts><Page", "well-formed XML"),
        (b"<alto>\n\xfe</alto>", "expected UTF-8 in page, found byte 0xFE on line 2"),
        (b"<?xml version='1.0' encoding='runes'?><alto/>", "found 'runes'"),
        (b"<?xml version='1.0' encoding='base64'?><alto/>", "name of an encoding"),
        (b"<html><div class=ocr_page>\n<span class=ocr_line>cut o", "cut off: the <span> on line 2 is never closed"),
        (b"<alto>" + b"<a>" * MAX_DEPTH + b"</a>" * MAX_DEPTH + b"</alto>", "at most 100 deep"),
        (b"<div class=ocr_page>" + b"<b>" * MAX_DEPTH, "at most 100 deep"),
    ],
    ids=lambda value: value[:24],
)
def test_damaged_markup_gets_a_specific_error(data, message):
    with pytest.raises(InputError, match=message):
        read_layout(data, name="page")


@pytest.mark.parametrize(("filler", "count", "message"), [(b" ", MAX_BYTES, "64 MB"), (b"<a/>", MAX_TAGS, "tags")])
def test_oversized_documents_are_refused(filler, count, message):
    with pytest.raises(InputError, match=message):
        read_layout(b"<PcGts>" + filler * count + b"</PcGts>", name="page")


@given(st.data())
def test_a_damaged_page_is_read_or_refused_without_a_crash(own_pages, data):
    page = data.draw(st.sampled_from(list(own_pages.values())))
    start = data.draw(st.integers(0, len(page)))
    damage = data.draw(st.sampled_from([b"", b"<", b">", b'"', b"&", b"&#0;", b"</span>", b"<!--", b"\xff", b"nan"]))
    try:
        lines = read_layout(page[:start] + damage + page[start + data.draw(st.integers(0, 30)) :], name="page").lines
    except InputError as error:
        assert re.search(r"\bpage\b.*; \w", str(error)) and "\n" not in str(error)
    else:
        assert all(line.strip() and len(line.splitlines()) == 1 for line in lines)


@pytest.fixture(params=["file", "server"])
def outside(request, tmp_path):
    """The address of a DTD that would show in the text, or of a port that nothing may connect to."""
    if request.param == "file":
        (tmp_path / "outside.dtd").write_text('<!ENTITY word "fetched">')
        yield (tmp_path / "outside.dtd").as_uri()
        return
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"http://127.0.0.1:{server.getsockname()[1]}/outside.dtd"
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize("root", BODIES)
def test_an_external_dtd_is_kept_but_not_fetched(rewrite, outside, root):
    document = f'<!DOCTYPE {root} SYSTEM "{outside}">{BODIES[root]}'
    assert rewrite(document.format("a"), "[a|b]") == document.format("b").encode()
    if root == "html":
        assert read_layout(document.format("&word;").encode(), name="page").lines == ["&word;"]
    else:
        with pytest.raises(InputError, match="found the entity &word; on line 1"):
            read_layout(document.format("&word;").encode(), name="page")


@pytest.mark.parametrize("root", BODIES)
@pytest.mark.parametrize(
    "subset",
    ['<!ENTITY word SYSTEM "{}">', '<!ENTITY % dtd SYSTEM "{}"> %dtd;', '<!ENTITY a "a"><!ENTITY word "&a;&a;">'],
)
def test_declared_entities_are_refused(outside, root, subset):
    document = f"<!DOCTYPE {root} [{subset.format(outside)}]>{BODIES[root].format('&word;')}"
    with pytest.raises(InputError, match="declares entities"):
        read_layout(document.encode(), name="page")
