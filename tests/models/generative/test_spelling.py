import pytest
import torch
from transformers import AutoTokenizer

from hf_ocrpost.models.generative.spelling import SpellingPrior, merge_edits_by_word
from hf_ocrpost.text.edits import Edit


@pytest.fixture(scope="module")
def tokenizer(tiny_bart):
    tokenizer = AutoTokenizer.from_pretrained(tiny_bart)
    tokenizer.add_tokens(["same", "grave", "gravo"])
    return tokenizer


@pytest.mark.parametrize(
    ("weight", "scores", "chosen"),
    [
        (0.01, {"same": -1, "grave": -2, "gravo": -6}, "same"),
        (1.5, {"same": -1, "grave": -2, "gravo": -6}, "grave"),
        (1.5, {"same": -1, "grave": -2, "gravo": -3}, "gravo"),
        (1.5, {"</s>": -0.1, "gravo": -5}, "gravo"),
    ],
)
def test_a_likely_token_loses_to_one_that_is_closer_to_the_ocr(tokenizer, weight, scores, chosen):
    to_id = tokenizer.convert_tokens_to_ids
    log_probabilities = torch.full((len(tokenizer),), -30.0)
    for token, score in scores.items():
        log_probabilities[to_id(token)] = score

    choice = SpellingPrior(tokenizer, weight).choose("gravo", [], to_id("gravo"), log_probabilities)

    assert choice == to_id(chosen)


@pytest.mark.parametrize(
    ("scores", "chosen"),
    [({"same": -1, "grave": -2, "gravo": -3}, "grave"), ({"<pad>": -0.1, "gravo": -5}, "gravo")],
)
def test_one_character_may_be_free_and_any_end_token_pays_for_the_rest_of_the_line(tokenizer, scores, chosen):
    to_id = tokenizer.convert_tokens_to_ids
    log_probabilities = torch.full((len(tokenizer),), -30.0)
    log_probabilities[to_id(list(scores))] = torch.tensor(list(scores.values()), dtype=torch.float)
    prior = SpellingPrior(tokenizer, 2.5, free=1, ends=[to_id("<pad>")])

    assert prior.choose("gravo", [], to_id("gravo"), log_probabilities) == to_id(chosen)


def test_changes_to_one_word_are_made_together_or_not_at_all():
    edits = [Edit(0, 1, "c", "e"), Edit(3, 4, "c", "e"), Edit(6, 7, "b", "h")]

    assert merge_edits_by_word("clsc tbe", edits) == [Edit(0, 4, "clsc", "else"), edits[2]]
