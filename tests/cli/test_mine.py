import json

import pytest

from hf_ocrpost import ConfusionTable, load_pairs

pytest.importorskip("gensim")

TRUTH = ["Þessi maður kom heim"] * 40
OCR = ["Þessi maður kom heim"] * 30 + ["Pessi maður kom heim"] * 6 + ['Þessi ma"ur kom heim'] * 4
MINED = {"pessi": "þessi", 'ma"ur': "maður"}


@pytest.fixture
def mine(cli, put):
    lexicon = put("words.txt", "þessi\nmaður\nkom\nheim\n")
    return lambda *arguments: cli("mine", *arguments, "--lexicon", lexicon)


def pairs_in(path):
    pairs = load_pairs(path)
    return dict(zip(pairs["ocr"], pairs["truth"], strict=True))


def test_the_pairs_and_the_table_can_be_read_back_and_are_checked(mine, put):
    put("gt/ocr/page.txt", "\n".join(OCR))
    put("gt/gt/page.txt", "\n".join(TRUTH))

    done = mine("gt/ocr/page.txt", "-o", "pairs.tsv", "--table", "table.tsv", "--check", "gt")

    assert (done.status, done.stdout) == (0, b"") and "100.0% (2 of 2 checked)" in done.stderr
    assert pairs_in("pairs.tsv") == MINED
    assert {(row.ocr, row.truth): row.count for row in ConfusionTable.load("table.tsv")} == {
        ("P", "Þ"): 6,
        ('"', "ð"): 4,
    }


@pytest.mark.parametrize("source", ["gt", "lines.jsonl", "icdar.txt"])
def test_of_pairs_only_the_ocr_is_read(mine, put, source):
    decoy = [line.replace("heim", "hcim") for line in OCR[:5]] + TRUTH[5:]
    put("gt/ocr/page.txt", "\n".join(OCR))
    put("gt/gt/page.txt", "\n".join(decoy))
    put("lines.jsonl", "\n".join(json.dumps({"gt": gt, "ocr": ocr}) for gt, ocr in zip(decoy, OCR, strict=True)))
    put("icdar.txt", "[OCR_toInput] {0}\n[OCR_aligned] {0}\n[ GS_aligned] {1}\n".format(*map(" ".join, (OCR, decoy))))

    assert pairs_in(put("pairs.tsv", mine(source).stdout)) == MINED


def test_mistakes_get_one_line(cli, mine, put):
    put("page.txt", "kom heim")
    put("lines.csv", "id,reading\n1,kom heim\n")

    assert "needs --lexicon" in cli("mine", "page.txt").refusal
    assert "in both the input and the output" in mine("page.txt", "-o", "words.txt").refusal
    assert "give more OCR" in mine("page.txt").refusal
    assert "--ocr-column" in mine("lines.csv").refusal
