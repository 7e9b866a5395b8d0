"""The metrics agree with the libraries that define them."""

import jiwer
import pytest
import sacrebleu
from hypothesis import example, given
from hypothesis import strategies as st
from nltk.translate.bleu_score import corpus_bleu
from nltk.translate.chrf_score import corpus_chrf

from hf_ocrpost.metrics.chrf_bleu import bleu, chrf
from hf_ocrpost.metrics.error_rates import cer, count_errors, split_characters, split_words, wer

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


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(corpora)
def test_the_papers_chrf_and_bleu_are_nltks(corpus):
    predictions, references = corpus
    nltk_bleu = corpus_bleu([[reference] for reference in references], predictions)
    assert chrf(*corpus, variant="paper") == pytest.approx(100 * corpus_chrf(references, predictions), abs=1e-9)
    assert bleu(*corpus, variant="paper") == pytest.approx(100 * nltk_bleu, abs=1e-9)
