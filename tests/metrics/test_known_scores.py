"""Scores of the Icelandic test sets and of the authors' outputs, computed with jiwer, sacreBLEU and NLTK."""

import pytest

from hf_ocrpost.metrics.scores import score

# Test set, published output, then in %: CER, WER, chrF, BLEU, NLTK's chrF, NLTK's character BLEU.
KNOWN = [
    ("test-old", None, 1.393, 6.505, 96.33, 88.37, 94.79, 97.20),
    ("test-old", "wordpiece", 1.027, 4.958, 98.49, 93.97, 96.84, 98.45),
    ("test-old", "byt5", 1.246, 2.923, 98.37, 95.41, 96.73, 98.29),
    ("test-modern", None, 1.175, 5.532, 96.99, 89.58, 95.27, 97.73),
    ("test-modern", "wordpiece", 1.058, 4.540, 98.58, 93.39, 96.83, 98.45),
]


@pytest.fixture
def read(shared_data):
    def lines(pattern):
        (path,) = (shared_data / "icelandic").glob(pattern)
        return path.read_text(encoding="utf-8").removesuffix("\n").split("\n")

    return lines


@pytest.mark.parametrize("row", KNOWN, ids=lambda row: f"{row[0]}-{row[1] or 'ocr'}")
def test_reproduces_the_known_scores(read, row):
    test_set, system, *known = row
    predictions = read(f"published/{test_set}.{system}.txt" if system else f"{test_set}/original/*")
    references = read(f"{test_set}/corrected/*")

    standard = score(predictions=predictions, references=references).corrected
    paper = score(predictions=predictions, references=references, variant="paper").corrected

    assert [round(100 * rate, 3) for rate in (standard.cer, standard.wer)] == known[:2]
    assert [round(value, 2) for value in (standard.chrf, standard.bleu, paper.chrf, paper.bleu)] == known[2:]


def test_the_paper_variant_gives_the_papers_figures_for_model_1(read):
    scores = score(
        predictions=read("published/test-old.wordpiece.txt"),
        references=read("test-old/corrected/*"),
        ocr=read("test-old/original/*"),
        variant="paper",
    )

    figures = scores.ocr.wer, scores.corrected.wer, scores.wer_reduction, scores.cer_reduction
    assert [round(100 * figure, 2) for figure in figures] == [6.49, 4.95, 23.79, 26.29]
