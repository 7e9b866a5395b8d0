"""Pairing two file groups by page."""

import json

import pytest
from mets_samples import OCR_PAGES, PAGE_TYPE, TRUE_PAGES, mets_xml, page_xml, write_workspace

from hf_ocrpost import InputError, load_pairs


def rows(ocr, truth):
    pairs = load_pairs(ocr=ocr, truth=truth)
    return list(zip(pairs["document"], pairs["ocr"], pairs["truth"], strict=True))


@pytest.fixture
def crossed(put):
    """The files' names suggest the wrong partners, and the groups are not named like their folders."""
    for name, text in {"ocr/1": "pessi", "ocr/2": "rnaður", "ocr/3": "heirn", "gt/1": "maður", "gt/2": "þessi"}.items():
        put(f"{name}.xml", page_xml([text]))
    put("gt/2.txt", "þessi, as plain text")
    put("gt/3.txt", "not in the METS")
    ocr = [(n, f"o{n}", f"ocr/{n}.xml", PAGE_TYPE) for n in (1, 2, 3)]
    truth = [(1, "t", "gt/2.txt", "text/plain"), (1, "t1", "gt/2.xml", PAGE_TYPE), (2, "t2", "gt/1.xml", PAGE_TYPE)]
    return put("mets.xml", mets_xml({"FULLTEXT": ocr, "TRUTH": truth})).parent


@pytest.mark.parametrize(("ocr", "truth"), [("FULLTEXT", "TRUTH"), ("ocr", "gt")], ids=["groups", "folders"])
def test_pages_decide_and_not_names(crossed, caplog, ocr, truth):
    assert rows(crossed / ocr, crossed / truth) == [("1", "pessi", "þessi"), ("2", "rnaður", "maður")]
    assert "partner on their page (1)" in caplog.text and "3.xml" in caplog.text


def test_a_folder_of_pairs_follows_its_mets_and_tells_what_that_leaves_out(crossed, caplog):
    assert list(load_pairs(crossed)["truth"]) == ["þessi", "maður"] and "3.txt" in caplog.text


def test_folders_pair_by_name_beside_a_mets_that_is_damaged_or_lacks_them(crossed, put, caplog):
    put("gt/1.xml", page_xml(["þessi"]))
    put("gt/2.xml", page_xml(["maður"]))
    put("gt/3.txt", "heim")
    for content in ("<mets><fileSec>", mets_xml({"IMG": [(1, "f", "1.tif", "image/tiff")]})):
        (crossed / "mets.xml").write_text(content, encoding="utf-8")
        assert rows(crossed / "ocr", crossed / "gt")[0] == ("1", "pessi", "þessi")

    assert caplog.text.count("not used to pair pages") == 1


def test_groups_without_a_common_page_are_refused(put, tmp_path):
    files = {side: [(page, side, put(f"{side}.txt", "a").name, "text/plain")] for page, side in enumerate("AB")}
    put("mets.xml", mets_xml(files))

    with pytest.raises(InputError, match="gives no page one file in both"):
        rows(tmp_path / "A", tmp_path / "B")


def test_a_corrected_group_is_scored_and_two_groups_are_trained_on(cli, tmp_path):
    write_workspace(tmp_path / "ws", {"OCR": OCR_PAGES * 3, "GT": TRUE_PAGES * 3})
    sides = "--ocr", "ws/OCR", "--truth", "ws/GT"

    assert "groups of text (OCR, GT) as --ocr ws/GROUP" in cli("evaluate", "ws/mets.xml").refusal
    assert "leave out --split" in cli("evaluate", *sides, "--split", "test").refusal
    assert cli("train", *sides, "--method", "rules", "-o", "rules").status == 0
    assert "þaðan" in cli("correct", "--model", "rules", stdin=OCR_PAGES[1][0].encode()).stdout.decode()
    cli("correct", "ws/mets.xml", "-I", "OCR", "--model", "icelandic")
    scores = json.loads(cli("evaluate", *sides, "--predictions", "ws/OCR-D-COR", "--json").stdout)
    assert scores["ocr"]["cer"] > scores["corrected"]["cer"] == 0
