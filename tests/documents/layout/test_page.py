import pytest
from lxml import etree

from hf_ocrpost.documents.registry import read_layout


def page(content, metadata=""):
    return f"<PcGts>{metadata}<Page>{content}</Page></PcGts>".encode()


def element(name, text, attributes="", inner=""):
    return f"<{name} {attributes}>{inner}<TextEquiv><Unicode>{text}</Unicode></TextEquiv></{name}>"


def texts(data, name):
    return [found.text for found in etree.fromstring(data).iterfind(f".//{{*}}{name}/{{*}}TextEquiv/{{*}}Unicode")]


def lines_of(data):
    return read_layout(data, name="page").lines


def test_lines_come_from_the_main_reading_at_any_level_in_reading_order(own_pages):
    assert lines_of(own_pages["page-2019.xml"]) == ["Frjettir", "ur bænum", "pá komhei m,", "rnaður Jóns & co"]
    assert lines_of(own_pages["page-2010.xml"]) == ["ogsa i"]


def test_nested_groups_and_regions_come_first_and_unlisted_regions_last():
    order = """<ReadingOrder><OrderedGroup>
        <UnorderedGroupIndexed index="1"><RegionRef regionRef="c"/><RegionRef regionRef="gone"/></UnorderedGroupIndexed>
        <OrderedGroupIndexed index="0" regionRef="table">
            <RegionRefIndexed index="1" regionRef="b"/><RegionRefIndexed index="0" regionRef="a"/>
        </OrderedGroupIndexed></OrderedGroup></ReadingOrder>"""
    a, b, c, d = (element("TextRegion", name, f'id="{name}"') for name in "abcd")
    assert lines_of(page(f'{order}{d}{c}<TableRegion id="table">{b}{a}</TableRegion>')) == list("abcd")


@pytest.mark.parametrize("index", ['index="{}"', 'custom="readingOrder {{index:{};}}"'])
def test_lines_follow_their_indices(index):
    lines = "".join(element("TextLine", number, index.format(number)) for number in (10, 2))
    assert lines_of(page(f"<TextRegion>{lines}</TextRegion>")) == ["2", "10"]


def test_all_levels_agree_and_other_readings_stay(own_pages, rewrite):
    result = rewrite(own_pages["page-2019.xml"], "[p|þ]á kom[| ]hei[ |]m,", "[rn|m]aður Jóns & co", "[u|ú]r bænum")
    assert texts(result, "TextRegion") == ["þá kom heim,\nmaður Jóns & co", "Frjettir\n\núr bænum"]
    assert texts(result, "TextLine") == ["þó komheim", "þá kom heim,", "maður Jóns & co"]
    assert texts(result, "Word") == ["þó", "þá", "kom", "heim", ","]
    assert b"Glyph" not in result


def test_boxes_follow_a_space_that_moves(own_pages, rewrite):
    result = rewrite(own_pages["page-2019.xml"], "pá kom[| ]hei[ |]m,")
    words = etree.fromstring(result).findall(".//{*}Word")[1:3]
    assert [(word.get("id"), word[0].get("points")) for word in words] == [
        ("w2", "30,40 60,40 60,60 30,60"),
        ("w3", "60,40 110,40 110,62 60,62"),
    ]


def test_a_split_keeps_the_style_and_the_old_notation_for_points(own_pages, rewrite):
    assert rewrite(own_pages["page-2019.xml"], "pá kom[| ]hei m,").count(b'<TextStyle bold="true"/>') == 2
    root = etree.fromstring(rewrite(own_pages["page-2010.xml"], "og[| ]sa [i|í]"))
    assert root.xpath("//*[@id='w1_1']//@x") == ["20", "40", "40", "20"]
    assert [plain.text for plain in root.iter("{*}PlainText")] == ["og", "sa", None]


@pytest.mark.parametrize(
    ("marked", "span"),
    [
        ("[rn|m]aður Jóns & co", "offset:6; length:4;"),
        ("rnaður J[ó|oo]ns & [c|C]o", "offset:7; length:5;"),
        ("rnaður[ Jó|x]ns & co", "offset:6; length:3;"),
        ("rnaður Jón[s &|x] co", "offset:7; length:4;"),
    ],
)
def test_tags_move_with_their_text(own_pages, rewrite, marked, span):
    assert span.encode() in rewrite(own_pages["page-2019.xml"], marked)


def test_stale_words_and_regions_are_made_to_agree_with_an_edited_line(rewrite):
    line = element("TextLine", "ab cd", inner=element("Word", "abxd"))
    result = rewrite(page(element("TextRegion", "old", inner=line + element("TextLine", "e"))), "[a|á]b cd")
    assert (texts(result, "Word"), texts(result, "TextRegion")) == (["áb", "cd"], ["áb cd\ne"])


def test_a_region_keeps_its_own_separators(rewrite):
    data = page(element("TextRegion", " a  b&#13;\n", inner=element("TextLine", "a") + element("TextLine", "b")))
    assert rewrite(data, "[a|x]") == data.replace(b">a<", b">x<").replace(b" a ", b" x ")


@pytest.mark.parametrize(("outer", "expected"), [("a b", "x y"), ("b", "y")])
def test_a_region_includes_an_inner_one_only_if_it_did_before(rewrite, outer, expected):
    data = page(element("TextRegion", outer, inner=element("TextRegion", "a") + element("TextLine", "b")))
    assert sorted(texts(rewrite(data, "[a|x]", "[b|y]"), "TextRegion")) == ["x", expected]


def test_a_word_in_a_relation_is_not_removed(rewrite):
    line = element("TextLine", "a b", inner=element("Word", "a") + element("Word", "b", 'id="w"'))
    data = page(
        f'<Relations><Relation><RegionRef regionRef="w"/></Relation></Relations><TextRegion>{line}</TextRegion>'
    )
    assert b'id="w"' in rewrite(data, "a[ |]b")
    assert rewrite(data, "a[ b|]", left_out=1) == data


def test_deleting_a_letter_does_not_close_a_cdata_section(rewrite):
    document = page(element("TextRegion", "]]x>"))
    assert texts(rewrite(document, "]][x|]>"), "TextRegion") == ["]]>"]


def test_the_step_is_an_item_from_2018(own_pages, rewrite):
    root = etree.fromstring(rewrite(own_pages["page-2019.xml"], "Fr[je|é]ttir", model='"a"'))
    assert root.xpath("//*[@type='processingStep'][@value='hf-ocrpost']//*[@type='model']/@value") == ['"a"']


@pytest.mark.parametrize(("comments", "kept"), [("", ""), ("<Comments/>", ""), ("<Comments>old</Comments>", "old; ")])
def test_the_step_is_a_comment_before_2018(rewrite, comments, kept):
    result = rewrite(page(element("TextRegion", "a"), f"<Metadata><LastChange/>{comments}</Metadata>"), "[a|b]")
    (comment,) = etree.fromstring(result).iter("Comments")
    assert comment.text.startswith(f"{kept}OCR post-correction: hf-ocrpost")
