import re

import pytest

from hf_ocrpost import Reading
from hf_ocrpost.documents.layout.base import ProcessingStep
from hf_ocrpost.documents.layout.readings import extract_readings, find_text_lines, write_readings
from hf_ocrpost.documents.registry import read_layout


@pytest.mark.parametrize("change", [lambda old: old.replace("e", "c e"), lambda old: "wholly <new> & other"])
def test_real_pages_take_any_reading_and_stay_valid(real_pages, valid_against, change, caplog):
    documents = [read_layout(data, name=name) for name, data in real_pages.items() if not name.startswith("hocr")]
    for document in documents:
        old = {line.node: line.text for line in document.format.lines}
        texts = {node: " ".join(change(old.get(node, "was empty")).split()) for node in find_text_lines(document)}
        readings = {node: Reading(text, (0.25,) * len(text)) for node, text in texts.items()}

        data = write_readings(document, readings, ProcessingStep("recognition", "tiny"))

        written = [line for line in extract_readings(read_layout(data, name="new")) if line.confidence == 0.25]
        kept = re.findall(rf"{document.name} that keep their old words.*: (\d+)", caplog.text)
        assert len(written) == len(texts) - sum(map(int, kept)) and len(written) >= 0.8 * len(texts), document.name
        assert {line.text for line in written} <= set(texts.values()), document.name
        assert valid_against(data) >= valid_against(real_pages[document.name]), document.name
    assert len(documents) > 3


def test_hocr_gives_the_confidence_of_each_word():
    words = "".join(f"<span class='ocrx_word' title='x_wconf {sure}'>{word}</span> " for word, sure in ("a9", "b5"))
    page = f"<html><body><div class='ocr_page'><span class='ocr_line'>{words}</span></div></body></html>"

    assert extract_readings(read_layout(page.encode(), name="page")) == [Reading("a b", (0.09, 0.05, 0.05))]


def page_of(lines, region=""):
    markup = f"<PcGts><Metadata/><Page><TextRegion>{lines}{region}</TextRegion></Page></PcGts>"
    return read_layout(markup.encode(), name="page")


def test_a_region_follows_lines_that_had_no_text():
    page = page_of("<TextLine/><TextLine/>", "<TextEquiv><Unicode>0ne\ntw0</Unicode></TextEquiv>")
    readings = dict(zip(find_text_lines(page), [Reading("one"), Reading("two")], strict=True))

    assert b"<Unicode>one\ntwo</Unicode>" in write_readings(page, readings, ProcessingStep("recognition", "tiny"))


def test_an_unchanged_line_keeps_its_spaces():
    text = "Quoi\xa0?  Non"
    page = page_of(f"<TextLine><TextEquiv><Unicode>{text}</Unicode></TextEquiv></TextLine>")

    assert text.encode() in write_readings(
        page, {find_text_lines(page)[0]: Reading(text)}, ProcessingStep("voting", "none")
    )
