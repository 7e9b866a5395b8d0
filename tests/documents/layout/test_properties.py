import gc
import random
import re
import weakref
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from hf_ocrpost import InputError
from hf_ocrpost.documents.layout import parsing, tree
from hf_ocrpost.documents.layout.base import LazyLine
from hf_ocrpost.documents.registry import read_layout
from hf_ocrpost.text.edits import Edit, apply_edits

REPLACEMENTS = [
    "",
    "",
    " ",
    " ",
    "x",
    "þ",
    "-",
    "a b",
    " x",
    "x ",
    "<",
    "&",
    '"',
    "'",
    "]]>",
    "&amp;",
    "<b>",
    "𝔞",
    "\t",
]


def random_edits(line, rng):
    cuts = sorted(rng.randint(0, len(line)) for _ in range(rng.randint(0, 4)))
    spans = [(start, min(stop, start + rng.randint(0, 3))) for start, stop in pairwise([*cuts, len(line)])]
    return [Edit(start, end, line[start:end], rng.choice(REPLACEMENTS)) for start, end in spans]


def randomly_rewritten(data, rng):
    document = read_layout(data, name="page")
    edits = [random_edits(line, rng) for line in document.lines]
    result = document.rewritten(edits, model="tiny")
    assert read_layout(result.data, name="page").lines == list(map(apply_edits, document.lines, result.applied))
    assert all(set(made) <= set(asked) for made, asked in zip(result.applied, edits, strict=True))
    return result.data


def test_no_edits_give_the_same_bytes(own_pages):
    for data in own_pages.values():
        document = read_layout(data, name="page")
        assert document.rewritten([[] for _ in document.lines], model="tiny").data == data


@settings(max_examples=100)
@given(st.data(), st.integers())
def test_random_edits_read_back_break_nothing_and_are_deterministic(own_pages, assert_intact, data, seed):
    page = own_pages[data.draw(st.sampled_from(sorted(own_pages)))]
    result = randomly_rewritten(page, random.Random(seed))
    assert_intact(page, result)
    assert randomly_rewritten(page, random.Random(seed)) == result


@settings(max_examples=25)
@given(st.integers())
def test_random_edits_leave_our_pages_valid(own_pages, valid_against, seed):
    for name in ("alto-1.xml", "alto-4.xml", "page-2010.xml", "page-2019.xml"):
        result = randomly_rewritten(own_pages[name], random.Random(seed))
        assert valid_against(result) == valid_against(own_pages[name]) != set()


def test_random_edits_leave_real_pages_intact_and_valid(real_pages, assert_intact, valid_against):
    for name, data in real_pages.items():
        result = randomly_rewritten(data, random.Random(name))
        assert_intact(data, result)
        assert valid_against(result) >= valid_against(data), name


def test_real_pages_accept_every_ordinary_edit(real_pages):
    for name, data in real_pages.items():
        document = read_layout(data, name=name)
        assert document.kind.lower() == name[:4]
        edits = [[Edit(0, 1, line[0], "<ŋ &'\"")] if line[0].isalpha() else [] for line in document.lines]
        edits[40:] = [[] for _ in edits[40:]]
        assert document.rewritten(edits, model="tiny").applied == edits, name


WORD_MARKUP = {
    "ALTO": (
        "<alto><TextLine>{}</TextLine></alto>",
        '<String CONTENT="{text}" HPOS="{left}" VPOS="0" WIDTH="{width}" HEIGHT="50"/><SP/>',
        lambda root: [(int(s.get("HPOS")), int(s.get("HPOS")) + int(s.get("WIDTH"))) for s in root.iter("String")],
    ),
    "PAGE": (
        "<PcGts><Page><TextRegion><TextLine>{}</TextLine></TextRegion></Page></PcGts>",
        '<Word><Coords points="{left},0 {right},0 {right},50 {left},50"/>'
        "<TextEquiv><Unicode>{text}</Unicode></TextEquiv></Word>",
        lambda root: [tuple(int(p.split(",")[0]) for p in points.split()[:2]) for points in root.xpath("//@points")],
    ),
    "hOCR": (
        '<span class="ocr_line">{}</span>',
        '<span class="ocrx_word" title="bbox {left} 0 {right} 50">{text}</span> ',
        lambda root: [tuple(map(int, title.split()[1::2])) for title in root.xpath("//@title")],
    ),
}


@pytest.mark.parametrize("kind", WORD_MARKUP)
@given(
    st.lists(st.tuples(st.text("abc", min_size=1, max_size=6), st.integers(1, 90)), min_size=1, max_size=5), st.data()
)
def test_boxes_cover_the_old_ones_without_overlap_however_the_spaces_move(kind, words, data):
    frame, markup, spans = WORD_MARKUP[kind]
    placed = [{"text": text, "left": 100 * i, "width": w, "right": 100 * i + w} for i, (text, w) in enumerate(words)]
    page = frame.format("".join(markup.format(**word) for word in placed)).encode()
    document = read_layout(page, name="page")
    (line,) = document.lines
    possible = [Edit(i, i + 1, " ", "") for i, character in enumerate(line) if character == " "]
    possible += [Edit(i, i, "", " ") for i in range(1, len(line)) if " " not in line[i - 1 : i + 1]]
    edits = sorted((edit for edit in possible if data.draw(st.booleans())), key=lambda edit: edit.start)

    result = document.rewritten([edits], model="tiny")

    old, new = spans(etree.fromstring(page)), spans(etree.fromstring(result.data))
    assert result.applied == [edits] and len(new) == len(apply_edits(line, edits).split())
    assert (new[0][0], new[-1][1]) == (old[0][0], old[-1][1])
    assert all(left <= right <= following for (left, right), (following, _) in pairwise(new))
    assert {x for span in old for x in range(*span)} <= {x for span in new for x in range(*span)}


def usual_page(kind, words):
    frame, markup, _ = WORD_MARKUP[kind]
    content = "".join(markup.format(text=text, left=0, width=9, right=9) for text in words)
    if kind == "PAGE":
        content += f"<TextEquiv><Unicode>{' '.join(words)}</Unicode></TextEquiv>"
    return frame.format(content.replace("<Word>", '<Word id="w">'))


def read_all(page):
    try:
        lines = read_layout(page.encode(), name="page").format.lines
    except InputError as error:
        return str(error)
    words = [[(each.text, each.gap, each.node.end, each.can_remove) for each in line.words] for line in lines]
    return [line.text for line in lines], words


ODD_WORDS = ["a", "bc", "þ", "", " ", "a b", "&amp;", "&#32;", "&#10;", ">", "'", "=", "שלום", "漢", "\u00a0", "Word"]
ODD_MARKUP = [
    *("", " ", "x", ">", "<!-- </Word></TextLine> -->", "<![CDATA[x]]>", "<SP/>", "<HYP/>", "<b>x</b>", "<Glyph/>"),
    *(
        ' xmlns="other"',
        ' SUBS_TYPE="HypPart1"',
        ' SUBS_CONTENT="x"',
        ' CS="true"',
        " a='CONTENT=\"x\"'",
        ' a=">"',
        "/",
    ),
    "<TextEquiv><Unicode>x</Unicode></TextEquiv>",
]


@pytest.mark.parametrize("kind", WORD_MARKUP)
def test_the_usual_markup_is_read_without_parsing_just_as_it_is_with_it(kind, monkeypatch):
    rng, pages = random.Random(kind), []
    for _ in range(600):
        page = usual_page(kind, rng.choices(ODD_WORDS, [9, 9, *[1] * len(ODD_WORDS[2:])], k=rng.randint(1, 3)))
        place = rng.choice([found.end() for found in re.finditer(r'>|"(?=[ />])', page)])
        pages.append(page[:place] + rng.choice(ODD_MARKUP) + page[place:])
    (line,) = read_layout(usual_page(kind, "ab").encode(), name="page").format.lines
    assert isinstance(line, LazyLine) and line.node.is_deferred
    quickly = list(map(read_all, pages))

    monkeypatch.setattr(parsing._XmlParser, "_find_end_tag", lambda *_: 0)
    monkeypatch.setattr(parsing, "_SIMPLE_SPANS", re.compile("(?!)"))

    assert list(map(read_all, pages)) == quickly


def test_a_line_that_does_not_read_back_as_intended_keeps_its_text(monkeypatch):
    page = usual_page("ALTO", ["tbe"]).replace("</alto>", '<TextLine><String CONTENT="oid"/></TextLine></alto>')
    document = read_layout(page.encode(), name="page")
    monkeypatch.setattr(tree, "escape", lambda text, quote: text.replace("l", "&#32;"))

    result = document.rewritten([[Edit(1, 2, "b", "h")], [Edit(1, 2, "i", "l")]], model="tiny")

    assert read_layout(result.data, name="page").lines == ["the", "oid"] and result.applied[1] == []


@pytest.mark.parametrize("kind", WORD_MARKUP)
def test_a_released_page_is_freed_without_the_garbage_collector(kind):
    document = read_layout(usual_page(kind, ["tbe", "cat"]).encode(), name="page")
    document.rewritten([[Edit(1, 2, "b", "h")]], model="tiny")
    layout = weakref.ref(document.format)
    gc.disable()
    try:
        document.release()
        del document
        assert layout() is None
    finally:
        gc.enable()
