"""The metrics agree with the libraries that define them."""

import random

import jiwer
import pytest
import sacrebleu
from hypothesis import example, given
from hypothesis import strategies as st
from nltk.translate.bleu_score import corpus_bleu
from nltk.translate.chrf_score import corpus_chrf

from hf_ocrpost.metrics import chrf_bleu
from hf_ocrpost.metrics.chrf_bleu import bleu, chrf
from hf_ocrpost.metrics.error_rates import cer, count_errors, split_characters, split_words, wer
from hf_ocrpost.metrics.ngrams import count_ngrams

fragments = st.lists(st.sampled_from([*"aaþí1.,-#𝔄\t\u00a0", " ", " ", "og ", "að ", "maður "]), max_size=8).map(
    "".join
)
# As in OCR, the two sides share a start, a middle and an end.
similar_lines = st.tuples(*[fragments] * 6).map(
    lambda part: (
        (part[0] + part[1] + part[2] + part[5]).strip(),
        (part[0] + part[3] + part[2] + part[4] + part[5]).strip(),
    )
)
lines = similar_lines | st.tuples(fragments.map(str.strip), fragments.map(str.strip))
corpora = st.lists(lines, min_size=1, max_size=5).map(lambda pairs: [list(side) for side in zip(*pairs, strict=True)])


@given(corpora)
@example([["two words"], [""]])
@example([[""], [""]])
def test_error_rates_are_jiwers(corpus):
    predictions, references = corpus
    assert cer(predictions, references) == pytest.approx(jiwer.cer(references, predictions))
    assert wer(predictions, references) == pytest.approx(jiwer.wer(references, predictions))


@given(corpora)
def test_errors_of_each_line_are_jiwers(corpus):
    for units, process in ((split_characters, jiwer.process_characters), (split_words, jiwer.process_words)):
        outputs = [process(reference, prediction) for prediction, reference in zip(*corpus, strict=True)]
        ours = count_errors(*corpus, units, "standard").per_line
        assert ours.tolist() == [out.substitutions + out.deletions + out.insertions for out in outputs]


@given(corpora)
@example([["aaaaaaaa", "abcdefg", ""], ["aaaaaaa", "ab", "x"]])
def test_chrf_and_bleu_are_sacrebleus(corpus):
    predictions, references = corpus
    assert chrf(*corpus) == pytest.approx(sacrebleu.corpus_chrf(predictions, [references]).score)
    assert bleu(*corpus) == pytest.approx(sacrebleu.corpus_bleu(predictions, [references]).score)


marks = [*"aé19.,-$'\t\n\u00a0", " ", " ", "&amp;", "<skipped>"]
marked_lines = st.lists(st.sampled_from(marks), max_size=20).map(lambda parts: f"a b c {''.join(parts)} d")


@given(marked_lines, marked_lines)
def test_bleu_tokenizes_marks_and_numbers_as_sacrebleu_does(prediction, reference):
    assert bleu([prediction], [reference]) == pytest.approx(sacrebleu.corpus_bleu([prediction], [[reference]]).score)


def test_several_batches_in_a_large_alphabet_are_scored_as_sacrebleu_does(monkeypatch):
    monkeypatch.setattr(chrf_bleu, "_BATCH_CHARACTERS", 5000)
    rng = random.Random(0)
    alphabet = [chr(0x4E00 + index) for index in range(2047)]
    references = [" ".join(alphabet[start : start + 23]) for start in range(0, 2047, 23)] * 2
    predictions = ["".join(rng.choice(alphabet) if rng.random() < 0.05 else c for c in line) for line in references]

    assert chrf(predictions, references) == pytest.approx(sacrebleu.corpus_chrf(predictions, [references]).score)
    assert bleu(predictions, references) == pytest.approx(sacrebleu.corpus_bleu(predictions, [references]).score)


def test_lines_share_no_ngrams_with_the_references_of_other_lines():
    # With words numbered up to 65,535, a 4-gram alone fills a key of 64 bits.
    first, second = [1, 2, 3, 65_535], [5, 6, 7, 8]

    counts = count_ngrams([(first, second), (second, first), (first + first, first)], 4)

    assert counts.matched.tolist() == [[0, 0, 0, 0], [0, 0, 0, 0], [4, 3, 2, 1]]


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(corpora)
def test_the_papers_chrf_and_bleu_are_nltks(corpus):
    predictions, references = corpus
    nltk_bleu = corpus_bleu([[reference] for reference in references], predictions)
    assert chrf(*corpus, variant="paper") == pytest.approx(100 * corpus_chrf(references, predictions), abs=1e-9)
    assert bleu(*corpus, variant="paper") == pytest.approx(100 * nltk_bleu, abs=1e-9)
