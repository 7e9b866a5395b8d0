import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from transformers import AutoTokenizer

from hf_ocrpost.models.generative.seq2seq.presets import PRESETS, VOCABULARY_SIZE
from hf_ocrpost.models.generative.tokens import decode, encode


@pytest.fixture(scope="module", params=PRESETS)
def reloaded_tokenizer(request, make_pairs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tokenizer")
    PRESETS[request.param].train_tokenizer(make_pairs()["truth"][:], VOCABULARY_SIZE).save_pretrained(folder)
    return AutoTokenizer.from_pretrained(folder)


@pytest.mark.slow
@given(text=st.text())
@example(text="  a </s> <unk> ##b <0x41> ▁ Ġ Quoi ?\t\n")
def test_tokenizers_round_trip_any_text(reloaded_tokenizer, text):
    assert decode(reloaded_tokenizer, encode(reloaded_tokenizer, [text])) == [text]


@pytest.mark.parametrize("name", ["wordpiece", "sentencepiece"])
def test_presets_have_the_sizes_given_in_the_paper(name, shared_data):
    lines = (shared_data / "icelandic/clean/news-2015-2021.txt").read_text(encoding="utf-8").splitlines()

    config = PRESETS[name].build_model(PRESETS[name].train_tokenizer(lines, VOCABULARY_SIZE)).config

    assert (config.d_model, config.encoder_ffn_dim, config.encoder_attention_heads) == (512, 2048, 4)
    assert (config.encoder_layers, config.decoder_layers, config.vocab_size) == (5, 5, 3000)


def test_the_character_preset_mostly_copies_before_any_training(make_pairs):
    lines = make_pairs(20)["truth"][:]
    tokenizer = PRESETS["char"].train_tokenizer(lines, VOCABULARY_SIZE)
    torch.manual_seed(0)
    model = PRESETS["char"].build_model(tokenizer).eval()

    rows = [torch.tensor([row]) for row in encode(tokenizer, lines)]
    hits = torch.cat([(model(input_ids=row, labels=row).logits.argmax(-1) == row)[0] for row in rows])

    assert hits.float().mean() > 0.5
