import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost import InputError
from hf_ocrpost.models import causal
from hf_ocrpost.models.causal import CausalScorer

CPU = torch.device("cpu")
SEQUENCES = st.lists(st.integers(1, 3), max_size=7).map(lambda tokens: [0, *tokens])


def load(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(causal, "has_bf16", lambda _: False)
        return CausalScorer.load(folder, CPU)


def score_alone(scorer, tokens):
    with torch.inference_mode():
        logits = scorer._model(input_ids=torch.tensor([tokens])).logits[0, :-1]
    return logits.log_softmax(1)[range(len(tokens) - 1), tokens[1:]].sum().item()


def assert_differences_are_exact(scorer, groups):
    for group, scores in zip(groups, scorer.score(groups), strict=True):
        expected = np.array([score_alone(scorer, tokens) for tokens in group])
        assert scores - scores[0] == pytest.approx(expected - expected[0], abs=2e-3)


@pytest.fixture(scope="module")
def scorer(tiny_causal):
    return load(tiny_causal)


@given(groups=st.lists(st.lists(SEQUENCES, min_size=1, max_size=4), max_size=4))
def test_a_tree_gives_the_scores_of_its_sequences_read_alone(scorer, groups):
    assert scorer.reads_trees
    assert_differences_are_exact(scorer, groups)


@pytest.mark.parametrize(("kind", "reads_trees"), [("gpt2", True), ("bloom", False), ("mamba", False)])
def test_any_architecture_scores_exactly(save_causal, kind, reads_trees):
    scorer = load(save_causal(kind))

    assert scorer.reads_trees == reads_trees
    assert_differences_are_exact(
        scorer, [scorer.tokenize(["he was here", "he has", "he"]), scorer.tokenize(["a", "b"])]
    )


def test_a_shared_beginning_is_read_once(scorer):
    before, sizes = "a long beginning that all of them share ", []
    hook = scorer._model.get_input_embeddings().register_forward_hook(lambda _, ids, __: sizes.append(ids[0].numel()))

    scorer.score(
        [scorer.tokenize([before + "cat", before + "dog"]), scorer.tokenize([before + "cat a", before + "cat b"])]
    )

    hook.remove()
    assert len(sizes) == 1 and sizes[0] < len(before) + 10


def test_many_groups_are_split_among_several_trees(scorer):
    assert_differences_are_exact(scorer, [scorer.tokenize([f"{n} {'x' * 90}a", f"{n} {'x' * 90}b"]) for n in range(12)])


def test_text_longer_than_the_model_holds_loses_its_beginning(save_causal):
    scorer = load(save_causal("gpt2", n_positions=32))
    group = scorer.tokenize(["x" * 100 + " cat", "x" * 100 + " dog"])

    assert scorer.score([group])[0] == pytest.approx(scorer.score([[tokens[-32:] for tokens in group]])[0])


def test_the_text_of_a_special_token_is_text(scorer):
    assert scorer.tokenize(["<|endoftext|>"])[0].count(0) == 1


def test_a_model_that_is_not_causal_is_refused(save_causal, tiny_bart, tiny_channel):
    for folder in (save_causal("bert", intermediate_size=32), tiny_bart, tiny_channel):
        with pytest.raises(InputError, match="is not a causal language model"):
            load(folder)
