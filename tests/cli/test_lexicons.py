import json

import pytest

CLEAN = "Vanha sanomalehti on pöydällä.\n" * 20


@pytest.fixture(autouse=True)
def files(put):
    put("clean.txt", CLEAN)
    put("ocr/page.txt", "Wanha sanomalehtl\n\non pöydällä.\n")


def test_training_and_scoring_with_no_corrected_text(cli):
    lexicon = ["--lexicon", "clean.txt", "--lexicon-variants", "w=v"]
    trained = cli("train", "--method", "spelling", "--clean", "clean.txt", *lexicon, "-o", "model")
    done = cli("evaluate", "--ocr", "ocr", "--model", "model", "--threshold", "0", "--json", *lexicon)

    assert (trained.status, trained.stdout) == (0, b"") and "no corrected text" in trained.stderr
    recognized = json.loads(done.stdout)["recognized"]
    assert (recognized["ocr"]["share"], recognized["corrected"]["share"]) == (0.75, 1)


def test_the_ocr_alone_has_one_share(cli):
    assert cli("evaluate", "--ocr", "ocr", "--lexicon", "clean.txt").stdout.startswith(
        b"recognized words: 50.00% of 4\n"
    )


def test_with_no_truth_the_lines_need_not_match(cli, put):
    put("fixed.txt", "Vanha sanomalehti on pöydällä.\n")
    printed = cli("evaluate", "--ocr", "ocr", "--predictions", "fixed.txt", "--lexicon", "clean.txt").stdout

    assert printed.startswith(b"recognized words: 50.00% of 4 before; 100.00% of 4 after\n")


def test_with_the_truth_a_lexicon_and_aligned_rates_add_lines(cli, pairs_folder):
    truth = pairs_folder / "corrected"
    printed = cli("evaluate", pairs_folder, "--predictions", truth, "--aligned", "--lexicon", truth).stdout.decode()

    assert "; 100.00% of 80 after" in printed and "; CER 0.00%, WER 0.00% after" in printed


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("evaluate --ocr ocr", "--ocr with --truth"),
        ("evaluate --ocr ocr --lexicon clean.txt --html report.html", "--html needs --truth"),
        ("evaluate --ocr ocr --lexicon clean.txt --variant paper", "--variant needs --truth"),
        ("evaluate ocr --lexicon clean.txt", "name the text with --ocr"),
        ("evaluate --ocr ocr --lexicon clean.txt --lexicon-variants w/v", "try w=v"),
        ("train --method spelling --lexicon-variants w=v -o model", "needs --lexicon"),
        ("train --method rules --clean clean.txt -o model", "expected PAIRS"),
    ],
)
def test_mistakes_get_one_line(cli, arguments, complaint):
    assert complaint in cli(*arguments.split()).refusal
