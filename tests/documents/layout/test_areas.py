"""What a METS file, or the page itself, points at."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_ocrpost.documents.layout import book
from hf_ocrpost.documents.layout.base import ProcessingStep
from hf_ocrpost.documents.layout.readings import find_text_lines, write_readings
from hf_ocrpost.documents.registry import read_layout
from hf_ocrpost.text.consensus import Reading
from hf_ocrpost.text.edits import Edit, compute_edits

MARKUP = {
    "ALTO": ("<alto><TextLine>{}</TextLine></alto>", '<String ID="w{}" CONTENT="{}"/><SP/>'),
    "PAGE": (
        "<PcGts><Page><TextRegion><TextLine>{}</TextLine></TextRegion></Page></PcGts>",
        '<Word id="w{}"><TextEquiv><Unicode>{}</Unicode></TextEquiv></Word>',
    ),
    "hOCR": ('<span class="ocr_line">{}</span>', '<span class="ocrx_word" id="w{}">{}</span> '),
    "book": (
        '<div class="ocr_page"></div><div class="ocr_page"><span class="ocr_line">{}</span></div>',
        '<span class="ocrx_word" id="w{}">{}</span> ',
    ),
}


def open_page(kind, text, areas):
    frame, word = MARKUP[kind]
    document = read_layout(frame.format("".join(map(word.format, range(99), text.split()))).encode(), name="page")
    document.keep_areas(areas)
    return document


def read_areas(data, areas):
    page = read_layout(data, name="page").format
    ids, texts = zip(*((word.node.get(page.id_attribute), word.text) for word in page.lines[0].words), strict=True)
    assert len(set(ids)) == len(ids)
    return [" ".join(texts[ids.index(first) : ids.index(last) + 1]) for first, last in areas]


@pytest.mark.parametrize("kind", MARKUP)
@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ("the government wastold", ["the government", "was told"]),
        ("the govern me nt w as to ld", ["the govern me nt", "w as to ld"]),
        ("In the govern ment was told so", ["In the govern ment", "was told so"]),
        ("tha govern mentwas told", ["tha govern ment", "was told"]),
        ("the govern was told", ["the govern ment", "was told"]),
    ],
)
def test_words_are_joined_split_and_added_only_inside_their_area(kind, new, expected, monkeypatch):
    if kind == "book":
        monkeypatch.setattr(book, "BOOK_BYTES", 0)
        monkeypatch.setattr(book, "PART_CHARACTERS", 1)
    old, areas = "the govern ment was told", [("w0", "w2"), ("w3", "w4")]
    document = open_page(kind, old, areas)

    assert read_areas(document.rewritten([compute_edits(old, new)], model="").data, areas) == expected


@settings(max_examples=150)
@given(
    st.sampled_from(sorted(MARKUP)),
    st.lists(st.lists(st.integers(1, 4), min_size=1, max_size=3), min_size=1, max_size=3),
    st.data(),
)
def test_no_letter_changes_its_area_whatever_the_edits(kind, lengths, data):
    texts = [" ".join(letter * length for length in own) for letter, own in zip("abc", lengths, strict=False)]
    starts = [sum(map(len, lengths[:index])) for index in range(len(lengths))]
    areas = [(f"w{start}", f"w{start + len(own) - 1}") for start, own in zip(starts, lengths, strict=True)]
    line, choices = " ".join(texts), st.sampled_from([None, None, None, "", " ", "x", "{} ", " {}", "{} x", "x {}"])
    drawn = [(index, each, data.draw(choices)) for index, each in enumerate(line)]
    edits = [Edit(index, index + 1, each, after.format(each)) for index, each, after in drawn if after is not None]

    result = open_page(kind, line, areas).rewritten([edits], model="").data

    found = read_areas(result, areas)
    assert [" ".join(found)] == read_layout(result, name="page").lines
    assert all(set(text) <= {letter, "x", " "} for letter, text in zip("abc", found, strict=False))


@pytest.mark.parametrize(
    ("reference", "areas"),
    [
        ('<TextBlock IDNEXT="{}"/>', False),
        ('<ReadingOrder><ElementRef REF="{}"/></ReadingOrder>', False),
        ("", True),
    ],
)
@pytest.mark.parametrize("name", ["w2", "s", "g"])
def test_no_word_space_or_glyph_that_is_referred_to_goes(reference, areas, name):
    words = '<String ID="w1" CONTENT="mas"><Glyph ID="g"/></String><SP ID="s"/><String ID="w2" CONTENT="ter"/>'
    document = read_layout(f"<alto>{reference.format(name)}<TextLine>{words}</TextLine></alto>".encode(), name="page")
    document.keep_areas([(name, name)] * areas)
    (line,) = find_text_lines(document)

    corrected = document.rewritten([compute_edits("mas ter", "master")], model="").data
    voted = write_readings(document, {line: Reading("master")}, ProcessingStep("voting", ""))

    assert all(re.search(f' ID="{name}"'.encode(), each) for each in (corrected, voted))


def test_a_word_without_text_that_is_pointed_at_is_not_replaced():
    document = read_layout(b'<alto><TextLine><String ID="w1" CONTENT=""/></TextLine></alto>', name="page")
    document.keep_areas([("w1", "w1")])

    readings = dict.fromkeys(find_text_lines(document), Reading("two words"))

    assert b'ID="w1"' in write_readings(document, readings, ProcessingStep("recognition", ""))
