import math
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from hf_ocrpost.documents.registry import read_layout
from hf_ocrpost.text.edits import Edit, compute_edits

PAGE = (
    '<PcGts xmlns="http://schema.primaresearch.org/PAGE/gts/pagecontent/2019-07-15" pcGtsId="p">'
    '<Page imageFilename="p.png" imageWidth="9000" imageHeight="9000">'
    '<TextRegion id="r"><Coords points="0,0 9000,0 9000,9000 0,9000"/>{}</TextRegion></Page></PcGts>'
)
OUTSIDE = "CoordinateConsistencyError"
PAGE_WORD = '<Word id="{id}"><Coords points="{points}"/><TextEquiv><Unicode>{text}</Unicode></TextEquiv></Word>'
MARKUP = {
    "ALTO": (
        '<alto><TextLine HPOS="0" VPOS="0" WIDTH="{end}" HEIGHT="20">{words}</TextLine></alto>',
        '<String ID="{id}" CONTENT="{text}" HPOS="{left}" VPOS="0" WIDTH="{width}" HEIGHT="20"/><SP/>',
    ),
    "PAGE": (PAGE.format('<TextLine><Coords points="0,0 {end},0 {end},20 0,20"/>{words}</TextLine>'), PAGE_WORD),
    "hOCR": (
        '<span class="ocr_line" title="bbox 0 0 {end} 20">{words}</span>',
        '<span class="ocrx_word" id="{id}" title="bbox {left} 0 {right} 20">{text}</span> ',
    ),
    "TSV": (
        "level\tpage_num\tblock_num\tpar_num\tline_num\tword_num\tleft\ttop\twidth\theight\tconf\ttext\n"
        "4\t1\t1\t1\t1\t0\t0\t0\t{end}\t20\t-1\t\n{words}",
        "5\t1\t1\t1\t1\t{number}\t{left}\t0\t{width}\t20\t90\t{text}\n",
    ),
}


def make_line(kind, words, end=None):
    """`words` are texts with their left edges. Every character is ten pixels wide."""
    frame, markup = MARKUP[kind]
    written = []
    for number, (text, left) in enumerate(words, 1):
        right = left + 10 * len(text)
        box = {"left": left, "right": right, "width": right - left}
        points = f"{left},0 {right},0 {right},20 {left},20"
        written.append(markup.format(id=f"w{number}", number=number, text=text, points=points, **box))
    return frame.format(words="".join(written), end=end or max(left + 10 * len(text) for text, left in words)).encode()


def retype(data, text):
    """The words of the line once a person has typed `text` over it, each with its two edges and its id."""
    document = read_layout(data, name="page")
    result = document.rewritten([compute_edits(document.lines[0], text)], model="tiny")
    layout = read_layout(result.data, name="page").format
    assert layout.lines[0].text == text
    boxes = [(word, layout.get_box(word.node)) for word in layout.lines[0].words]
    return [(word.text, box.left, box.right, word.node.get(layout.id_attribute)) for word, box in boxes]


def edges(words):
    return [word[:3] for word in words]


@pytest.mark.parametrize("kind", MARKUP)
@pytest.mark.parametrize(
    ("words", "text", "left", "right"),
    [
        ([("ended", 0), ("'", 490)], "ended", 0, 50),
        ([("ended", 0), (".", 490)], "ended.", 0, 50),
        ([("ended", 0), ("i", 490)], "ended,", 0, 50),
        ([("ended,", 0), (".", 490)], "ended.", 0, 60),
        ([("endcd.", 0), (";.", 490)], "ended.", 0, 60),
        ([("i", 0), ("in", 480)], "in", 480, 500),
        ([("i", 0), ("in", 20)], "in", 20, 40),
        ([("t", 0), ("tbe", 470)], "the", 470, 500),
    ],
)
def test_a_speck_does_not_stretch_its_neighbour(kind, words, text, left, right):
    assert edges(retype(make_line(kind, words), text)) == [(text, left, right)]


@pytest.mark.parametrize("words", [[("ended", 0), (".", 60)], [("end", 0), ("ing", 400)]])
def test_a_near_mark_and_a_far_half_are_part_of_the_merged_word(words):
    ((_, left, right, _),) = retype(make_line("ALTO", words), "".join(text for text, _ in words))

    assert (left, right) == (0, words[1][1] + 10 * len(words[1][0]))


@pytest.mark.parametrize("kind", MARKUP)
@pytest.mark.parametrize(
    ("words", "end", "text", "expected"),
    [
        ([("in", 0), ("house", 64)], None, "in the house", [("the", 27, 57)]),
        ([("in", 0), ("then", 64)], None, "in the then", [("the", 27, 57)]),
        ([("a", 0), ("cat", 74), ("sat", 111)], None, "a black cat sad", [("black", 17, 67)]),
        ([("in", 0), ("house", 101)], None, "in the old house", [("the", 27, 57), ("old", 64, 94)]),
        ([("in", 0), ("house", 900)], None, "in the house", [("the", 863, 893)]),
        ([("house", 74)], None, "the old house", [("the", 0, 30), ("old", 37, 67)]),
        ([("in", 0)], 900, "in the", [("the", 27, 57)]),
        ([("אב", 64), ("זח", 0)], None, "אב גדה זח", [("גדה", 27, 57)]),
        ([("זח", 0), ("אב", 27)], 121, "גדה וטי אב זח", [("גדה", 91, 121), ("וטי", 54, 84)]),
    ],
)
def test_an_added_word_takes_the_gap_and_its_neighbours_stay(kind, words, end, text, expected):
    found = retype(make_line(kind, words, end), text)

    added = [word for word in found if word[1] not in [left for _, left in words]]
    kept = sorted((word for word in found if word not in added), key=lambda word: word[1])
    numbered = sorted((left, left + 10 * len(old), f"w{number}") for number, (old, left) in enumerate(words, 1))
    assert edges(added) == expected
    assert [word[1:3] for word in kept] == [word[:2] for word in numbered]
    assert kind == "TSV" or [word[3] for word in kept] == [word[2] for word in numbered]


@pytest.mark.parametrize("kind", MARKUP)
def test_with_no_gap_an_added_word_shares_a_box(kind):
    data = make_line(kind, [("abcd", 0), ("efgh", 47)])

    assert edges(retype(data, "abcd efgh wxyz")) == [("abcd", 0, 40), ("efgh", 47, 67), ("wxyz", 67, 87)]
    assert edges(retype(data, "wxyz abcd efgh")) == [("wxyz", 0, 20), ("abcd", 20, 40), ("efgh", 47, 87)]


def test_the_neighbour_of_an_added_word_keeps_its_bytes(rewrite):
    word = '<String CONTENT="in" HPOS="0" VPOS="0" WIDTH="20" HEIGHT="9" CC="11"><ALTERNATIVE>m</ALTERNATIVE></String>'
    data = f'<alto><TextLine HPOS="0" VPOS="0" WIDTH="90" HEIGHT="9">{word}</TextLine></alto>'

    result = rewrite(data, "in[| the]")

    assert word.encode() in result and result.count(b"<ALTERNATIVE>") == 1


def test_a_word_that_is_added_before_a_hyphen_becomes_the_first_half(rewrite):
    half = '<String CONTENT="ab" SUBS_TYPE="HypPart1" SUBS_CONTENT="abc"/><HYP CONTENT="-"/>'

    root = etree.fromstring(rewrite(f"<alto><TextLine>{half}</TextLine></alto>", "ab[| x]-"))

    assert [dict(word.attrib) for word in root.iter("String")] == [
        {"CONTENT": "ab"},
        {"CONTENT": "x", "SUBS_TYPE": "HypPart1", "SUBS_CONTENT": "xc"},
    ]


def make_bent_line(chance):
    """A line that slants and waves, whose outline hugs its words."""
    angle, wave = math.radians(chance.choice([0.3, 2, -2, 7, -25, 88])), chance.choice([0, 0, 6])
    top, bottom, words, left = [], [], [], 0

    def turn(x, y):
        y += wave * math.sin(x / 60)
        turned = x * math.cos(angle) - y * math.sin(angle), x * math.sin(angle) + y * math.cos(angle)
        return ",".join(str(round(3000 + each)) for each in turned)

    for number in range(8):
        text = "".join(chance.choices("abc", k=chance.randint(1, 7)))
        right, high = left + chance.choice([1, 12, 25]) * len(text) + 3, chance.choice([0, 0, 15])
        corners = [turn(left, high), turn(right, high), turn(right, 50), turn(left, 50)]
        top, bottom = top + corners[:2], corners[2:] + bottom
        words.append(PAGE_WORD.format(id=f"w{number}", points=" ".join(corners), text=text))
        left = right + chance.choice([8, 20, 120])
    return PAGE.format(f'<TextLine id="l"><Coords points="{" ".join(top + bottom)}"/>{"".join(words)}</TextLine>')


def move_spaces(data, chance):
    document = read_layout(data, name="page")
    edits = [[] for _ in document.lines]
    for line, own in zip(document.lines, edits, strict=True):
        for index in (index for index in range(1, len(line)) if chance.random() < 0.3 and line[index - 1] != " "):
            if line[index] == " ":
                own.append(chance.choice([Edit(index, index + 1, " ", ""), Edit(index, index, "", " xy")]))
            else:
                own.append(Edit(index, index, "", " "))
    result = document.rewritten(edits, model="tiny")
    assert any(result.applied) or not any(edits)
    return result.data


@pytest.fixture(scope="module")
def faulty_outlines():
    """The elements whose coordinates `ocrd workspace validate` objects to."""
    validators = pytest.importorskip("ocrd_validators", reason="needs the extra 'ocrd'")
    from ocrd_models.ocrd_page import parseString

    def validate(data):
        page = parseString(data, silence=True)
        report = validators.PageValidator.validate(ocrd_page=page, page_textequiv_consistency="off")
        return {(type(error).__name__, error.ID) for error in report.errors}

    return validate


@settings(max_examples=150)
@given(st.integers())
def test_new_words_stay_inside_a_line_that_slants_or_bends(faulty_outlines, seed):
    chance = random.Random(seed)
    data = make_bent_line(chance).encode()

    assert faulty_outlines(move_spaces(data, chance)) == faulty_outlines(data) == set()


@pytest.mark.parametrize("name", ["page-2018-words-glyphs.xml", "page-2019-ocrd-words.xml"])
def test_new_words_stay_inside_the_lines_of_real_pages(faulty_outlines, real_pages, name):
    before = faulty_outlines(real_pages[name])

    after = faulty_outlines(move_spaces(real_pages[name], random.Random(0)))

    # One word lies mostly outside its line from the start, and so do its parts.
    assert {(kind, name.partition("_")[0]) for kind, name in after - before} <= before & {(OUTSIDE, "w2")}


def test_slanted_words_are_cut_and_joined_along_their_own_outlines(rewrite):
    words = [("abcd", "0,0 40,4 40,24 0,20"), ("ef", "50,5 70,7 70,27 50,25")]
    written = "".join(PAGE_WORD.format(id=text, text=text, points=points) for text, points in words)
    data = PAGE.format(f'<TextLine><Coords points="0,0 70,7 70,27 0,20"/>{written}</TextLine>')

    root = etree.fromstring(rewrite(data, "ab[| ]cd[ |]ef"))

    assert [word[0].get("points") for word in root.iter("{*}Word")] == ["0,0 20,2 20,22 0,20", "20,2 70,7 70,27 20,22"]
