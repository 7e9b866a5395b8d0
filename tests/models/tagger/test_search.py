from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost import Corrector
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.models.tagger.alphabet import GAP, IGNORED, Alphabet, Labels, label_edits
from hf_ocrpost.models.tagger.language_model import (
    ORDER,
    NgramTrie,
    adapt_mixture,
    build_ngram_trie,
    link_tries,
    reset_state,
    score_span,
    source_probabilities,
    to_running_text,
)
from hf_ocrpost.models.tagger.search import Lattice, compute_posteriors
from hf_ocrpost.models.tagger.tables import ScoringOptions
from hf_ocrpost.models.tagger.word_counts import EMPTY_WORD_COUNTS
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.word_hashes import WordHasher

TEXT = "þessi maður kom heim í gær og það var gott veður, en barnið fór þaðan um morguninn. "
OTHER_TEXT = "the quick brown fox jumps over the lazy dog and runs-on. "
ALPHABET = Alphabet("").extended_with([TEXT, OTHER_TEXT])
UNIFORM = np.ones((1, ORDER))


def build_trie(text, max_nodes=10**6):
    return build_ngram_trie(to_running_text(ALPHABET.encode(text), ALPHABET), max_nodes)


def build_model(*tries):
    roots = np.cumsum([0, *(len(trie.symbols) for trie in tries[:-1])])
    return link_tries(NgramTrie(*map(np.concatenate, zip(*tries, strict=True))), roots, ALPHABET)


def log_probability(model, text):
    states = np.empty((1, 2), np.int32)
    reset_state(model, states, 0)
    return score_span(model, UNIFORM, states, ALPHABET.encode(text), 0, len(text))


@pytest.mark.parametrize("max_nodes", [10**6, 150])
@pytest.mark.parametrize("context", ["", "þessi mað", "kom heim í gær og þ", "zzz"])
def test_probabilities_sum_to_one_pruned_or_not(max_nodes, context):
    trie = build_trie(TEXT * 3 + TEXT[::-1], max_nodes)
    model = build_model(trie)

    following = [
        source_probabilities(model, np.append(ALPHABET.encode(context), symbol))[0][-1, 0]
        for symbol in range(len(ALPHABET))
    ]

    assert len(trie.symbols) <= max_nodes
    assert sum(following) == pytest.approx(1, abs=0.08)


def test_lines_are_read_as_running_text():
    model = build_model(build_trie(TEXT * 3))
    whole = log_probability(model, "þessi maður kom ")

    assert log_probability(model, "þessi mað-\nur\nkom\n") == pytest.approx(whole)
    assert log_probability(model, "þessi mað-ur kom ") < whole - 3


def test_interpolation_weights_adapt_to_the_source_that_fits():
    model = build_model(build_trie(TEXT * 3), build_trie(OTHER_TEXT * 3))

    icelandic, english = (
        adapt_mixture(model, np.ones((2, ORDER)), ALPHABET.encode(text * 9), ALPHABET)[:, 0]
        for text in (TEXT, OTHER_TEXT)
    )

    assert icelandic[0] > 3 * icelandic[1] and english[1] > 3 * english[0]


LABELS = Labels([(1, "þ"), (2, "m"), (1, ""), (0, " "), (1, "í"), (3, "ð-")])
NOISY = "pessi rnaður kom heim i gær og pað var gott veð\nur"
CANDIDATES = st.lists(st.tuples(st.integers(0, 44), st.integers(2, 7), st.floats(-2, 2)), min_size=1, max_size=3)


@given(CANDIDATES)
def test_posteriors_match_an_exhaustive_search(candidates):
    model, weight = build_model(build_trie(TEXT * 3)), 0.1
    candidates = sorted(candidates)
    positions, labels, scores = map(np.array, zip(*candidates, strict=True))
    lattice = Lattice(
        ALPHABET.stream([[NOISY]]).ids, positions, labels, scores, LABELS.sizes, LABELS.encode_texts(ALPHABET)
    )

    expected, total = np.zeros(len(candidates)), 0.0
    for chosen in map(np.array, product([False, True], repeat=len(candidates))):
        starts, ends = positions[chosen], positions[chosen] + LABELS.spans[labels[chosen]]
        if all(starts[1:] >= ends[:-1]):
            edits = [
                Edit(start, start + LABELS.sizes[label], NOISY[start:][: LABELS.sizes[label]], LABELS.texts[label])
                for start, label in zip(starts, labels[chosen], strict=True)
            ]
            odds = np.exp(scores[chosen].sum() + weight * log_probability(model, apply_edits(NOISY, edits) + "\n"))
            expected, total = expected + odds * chosen, total + odds

    assert compute_posteriors(lattice, model, UNIFORM, weight) == pytest.approx(expected / total, abs=2e-3)


def test_the_search_survives_a_line_with_candidates_everywhere():
    ids = ALPHABET.stream([["a" * 5000]]).ids
    positions, labels = np.repeat(np.arange(4990), 6), np.tile(np.arange(2, 8), 4990)
    lattice = Lattice(ids, positions, labels, np.zeros(len(labels)), LABELS.sizes, LABELS.encode_texts(ALPHABET))

    found = compute_posteriors(lattice, build_model(build_trie(TEXT * 3)), UNIFORM, 0.01)

    assert found[-600:].sum() > 1 and np.bincount(positions, found).max() <= 1 + 1e-9


@given(st.text("ab ", max_size=12), st.text("ab ", max_size=12))
def test_labelled_edits_turn_the_ocr_into_the_ground_truth(ocr, truth):
    steps = list(label_edits(ocr, truth))
    edits = [Edit(start, start + size, ocr[start : start + size], after) for start, (size, after) in steps]

    assert apply_edits(ocr, edits) == truth
    assert len({start for start, _ in steps}) == len(steps)


def test_labels_line_up_with_the_stream():
    passages = [[("pessi", "þessi"), ("rnaður", "maður")], [("i", "í")]]
    stream, targets = ALPHABET.stream([ocr for ocr, _ in each] for each in passages), LABELS.encode(passages)

    assert [(stream.text[i], LABELS.texts[targets[i]]) for i in np.flatnonzero(targets > 0)] == [
        ("p", "þ"),
        ("r", "m"),
        ("i", "í"),
    ]
    assert set(targets[stream.ids == GAP]) == {IGNORED}


def test_words_are_counted_across_line_ends_and_case():
    word_counts = EMPTY_WORD_COUNTS.extended_with(["Maður mað-\nur kom"]).extended_with(["maður"])

    words = WordHasher("").around(np.zeros((2, 4), int), ["MAÐUR", "maður kom", "kona", "12"])

    assert word_counts.min_counts(words).tolist() == [3, 1, 0, -1]


def test_tagger_scores_do_not_depend_on_chunking_or_other_passages(tiny_model, make_pairs):
    model, _ = load_model(tiny_model)
    lines = make_pairs(80)["ocr"][:]
    alone, after_another = (model.alphabet.stream(passages) for passages in ([lines], [lines[:7], lines]))

    keeps, shifted = (
        model.score_edits(stream.ids, map, ScoringOptions()).log_keeps for stream in (alone, after_another)
    )

    is_text = alone.ids != GAP
    assert shifted[after_another.line_starts[7] :][is_text] == pytest.approx(keeps[is_text], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["tiny_model", "tiny_channel"])
def test_one_core_and_several_give_the_same_edits(request, model, make_pairs):
    corrector, text = Corrector.from_pretrained(request.getfixturevalue(model)), "\n".join(make_pairs(3000)["ocr"])
    threads, texts = torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            texts.append(corrector.correct(text).text)
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(threads)

    assert texts[0] == texts[1] != text
