import random
import re
import shutil
import subprocess

import pytest
from lxml import etree

from hf_ocrpost import InputError
from hf_ocrpost.documents.layout import book
from hf_ocrpost.documents.registry import read_layout
from hf_ocrpost.review.scans import Sheet, read_sheets
from hf_ocrpost.text.edits import Edit, apply_edits, compute_edits

NAMESPACE = "http://www.abbyy.com/FineReader_xml/FineReader10-schema-v1.xml"


def abbyy(*pages):
    def character(line, n):
        first = str(line[n] != " " and line[n - 1 : n] in ("", " ")).lower()
        return f'\n<charParams l="{n}0" t="5" r="{n}8" b="20" wordStart="{first}">{line[n]}</charParams>'

    body = "".join(
        '<page width="900" height="50"><block blockType="Text"><text><par><line l="0" t="5" r="900" b="20">'
        f"<formatting>{''.join(character(line, n) for n in range(len(line)))}</formatting>"
        "</line></par></text></block></page>\n"
        for line in pages
    )
    return f'<?xml version="1.0"?>\n<document xmlns="{NAMESPACE}">\n{body}<page/></document>\n'.encode()


def djvu(*pages):
    body = "".join(
        '<OBJECT height="50" width="900"><HIDDENTEXT><PAGECOLUMN><REGION><PARAGRAPH><LINE>'
        + "".join(f'\n<WORD coords="{n}00,20,{n}80,5,18">{word} </WORD>' for n, word in enumerate(line.split(), 1))
        + '</LINE></PARAGRAPH></REGION></PAGECOLUMN></HIDDENTEXT></OBJECT>\n<MAP name="p"/>\n'
        for line in pages
    )
    return f"<!DOCTYPE DjVuXML>\n<DjVuXML><BODY>\n{body}</BODY></DjVuXML>\n".encode()


def characters(data):
    found = etree.fromstring(data).iter("{*}charParams")
    return [(each.text, int(each.get("l")), int(each.get("r")), each.get("wordStart") == "true") for each in found]


@pytest.mark.parametrize(
    ("marked", "expected"),
    [
        ("a[rn|m]", [("a", 0, 8, True), ("m", 10, 28, False)]),
        ("[m|rn]", [("r", 0, 8, True), ("n", 0, 8, False)]),
        ("a[| ]b", [("a", 0, 8, True), (" ", 8, 10, False), ("b", 10, 18, True)]),
        ("a[ |]b", [("a", 0, 8, True), ("b", 20, 28, False)]),
        ("a [|t]o", [("a", 0, 8, True), (" ", 10, 18, False), ("t", 20, 28, True), ("o", 20, 28, False)]),
        ("[.|]a", [("a", 10, 18, True)]),
    ],
)
def test_abbyy_characters_keep_their_boxes_and_say_where_words_start(rewrite, marked, expected):
    assert characters(rewrite(abbyy(re.sub(r"\[(.*?)\|.*?\]", r"\1", marked)), marked)) == expected


@pytest.mark.parametrize("make", [abbyy, djvu])
def test_a_replaced_letter_changes_nothing_else(rewrite, make):
    assert rewrite(make("a cQt", "dog"), "a c[Q|<]t") == make("a cQt", "dog").replace(b"Q", b"&lt;")


def test_abbyy_variants_are_not_text_and_an_empty_element_is_a_space(rewrite):
    variants = (
        b"<wordRecVariants><wordRecVariant><variantText><charParams>z</charParams></variantText></wordRecVariant>"
    )
    data = abbyy("a b").replace(b"<formatting>", b"<formatting>" + variants + b"</wordRecVariants>")
    data = data.replace(b"> </charParams>", b"/>")
    data = data.replace(b">b<", b">\n b<charRecVariants><charRecVariant>h</charRecVariant></charRecVariants>\n<")

    assert b"charRecVariant" not in rewrite(data, "a[ |-][b|c]")


def test_djvu_words_are_split_and_merged_with_their_baseline(rewrite):
    words = re.findall(rb'coords="(.*?)">(.*?)<', rewrite(djvu("ofto cat s"), "of[| ]to cat[ |]s"))

    assert words == [(b"100,20,140,5,18", b"of "), (b"140,20,180,5,18", b"to "), (b"200,20,380,5,18", b"cats ")]


@pytest.mark.parametrize(("make", "box"), [(abbyy, (20, 5, 48, 20)), (djvu, (200, 5, 280, 20))])
def test_a_word_is_found_on_its_page(make, box):
    layout = read_layout(make("dog", "a cat"), name="book")

    assert layout.locate(1, 3, 4).box == box
    assert read_sheets(layout) == [(n, Sheet("", n, [900, 50])) for n in range(2)]


@pytest.mark.parametrize("make", [abbyy, djvu])
def test_a_book_in_parts_is_read_and_written_as_if_it_were_whole(monkeypatch, make):
    def use(layout):
        edits = [compute_edits(line, line.replace("tbecat", "the cat")) for line in layout.lines]
        return layout.lines, layout.locate(2, 0, 1), layout.rewritten(edits, model="m")

    data = make("tbecat sat", "", "right", "on tbecat")
    whole = use(read_layout(data, name="book"))
    monkeypatch.setattr(book, "BOOK_BYTES", 0)
    monkeypatch.setattr(book, "PART_CHARACTERS", 1)
    layout = read_layout(data, name="book")

    assert use(layout) == whole and len(layout.format.parts) > 4 and whole[-1].data != data
    with pytest.raises(InputError, match="well-formed XML in book"):
        read_layout(data[:-40], name="book")


def test_random_edits_to_real_abbyy_files_are_all_made_and_move_no_line(shared_data):
    def frame(data):
        return [(each.tag, each.items()) for each in etree.fromstring(data).iter() if "charParams" not in each.tag]

    for path in sorted((shared_data / "formats" / "abbyy").iterdir()):
        rng, layout = random.Random(path.name), read_layout(path.read_bytes(), name="page")
        edits = [[] for _ in layout.lines]
        for line, own in zip(layout.lines, edits, strict=True):
            for start in range(1, len(line) - 4, 5):
                end = start + rng.randint(0, 3)
                own.append(Edit(start, end, line[start:end], rng.choice(["", " ", "ſ", "& <", "abcd"])))
        result = layout.rewritten(edits, model="m")

        assert read_layout(result.data, name="page").lines == list(map(apply_edits, layout.lines, edits))
        assert frame(result.data) == frame(path.read_bytes()) and len(layout.lines) >= 20


@pytest.mark.skipif(not shutil.which("djvutoxml"), reason="needs DjVuLibre")
def test_djvulibre_takes_back_what_it_wrote(rewrite, tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout

    (tmp_path / "p.pbm").write_bytes(b"P4 200 100\n" + bytes(2500))
    (tmp_path / "text").write_text(
        '(page 0 0 200 100 (line 10 60 190 90 (word 10 60 50 90 "Tbe") (word 60 60 180 90 "catsat"))'
        '(line 10 5 50 25 (word 10 5 50 25 (char 10 5 30 25 "o") (char 30 5 50 25 "u"))))'
    )
    run("cjb2", "p.pbm", "p.djvu")
    run("djvused", "p.djvu", "-s", "-e", "select 1; set-txt text")
    run("djvutoxml", "p.djvu", "p.xml")

    (tmp_path / "p.xml").write_bytes(rewrite((tmp_path / "p.xml").read_bytes(), "T[b|h]e cat[| ]sat", "o[u|n]"))
    run("djvuxmlparser", "p.xml")

    words = re.findall(r'\(word (.*?) "(.*?)"', run("djvused", "p.djvu", "-e", "print-txt"))
    assert words == [("10 60 50 90", "The"), ("60 60 120 90", "cat"), ("120 60 180 90", "sat"), ("10 5 50 25", "on")]


def test_a_djvu_line_without_words_is_corrected(rewrite):
    data = djvu("").replace(b"<LINE>", b'<LINE coords="1,9,50,1">\ntbe cat  ')

    assert rewrite(data, "t[b|h]e cat") == data.replace(b"tbe", b"the")
