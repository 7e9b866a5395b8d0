import pytest
from lxml import html

from hf_ocrpost.documents.registry import read_layout


def words(data):
    found = html.fromstring(data, parser=html.HTMLParser(encoding="utf-8")).find_class("ocrx_word")
    return [(word.get("id"), word.text_content().strip(), word.get("title")) for word in found]


def lines_of(data):
    return read_layout(data, name="page").lines


def test_characters_choices_and_alternatives_give_one_reading(own_pages):
    assert lines_of(own_pages["hocr-xhtml.html"]) == ["pávar hei m", "pú ert hjer"]


def test_html_that_is_not_xml_is_read_and_not_reformatted(own_pages, rewrite):
    data = own_pages["hocr-untidy.html"]
    assert lines_of(data) == ["Jón & Gunna þar a <3", "ogsa &t"]
    result = rewrite(data, "Jón & G[u|ú]nna þar a <3", "og[| ]sa &[t|amp;]")
    assert (
        '<P CLASS=ocr_par><SPAN CLASS=ocr_line title="bbox 0 0 90 20">Jón & <B>Gúnna</B> &thorn;ar' in result.decode()
    )
    assert words(result)[:2] == [("w1", "og", "bbox 0 30 20 50"), ("w1_1", "sa", "bbox 20 30 40 50")]


@pytest.mark.parametrize(
    ("markup", "lines"),
    [
        ("<span class=ocr_line>a<span class=ocr_line>b", ["a", "b"]),
        ("<span class=ocr_line><span class=ocrx_word>a <span class=ocrx_word>b</span></span></i>", ["a b"]),
        ("<p class=ocr_par><span class=ocrx_word>a</span><span class=ocrx_word>b</span>", ["a b"]),
        ("<span class=ocr_line><span class=ocrx_word><span class=ocrx_word>a</span></span> b</span>", ["a b"]),
        ("<p class=ocr_par>a<br>b<p>c", ["a", "b", "c"]),
        ("<div class=ocr_caption><span class='x ocr_line'>a</span><span class=ocr_line>b</span></div>", ["a", "b"]),
        ("<span class=ocr_line>a<!-- b --> &notes; <c</span>", ["a &notes; <c"]),
    ],
)
def test_loose_structure_is_read(markup, lines):
    assert lines_of(f"<div class=ocr_page>{markup}</div>".encode()) == lines


def test_boxes_split_and_merge_and_per_character_lists_are_removed(own_pages, rewrite):
    result = rewrite(own_pages["hocr-xhtml.html"], "[p|þ]á[| ]var hei[ |]m")
    assert words(result)[:3] == [
        ("w1", "þá", "bbox 0 0 24 20; x_wconf 40"),
        ("w1_1", "var", "bbox 24 0 60 20; x_wconf 40"),
        ("w2", "heim", "bbox 70 2 110 22"),
    ]
    assert result.count(b"<strong>") == 2 and b'title="bbox 0 0 200 20; x_size 20"' in result


def test_only_an_edited_word_loses_its_character_boxes(own_pages, rewrite):
    result = rewrite(own_pages["hocr-xhtml.html"], "[p|þ]ú ert h[je|é]r")
    assert b"x_bboxes" not in result and b"lstm_choices_1" in result
    assert "<ins class='alt'>hér</ins><del class='alt'>hver</del>" in result.decode()


def test_alternatives_are_removed_when_their_word_is_split(own_pages, rewrite):
    assert b"hver" not in rewrite(own_pages["hocr-xhtml.html"], "pú ert hj[| ]er")


def test_text_between_words_is_read_but_not_changed(rewrite):
    data = b"<span class=ocr_line><span class=ocrx_word>a</span>, <span class=ocrx_word>b</span></span>"
    assert rewrite(data, "[a|x][,|.] b", left_out=1) == data.replace(b">a<", b">x<")


def test_the_step_is_recorded_in_the_head(own_pages, rewrite):
    root = html.fromstring(rewrite(own_pages["hocr-xhtml.html"], "[p|þ]ú ert hjer"))
    (record,) = root.xpath("head/meta[@name='ocr-post-correction']/@content")
    assert record.startswith("hf-ocrpost") and record.endswith("model tiny")
