"""What `benchmarks/transformers4.py` found that transformers 4.57 needs."""

import json

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer, T5Config, T5ForConditionalGeneration

from hf_ocrpost.models.generative.seq2seq.presets import PRESETS
from hf_ocrpost.models.saving import save_compatible


@pytest.mark.parametrize(("kind", "is_tied"), [("byt5", False), ("scaled", True), ("unscaled", False)])
def test_a_t5_says_truly_whether_it_is_tied(tiny_byt5, tmp_path, kind, is_tied):
    model, tokenizer = AutoModelForSeq2SeqLM.from_pretrained(tiny_byt5), AutoTokenizer.from_pretrained(tiny_byt5)
    if kind != "byt5":
        shape = {"vocab_size": 384, "d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1}
        model = T5ForConditionalGeneration(T5Config(**shape, tie_word_embeddings=is_tied)).eval()

    save_compatible(model, tokenizer, tmp_path, None)

    assert json.loads((tmp_path / "config.json").read_text())["tie_word_embeddings"] is is_tied
    assert ("lm_head.weight" in load_file(tmp_path / "model.safetensors")) is not is_tied
    assert "extra_special_tokens" not in json.loads((tmp_path / "tokenizer_config.json").read_text())
    ids = AutoTokenizer.from_pretrained(tmp_path)("a </s>", return_tensors="pt").input_ids
    assert ids.numel() == len("a </s>") + 1
    logits = [
        each(ids, decoder_input_ids=ids).logits for each in (model, AutoModelForSeq2SeqLM.from_pretrained(tmp_path))
    ]
    assert torch.allclose(*logits, atol=1e-6)


def test_a_preset_names_a_tokenizer_that_version_4_has_and_asks_for_one_beam(tmp_path):
    tokenizer = PRESETS["char"].train_tokenizer(["það var"], 3000)

    save_compatible(PRESETS["char"].build_model(tokenizer), tokenizer, tmp_path, None)

    assert json.loads((tmp_path / "tokenizer_config.json").read_text())["tokenizer_class"] == "PreTrainedTokenizerFast"
    assert AutoTokenizer.from_pretrained(tmp_path)("það ſ").input_ids == tokenizer("það ſ").input_ids
    config = AutoModelForSeq2SeqLM.from_pretrained(tmp_path).config
    assert config.task_specific_params == {"text2text-generation": {"num_beams": 1}}
