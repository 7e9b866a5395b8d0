import random

import pytest
import torch
from peft import LoraConfig, PromptTuningConfig, get_peft_model
from transformers import AutoModelForCausalLM

from hf_ocrpost.models.reader.causal import CausalModel
from hf_ocrpost.models.reader.tree import NO_NODE, TokenTree

NEO = {"attention_types": [[["global", "local"], 1]], "num_layers": 2, "num_heads": 2}
SMALL = {"intermediate_size": 32, "num_key_value_heads": 1, "head_dim": 16}


def score_plainly(model, tokens, limit=10**6):
    """The last token, by the model's own forward pass over as much of the rest as it can hold."""
    with torch.inference_mode():
        logits = model(input_ids=torch.tensor([tokens[:-1][-limit:]])).logits[0, -1]
    return logits.log_softmax(0)[tokens[-1]].item()


def assert_a_growing_tree_is_exact(causal, reference, *, length=40, limit=10**6, seed=0):
    """Several texts share the batches, and each round branches off from anywhere in the earlier ones."""
    chance, tree = random.Random(seed), TokenTree(causal.model, causal.shared_depth, 70)
    texts = [[0, *chance.choices(range(1, 200), k=size)] for size in (length, 1, length // 2)]
    paths = [(tokens, tree.extend(NO_NODE, tokens)) for tokens in texts]
    for _ in range(3):
        tree.score(nodes for _, nodes in paths)
        for tokens, nodes in chance.choices(paths, k=25):
            kept, added = chance.randint(1, len(nodes)), chance.choices(range(1, 4), k=chance.randint(1, 3))
            paths.append(([*tokens[:kept], *added], [*nodes[:kept], *tree.extend(nodes[kept - 1], added)]))
    tree.score(nodes for _, nodes in paths)

    expected = [score_plainly(reference, tokens, limit) for tokens, _ in paths[::3]]
    assert [tree.log_probabilities[nodes[-1]] for _, nodes in paths[::3]] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("kind", "shape", "is_shared"),
    [
        ("llama", SMALL, True),
        ("gpt2", {}, True),
        ("gptj", {"rotary_dim": 8}, True),
        ("mistral", SMALL | {"sliding_window": 12}, True),
        ("gemma2", SMALL | {"sliding_window": 12, "final_logit_softcapping": 2.0}, True),
        ("gpt_neo", NEO | {"window_size": 24}, False),
        ("gpt_neo", NEO | {"window_size": 256}, False),
        ("bloom", {}, False),
        ("mamba", {}, False),
    ],
)
def test_any_architecture_gives_the_scores_of_plain_passes(save_causal, kind, shape, is_shared):
    folder = save_causal(kind, **shape)
    causal = CausalModel.load(folder, "cpu")

    assert (causal.shared_depth > 0) == is_shared
    assert_a_growing_tree_is_exact(causal, AutoModelForCausalLM.from_pretrained(folder))


@pytest.mark.parametrize("seed", range(1, 4))
def test_any_tree_gives_the_scores_of_plain_passes(tiny_causal, seed):
    reference = AutoModelForCausalLM.from_pretrained(tiny_causal)

    assert_a_growing_tree_is_exact(CausalModel.load(tiny_causal, "cpu"), reference, length=50 * seed, seed=seed)


def test_a_path_longer_than_the_model_holds_loses_its_beginning(save_causal):
    folder = save_causal("gpt2", n_positions=16)

    assert_a_growing_tree_is_exact(
        CausalModel.load(folder, "cpu"), AutoModelForCausalLM.from_pretrained(folder), limit=16
    )


@pytest.mark.parametrize(
    "config",
    [
        LoraConfig(task_type="CAUSAL_LM", init_lora_weights=False),
        PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3),
    ],
    ids=["lora", "prompt"],
)
@pytest.mark.filterwarnings("ignore:Position ids are not supported")
def test_an_adapter_gives_the_scores_of_plain_passes(tiny_causal, tmp_path, config):
    adapted = get_peft_model(AutoModelForCausalLM.from_pretrained(tiny_causal), config).eval()
    adapted.save_pretrained(tmp_path)
    base, tokens = AutoModelForCausalLM.from_pretrained(tiny_causal), [0, 5, 6, 7]

    assert abs(score_plainly(adapted, tokens) - score_plainly(base, tokens)) > 0.01
    assert_a_growing_tree_is_exact(CausalModel.load(tmp_path, "cpu"), adapted, length=12)


def test_a_shared_beginning_is_read_once(tiny_causal):
    causal, sizes = CausalModel.load(tiny_causal, "cpu"), []
    tree = TokenTree(causal.model, causal.shared_depth, 500)
    causal.model.get_input_embeddings().register_forward_hook(lambda _, ids, __: sizes.append(ids[0].numel()))

    trunk = tree.extend(NO_NODE, range(64))
    tree.score([trunk, *(tree.extend(trunk[-1], [token]) for token in range(9))])
    tree.score([tree.extend(trunk[-1], [3, 4])])

    assert sizes == [64, 1]
