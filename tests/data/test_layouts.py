import pytest

from hf_ocrpost.data.clean import load_text
from hf_ocrpost.data.pairs import load_pairs
from hf_ocrpost.documents.layout.parsing import MAX_BYTES
from hf_ocrpost.errors import InputError

OCR = ["pessi rnaður kom", "til Reykjavikur í gær"]
TRUTH = ["þessi maður kom", "til Reykjavíkur í gær"]


def saved_as(kind, lines):
    document, line = {
        "alto": ("<alto>{}</alto>", '<TextLine><String CONTENT="{}"/></TextLine>'),
        "page": (
            "<PcGts><Page><TextRegion>{}</TextRegion></Page></PcGts>",
            "<TextLine><TextEquiv><Unicode>{}</Unicode></TextEquiv></TextLine>",
        ),
        "hocr": ("<div class=ocr_page>{}</div>", "<span class=ocr_line>{}</span><br>"),
        "text": ("{}", "{}\n"),
    }[kind]
    return document.format("".join(map(line.format, lines)))


@pytest.mark.parametrize(("ocr", "truth"), [("alto", "text"), ("text", "page"), ("hocr", "alto"), ("page", "hocr")])
def test_either_side_may_be_a_layout_whatever_its_name(write, ocr, truth):
    pairs = load_pairs(ocr=write("a.txt", saved_as(ocr, OCR)), truth=write("b.xml", saved_as(truth, TRUTH)))
    assert (pairs["ocr"], pairs["truth"]) == (OCR, TRUTH)


def test_folders_pair_across_suffixes_and_leave_mets_out(write, tmp_path, caplog):
    write("ocr/1.xml", saved_as("alto", OCR))
    write("gt/1.txt", saved_as("text", TRUTH))
    write("ocr/2.hocr.html", saved_as("hocr", OCR))
    write("gt/2.gt.page.xml", saved_as("page", TRUTH))
    for side in ("ocr", "gt"):
        write(f"{side}/mets.xml", '<?xml version="1.0"?><mets/>')
    assert load_pairs(tmp_path).to_dict() == {"ocr": OCR * 2, "truth": TRUTH * 2, "document": ["1", "1", "2", "2"]}
    assert "METS" in caplog.text


def test_the_encoding_option_serves_the_text_side_only(write):
    ocr, truth = write("a", saved_as("alto", OCR)), write("b", saved_as("text", TRUTH).encode("cp1252"))
    pairs = load_pairs(ocr=ocr, truth=truth, encoding="cp1252")
    assert (pairs["ocr"], pairs["truth"]) == (OCR, TRUTH)


def test_clean_text_may_be_layouts_and_comes_out_composed(write, tmp_path):
    write("1.xml", saved_as("page", ["til Reykjavi\u0301kur"]))
    write("2.html", saved_as("hocr", TRUTH))
    assert load_text(tmp_path)["text"] == ["til Reykjavíkur", *TRUTH]


def test_a_layout_alone_is_not_pairs(write):
    with pytest.raises(InputError, match=r"one side of a pair.*--ocr and --truth"):
        load_pairs(write("a.xml", saved_as("alto", OCR)))


def test_a_layout_past_the_size_limit_is_refused(write):
    path = write("a.xml", "<PcGts>")
    with path.open("ab") as file:
        file.truncate(2 * MAX_BYTES)
    with pytest.raises(InputError, match="at most 64 MB"):
        load_text(path)


def test_real_ocr_in_alto_pairs_with_its_truth_in_page(shared_data):
    samples = shared_data / "formats"
    pairs = load_pairs(
        ocr=samples / "alto/v3-tesseract-finnish.xml", truth=samples / "page/2010-region-only-finnish.xml"
    )
    assert len(pairs) > 200
