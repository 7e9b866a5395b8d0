import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from transformers import AutoModelForSeq2SeqLM, BartConfig, MBartConfig, MT5Config, PegasusConfig, T5Config

from hf_ocrpost.models.generative.seq2seq.decoder import GuidedSearch
from hf_ocrpost.models.generative.seq2seq.proposer import GenerateSearch, Seq2SeqProposer, choose_search
from hf_ocrpost.models.generative.tokens import decode, encode
from hf_ocrpost.models.loading import load_model

END = 1
IDS = {"vocab_size": 12, "pad_token_id": 0, "eos_token_id": END, "d_model": 16}
T5 = IDS | {"decoder_start_token_id": 0, "d_kv": 4, "d_ff": 24, "num_heads": 3, "num_layers": 2}
BART = IDS | {
    "decoder_start_token_id": END,
    "max_position_embeddings": 31,
    "init_std": 0.5,
    "forced_eos_token_id": None,
}
BART |= {f"{side}_{part}": 2 for side in ("encoder", "decoder") for part in ("layers", "attention_heads", "ffn_dim")}
CONFIGS = {
    "t5": T5Config(**T5, initializer_factor=3.0, relative_attention_num_buckets=8, relative_attention_max_distance=16),
    "mt5": MT5Config(**T5, initializer_factor=3.0),
    "mbart": MBartConfig(**BART, scale_embedding=True),
    "bart": BartConfig(**BART),
    "bart with a first token": BartConfig(**BART),
}
ROWS = st.lists(st.lists(st.integers(2, 11), max_size=20).map(lambda row: [*row, END]), min_size=1, max_size=5)
WORDS = st.sampled_from(["pessi", "rnaður", "kom", "heim", "i", "gær", "um", "rnorguninn", "  ", "λ", "1904"])
LINES = st.lists(st.lists(WORDS, min_size=1, max_size=7).map(" ".join), min_size=1, max_size=5)


def random_model(config):
    torch.manual_seed(0)
    model = AutoModelForSeq2SeqLM.from_config(config)
    # Tied to its embeddings, an untrained model repeats one token.
    model.lm_head.weight = torch.nn.Parameter(torch.randn_like(model.lm_head.weight))
    if hasattr(model, "final_logits_bias"):
        model.final_logits_bias.normal_()
    # In float64, rounding never decides between two tokens.
    return model.double().eval()


@pytest.fixture(scope="module", params=[*CONFIGS, "byt5"])
def untrained(request, tiny_byt5):
    model = load_model(tiny_byt5)[0].double() if request.param == "byt5" else random_model(CONFIGS[request.param])
    model.generation_config.forced_bos_token_id = 5 if request.param == "bart with a first token" else None
    return model


@pytest.fixture(scope="module")
def trained(tiny_seq2seq):
    return load_model(tiny_seq2seq)


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def start_search(model, rows, limit, options=None):
    inputs = make_inputs(rows)
    states = model.get_encoder()(**inputs).last_hidden_state
    return choose_search(model, options or {}, end=END)(states, inputs["attention_mask"], limit=limit)


def make_inputs(rows):
    ids = torch.nn.utils.rnn.pad_sequence(list(map(torch.tensor, rows)), batch_first=True)
    return {"input_ids": ids, "attention_mask": (ids != 0).long()}


def greedy(model, rows, limit):
    outputs = model.generate(**make_inputs(rows), max_length=limit + 1, do_sample=False)[:, 1:].tolist()
    return [row[: row.index(END) + 1] if END in row else row for row in outputs]


@pytest.mark.slow
@settings(max_examples=12)
@given(rows=ROWS, limit=st.integers(1, 30), rng=st.randoms(use_true_random=False))
def test_any_draft_gives_the_output_of_greedy_generate(untrained, rows, limit, rng):
    expected = greedy(untrained, rows, limit)
    # An untrained model does not copy its input, so its own output with random changes serves as a draft.
    drafts = [list(row) for row in expected]
    for draft in drafts:
        for _ in range(rng.randint(0, 3)):
            start = rng.randint(0, len(draft))
            draft[start : start + rng.randint(0, 3)] = [rng.randint(2, 11)] * rng.randint(0, 3)

    for sources in (rows, drafts):
        search = start_search(untrained, rows, limit)
        assert isinstance(search, GuidedSearch)
        assert search.outputs(sources) == expected


@settings(max_examples=12)
@given(lines=LINES)
def test_a_trained_model_gives_the_output_of_greedy_generate(trained, lines):
    model, tokenizer = trained
    rows = encode(tokenizer, lines)

    assert start_search(model, rows, 60).outputs(rows) == greedy(model, rows, 60)


@settings(max_examples=6)
@given(rows=ROWS, endings=ROWS, kept=st.integers(0, 12))
def test_other_outputs_are_scored_as_the_model_scores_them(untrained, rows, endings, kept):
    search = start_search(untrained, rows, 30)
    outputs = search.outputs(rows)
    targets = [(row, [*output[:kept], *ending][:30]) for row, output in enumerate(outputs) for ending in endings]

    found = search.log_probabilities([(row, target, len(target)) for row, target in targets])

    for (row, target), scores in zip(targets, found, strict=True):
        written = torch.tensor([[untrained.config.decoder_start_token_id, *target[:-1]]])
        logits = untrained(**make_inputs([rows[row]]), decoder_input_ids=written).logits[0]
        assert scores == pytest.approx(logits.log_softmax(-1)[range(len(target)), target].tolist(), abs=1e-3)


@pytest.mark.parametrize(
    ("line", "passes"),
    [("hann kom heim um morguninn", 1), ("hann kom pessi heim", 2), ("pessi kom heim og pessi kom", 3)],
)
def test_a_line_takes_one_pass_and_another_for_each_error(trained, line, passes):
    model, tokenizer = trained
    rows, calls = encode(tokenizer, [line]), []

    with model.lm_head.register_forward_hook(lambda *_: calls.append(1)):
        outputs = start_search(model, rows, 60).outputs(rows)

    assert decode(tokenizer, outputs) == [line.replace("pessi", "þessi")]
    assert len(calls) == passes


def test_output_that_ignores_the_input_is_decoded_token_by_token(tiny_byt5):
    model, tokenizer = load_model(tiny_byt5)
    rows, widths = encode(tokenizer, ["hann kom heim um morguninn og fór þaðan með pósti"]), []

    with model.lm_head.register_forward_hook(lambda _, inputs, __: widths.append(inputs[0].shape[1])):
        start_search(model, rows, 30).outputs(rows)

    assert widths[0] == 30 and set(widths[3:]) == {1}


@pytest.mark.parametrize(
    "options", [{"num_beams": 2}, {"do_sample": True}, {"repetition_penalty": 1.2}, {"eos_token_id": [END, 5]}]
)
def test_other_searches_use_generate(trained, options):
    assert isinstance(start_search(trained[0], [[5, END]], 9, options), GenerateSearch)


def test_a_checkpoint_with_constraints_uses_generate(trained):
    model, tokenizer = copy.deepcopy(trained[0]), trained[1]
    model.generation_config.suppress_tokens = [tokenizer.convert_tokens_to_ids("þ")]
    rows = encode(tokenizer, ["pessi kom heim"])

    assert "þ" not in decode(tokenizer, start_search(model, rows, 30).outputs(rows))[0]


def test_other_architectures_use_generate():
    model, rows = random_model(PegasusConfig(**BART)), [[5, 6, END], [7, END]]

    assert start_search(model, rows, 9).outputs(rows) == greedy(model, rows, 9)


def test_both_searches_give_the_same_evidence(trained, make_pairs):
    guided, stock = (Seq2SeqProposer(*trained, batch_size=8) for _ in range(2))
    stock.generation = {"suppress_tokens": [0]}
    lines = make_pairs(20, seed=3)["ocr"][:]

    [found], [expected] = (proposer.propose([lines], unrelated_lines=False) for proposer in (guided, stock))

    assert len(found) > 5 and [each[:2] for each in found] == [each[:2] for each in expected]
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.evidence == pytest.approx(theirs.evidence, abs=1e-3)
