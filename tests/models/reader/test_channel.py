import random
from types import SimpleNamespace

import numpy as np
import pytest

from hf_ocrpost import Corrector
from hf_ocrpost.models.reader.causal import Pieces
from hf_ocrpost.models.reader.channel import IMPOSSIBLE, Workspace, match_pieces, misreading_cost, order_logits
from hf_ocrpost.models.reader.costs import CostModel
from hf_ocrpost.models.tagger.candidates.ranking import describe_first_pass
from hf_ocrpost.text.passages import Passage

WORDS = "the modern house horse in of corn born them then rain a and he hose from burn"


@pytest.fixture(scope="module")
def proposer():
    return Corrector.from_pretrained("english").system.proposer


def build_channels(proposer, ocr, fixed=()):
    lattice = proposer.first.decode([Passage.from_lines(ocr.split("\n"))], map, unrelated_lines=False)
    costs, is_fixed = CostModel(proposer.first.tables.word_trie, proposer.misreadings), np.isin(np.arange(99), fixed)
    return costs.build_channels(describe_first_pass(proposer.first, *lattice), -1, len(ocr), is_fixed)


def cost(proposer, ocr, text, fixed=()):
    symbols = proposer.first.tables.alphabet.encode(" " + text)
    return misreading_cost(build_channels(proposer, ocr, fixed)[0], 0, len(ocr) + 1, symbols, Workspace.allocate())


def test_a_likely_misreading_costs_less_than_an_unlikely_one(proposer):
    assert cost(proposer, "modern", "modern") == 0
    assert 0 < cost(proposer, "modem", "modern") < cost(proposer, "modem", "modest")
    assert cost(proposer, "tbe", "the") < cost(proposer, "tbe", "tie")


def test_a_line_end_is_a_space_or_lies_within_a_word(proposer):
    assert cost(proposer, "the\nhouse", "the house") == cost(proposer, "hou-\nse", "house") == 0
    assert 0 < cost(proposer, "hou\nse", "house") < cost(proposer, "hou se", "house")
    assert cost(proposer, "ho\nse", "house") > cost(proposer, "hou\nse", "house")


@pytest.mark.parametrize("text", ["in 1856", "in 185", "in 18500", "in 18.50", "in l850"])
def test_nothing_changes_where_the_text_is_fixed(proposer, text):
    assert cost(proposer, "in 1850", text) < IMPOSSIBLE / 2 < cost(proposer, "in 1850", text, range(3, 7))


@pytest.mark.parametrize("seed", range(12))
def test_the_search_finds_the_piece_that_trying_all_of_them_does(proposer, seed):
    chance, alphabet, work = random.Random(seed), proposer.first.tables.alphabet, Workspace.allocate()
    texts = sorted({gap + word[:size] for word in WORDS.split() for size in range(1, 7) for gap in ("", " ")})
    pieces = Pieces(SimpleNamespace(spellings=dict(enumerate(texts)), encode=lambda _: (-1,)), alphabet)
    ocr = "".join(chance.choice("mnbo") if chance.random() < 0.3 else each for each in chance.choice(WORDS.split()))
    channel, head = build_channels(proposer, ocr)[1], chance.choice(["", " " + ocr[0]])
    logits, ordered = np.array([chance.uniform(-12, 0) for _ in texts], np.float32), np.empty(len(texts), np.int32)
    credits = np.array([-IMPOSSIBLE, *(2.0 * end for end in range(len(ocr) + 1))], np.float32)

    order_logits(logits, pieces.first_tokens, ordered)
    match_pieces(channel, 0, credits, alphabet.encode(head), pieces.trie, ordered, -50.0, work)
    piece, end, priority, _ = work.matches[0]

    best = max(
        (logits[row] + credits[end] - misreading_cost(channel, 0, end, alphabet.encode(head + text), work), row, end)
        for row, text in enumerate(texts)
        for end in range(1, len(credits))
        if (head + text).startswith(" ")
    )
    assert (priority, piece, end) == pytest.approx(best, abs=0.01)
