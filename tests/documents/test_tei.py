import pytest

from hf_ocrpost import InputError, load_pairs, load_text
from hf_ocrpost.documents.document import ReadOptions
from hf_ocrpost.documents.registry import is_correctable, open_document, read_document


@pytest.fixture
def tei(tmp_path):
    def write(body, name="book.xml"):
        header = "<teiHeader><title>Not printed</title></teiHeader>"
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_text(f'<TEI xmlns="http://www.tei-c.org/ns/1.0">{header}{body}</TEI>', encoding="utf-8")
        return path

    return write


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("<head>One</head><p>A <hi>b</hi>ig\n   cat<!-- no --> &amp; I</p>", "One|A big cat & I"),
        ('<p>a ca-<lb break="no"/>t<lb/>\n a do\n <lb break="no"/>\n g</p>', "a ca-|t|a dog"),
        ("<p><choice><reg>s</reg><orig>ſ</orig></choice>o <app><rdg>x</rdg><lem>y</lem></app></p>", "ſo y"),
        ('<p>a<note>foot</note> b<note type="editorial">no</note><pb/>c<del>no</del></p>', "a b|foot|c"),
        ("<row><cell>1</cell><cell>2</cell></row><group><text><l>verse</l></text></group>", "1 2|verse"),
    ],
)
def test_what_was_printed_is_read(tei, body, expected):
    assert read_document(tei(f"<text>{body}</text>")).splitlines() == expected.split("|")


def test_it_is_clean_text_and_ground_truth(tei, tmp_path):
    truth = tei("<sourceDoc><surface><line>the cat sat</line><line>on the mat</line></surface></sourceDoc>", "gt/1.xml")
    (tmp_path / "ocr").mkdir()
    (tmp_path / "ocr/1.txt").write_text("tbe cat sat\non the rnat\n")

    pairs = load_pairs(ocr=tmp_path / "ocr", truth=truth.parent)

    assert pairs["truth"][:] == load_text(truth.parent)["text"][:] == ["the cat sat", "on the mat"]


def test_it_is_not_corrected(tei):
    path = tei("<text><p>tbe</p></text>")

    assert not is_correctable(path, None)
    with pytest.raises(InputError, match="is TEI, which is read only"):
        open_document(path, ReadOptions())
