import pytest
from lxml import etree

from hf_ocrpost.documents.registry import read_layout
from hf_ocrpost.text.edits import compute_edits


def alto(*lines, before=""):
    text_lines = "".join(f'<TextLine ID="l{number}">{line}</TextLine>' for number, line in enumerate(lines))
    return f"<alto>{before}<Layout><TextBlock>{text_lines}</TextBlock></Layout></alto>".encode()


def half(number, content, whole):
    return f'<String CONTENT="{content}" SUBS_TYPE="HypPart{number}" SUBS_CONTENT="{whole}"/>'


def strings(data, *names):
    return [tuple(map(string.get, names)) for string in etree.fromstring(data).iter("{*}String")]


def lines_of(data):
    return read_layout(data, name="page").lines


def test_strings_touch_unless_the_document_has_no_sp(own_pages):
    assert lines_of(own_pages["alto-4.xml"]) == ["pessi mað ur, tilReykja-", "vikur ígær"]
    assert lines_of(alto('<String CONTENT="a"/><String CONTENT="b"/>', '<String CONTENT=" "/>')) == ["a b"]


def test_blocks_follow_idnext_even_in_a_loop(own_pages):
    looped = own_pages["alto-1.xml"].replace(b'ID="second"', b'ID="second" IDNEXT="first"', 1)
    assert lines_of(own_pages["alto-1.xml"]) == ["ogsvo A&B", "heil lina i einu"]
    assert lines_of(looped) == ["heil lina i einu", "ogsvo A&B"]


def test_a_reading_order_is_followed_and_kept_whole(rewrite):
    order = '<ReadingOrder><OrderedGroup><ElementRef ID="r1" REF="s1 s2"/><ElementRef ID="r2" REF="l0"/></OrderedGroup>'
    words = '<String ID="s1" CONTENT="ab"/><String ID="s2" CONTENT="c"/>'
    data = alto('<String CONTENT="x"/>', '<String CONTENT="y"/>', words, before=order + "</ReadingOrder>")
    assert lines_of(data) == ["ab c", "x", "y"]
    assert etree.fromstring(rewrite(data, "a[| ]b c")).xpath("//@REF") == ["s1 s2", "s1_1", "l0"]
    assert rewrite(data, "ab[ |]c", left_out=1) == data


def test_a_plain_edit_changes_its_letters_and_stale_confidences_only(own_pages, rewrite):
    data = own_pages["alto-4.xml"]
    expected = data.replace(b"""'pessi' CC="9 0 0 0 0\"""", "'þessi'".encode())
    lines = rewrite(data, "[p|þ]essi mað ur, tilReykja-").splitlines()
    assert [line for line in lines if b"hf-ocrpost" not in line] == expected.splitlines()


def test_an_edit_removes_glyphs_and_keeps_character_references(own_pages, rewrite):
    result = rewrite(own_pages["alto-4.xml"], "pessi [m|M]að ur, tilReykja-")
    assert b'CONTENT="Ma&#240;"' in result and b"ALTERNATIVE" in result and b"Glyph" not in result


def test_merged_words_cover_both_boxes(own_pages, rewrite):
    result = rewrite(own_pages["alto-4.xml"], "pessi mað[ |]ur, tilReykja-")
    assert strings(result, "ID", "CONTENT", "HPOS", "VPOS", "WIDTH", "HEIGHT")[1:3] == [
        ("s2", "maður", "60", "8", "55", "24"),
        ("s4", ",", "115", "25", "5", "8"),
    ]
    assert b"ALTERNATIVE" not in result and result.count(b"<a:SP") == 3


def test_a_word_that_is_wholly_replaced_is_covered_but_a_deleted_one_is_not(own_pages, rewrite):
    replaced = rewrite(own_pages["alto-4.xml"], "pessi ma[ð ur|x], tilReykja-")
    deleted = rewrite(own_pages["alto-4.xml"], "pessi mað[ ur|], tilReykja-")
    assert strings(replaced, "CONTENT", "WIDTH")[1] == ("max", "55")
    assert strings(deleted, "CONTENT", "WIDTH")[1] == ("mað", "30")


def test_a_split_word_divides_its_box_and_its_outline(own_pages, rewrite):
    result = rewrite(own_pages["alto-4.xml"], "vikur í[| ]gær")
    assert strings(result, "ID", "HPOS", "WIDTH")[-2:] == [("s7", "60", "10"), ("s7_1", "70", "30")]
    assert etree.fromstring(result).xpath("//@POINTS") == ["60,40 70,40 70,60 60,60", "70,40 100,40 100,60 70,60"]


def test_words_are_split_in_the_writing_direction(rewrite):
    def word(content, top):
        return f'<String CONTENT="{content}" HPOS="0" VPOS="{top}" WIDTH="40" HEIGHT="40"/>'

    hebrew = rewrite(alto(word("אבגד", 0)), "א[| ]בגד")
    downward = rewrite(alto(word("abcd", 0) + word("e", 50)), "a[| ]bcd e")
    assert strings(hebrew, "HPOS", "WIDTH") == [("30", "10"), ("0", "30")]
    assert strings(downward, "VPOS", "HEIGHT") == [("0", "10"), ("10", "30"), ("50", "40")]


def test_a_line_in_one_string_stays_one_and_no_sp_is_introduced(own_pages, rewrite):
    result = rewrite(own_pages["alto-1.xml"], "og[| ]svo A&B", "he[| ]il lina[ |]i einu")
    assert strings(result, "CONTENT", "HPOS", "WIDTH")[:3] == [
        ("he il linai einu", "0.5", "160.25"),
        ("og", "0.5", "20.1"),
        ("svo", "20.6", "30.15"),
    ]
    assert b"<SP" not in result


@pytest.mark.parametrize(
    ("markup", "line"),
    [
        ('<String CONTENT="ab"/><HYP CONTENT="-"/>', "ab-"),
        ('<String CONTENT="ab-"/><HYP CONTENT="-"/>', "ab-"),
        ('<String CONTENT="ab"/><SP/><HYP CONTENT="¬"/>', "ab¬"),
        ('<String CONTENT="ab"/><HYP CONTENT="175"/>', "ab-"),
        ('<String CONTENT="ab&#173;"/><HYP CONTENT="&#173;"/>', "ab\u00ad"),
        (half(1, "ab", "abc"), "ab-"),
        (half(1, "ab⸗", "abc"), "ab⸗"),
    ],
)
def test_a_hyphenated_word_has_one_hyphen_and_keeps_it(rewrite, markup, line):
    data, hyphen = alto(markup), line[-1]
    assert lines_of(data) == [line]
    assert rewrite(data, f"a[b{hyphen}|x{hyphen}]") == data.replace(b'"ab', b'"ax')
    for harm in (f"ab[{hyphen}|]", f"ab[|-]{hyphen}", f"ab{hyphen}[|-]", f"ab[| ]{hyphen}", f"[ab|]{hyphen}"):
        assert rewrite(data, harm, left_out=1) == data


def test_the_whole_word_follows_both_halves_through_a_split(own_pages, rewrite):
    result = rewrite(own_pages["alto-4.xml"], "pessi mað ur, til[| ]Reykja-", "v[i|í]kur ígær")
    assert strings(result, "CONTENT", "SUBS_TYPE", "SUBS_CONTENT")[4:7] == [
        ("til", None, None),
        ("Reykja", "HypPart1", "Reykjavíkur"),
        ("víkur", "HypPart2", "Reykjavíkur"),
    ]


def test_a_half_passes_its_subs_type_to_the_word_it_merges_with(rewrite):
    data = alto('<String CONTENT="a"/>' + half(1, "b", "bc"), half(2, "c", "bc"))
    assert strings(rewrite(data, "a[ |]b-"), "SUBS_TYPE", "SUBS_CONTENT") == [("HypPart1", "abc"), ("HypPart2", "abc")]
    assert rewrite(data, "a[ b|]-", left_out=1) == data


@pytest.mark.parametrize(
    ("halves", "wholes"),
    [
        ([half(1, "ab-", "ab-cd"), half(2, "cd", "ab-cd")], ["xb-cd", "xb-cd"]),
        ([half(1, "ab", "abcd"), half(2, "cd", "")], ["xbcd", ""]),
        ([half(1, "ab", "other"), half(2, "cd", "other")], ["xbcd", "xbcd"]),
        ([half(1, "ab", "abcd")], ["xbcd"]),
        (
            [half(1, "ab", "abcd"), half(1, "e", "ef"), half(2, "f", "ef"), half(2, "cd", "abcd")],
            ["xbcd", "ef", "ef", "xbcd"],
        ),
    ],
    ids=["compound", "given once", "disagreeing", "over the page", "around a caption"],
)
def test_the_whole_word_is_kept_in_the_documents_own_way(rewrite, halves, wholes):
    assert etree.fromstring(rewrite(alto(*halves), "[a|x]b-")).xpath("//@SUBS_CONTENT") == wholes


def test_unknown_elements_stay_and_are_not_read(rewrite):
    foreign = '<String xmlns="urn:x" CONTENT="no"/>'
    data = alto(f'<String CONTENT="a"/>{foreign}<String CONTENT="bc"><note/></String>')
    for marked in ("a[ |]bc", "a b[| ]c"):
        result = rewrite(data, marked)
        assert (result.count(b"<note/>"), result.count(foreign.encode())) == (1, 1)
    assert rewrite(data, "a[ bc|]", left_out=1) == data


def test_only_edits_that_the_format_cannot_represent_are_skipped(own_pages, rewrite):
    result = rewrite(own_pages["alto-4.xml"], "[| ]v[i|í]kur [| ]íg[æ|\0]r[|\u2028]", left_out=4)
    assert lines_of(result)[1] == "víkur ígær"


def test_each_run_adds_a_step_where_the_version_has_it(own_pages, rewrite):
    new = rewrite(rewrite(own_pages["alto-4.xml"], "vikur [í|i]gær"), "vikur [i|í]gær", model="<a&b>")
    old = rewrite(rewrite(own_pages["alto-1.xml"], "ogsv[o|a] A&B"), "ogsv[a|o] A&B", model="<a&b>")
    for data, step in ((new, "Processing"), (old, "postProcessingStep")):
        steps = etree.fromstring(data).iter(f"{{*}}{step}")
        assert [step.findtext("{*}processingStepSettings") for step in steps] == ["model: tiny", "model: <a&b>"]


def by_person(data, text):
    document = read_layout(data, name="page")
    edits = compute_edits(document.lines[0], text)
    assert document.yield_to_person(0, edits) != edits
    return document.rewritten([edits, *[[]] * (len(document.lines) - 1)], model="").data


@pytest.mark.parametrize(
    ("text", "wholes"),
    [("at present,", [None] * 3), ("at", [None] * 2), ("at present¬", [None, "presently", "presently"])],
)
def test_a_person_can_overrule_the_hyphen_of_a_divided_word(text, wholes):
    data = alto(
        f'<String CONTENT="at"/><SP/>{half(1, "present", "presently")}<HYP CONTENT="-"/>', half(2, "ly", "presently")
    )

    written = by_person(data, text)

    assert lines_of(written) == [text, "ly"] and (b"<HYP" in written) == (b"HypPart" in written) == any(wholes)
    assert [node.get("SUBS_CONTENT") for node in etree.fromstring(written).iterfind(".//{*}String")] == wholes


def test_only_a_person_can_change_a_verified_word():
    assert lines_of(by_person(alto('<String CONTENT="tbe" CS="true"/>'), "the")) == ["the"]
