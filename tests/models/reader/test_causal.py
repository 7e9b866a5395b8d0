import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaTokenizer

from hf_ocrpost import InputError
from hf_ocrpost.models.generative.precision import has_bf16
from hf_ocrpost.models.reader.causal import CausalModel, Pieces
from hf_ocrpost.models.tagger.alphabet import Alphabet

TEXT = " the þorn is on the mat, 1850."


@pytest.fixture(scope="module")
def sentencepiece_causal(save_causal):
    """As Llama 2 has it: a mark for the space, which it also puts before a text, and bytes for rare letters."""
    folder = save_causal("llama", intermediate_size=32)
    letters = [*"▁theornismat,.0158", "▁t", "he", "▁the", "or"]
    tokens = ["<s>", "</s>", "<unk>", *(f"<0x{byte:02X}>" for byte in range(10, 210)), *dict.fromkeys(letters)]
    merges = [("▁", "t"), ("h", "e"), ("▁t", "he"), ("o", "r")]
    for old in folder.glob("tokenizer*"):
        old.unlink()
    LlamaTokenizer(vocab={token: index for index, token in enumerate(tokens)}, merges=merges).save_pretrained(folder)
    return folder


@pytest.fixture(params=["tiny_causal", "sentencepiece_causal"])
def folder(request):
    return request.getfixturevalue(request.param)


def test_words_get_the_tokens_that_they_have_within_a_text(folder):
    causal, tokenizer = CausalModel.load(folder, "cpu"), AutoTokenizer.from_pretrained(folder)
    first, whole = (tokenizer.encode(text, add_special_tokens=False) for text in ("a", "a" + TEXT))

    assert [token for word in TEXT.split() for token in causal.encode(" " + word)] == whole[len(first) :]


def test_each_piece_spells_its_text_and_every_letter_has_one(folder):
    pieces = Pieces(CausalModel.load(folder, "cpu"), Alphabet("theornismaþ"))
    tokenizer = AutoTokenizer.from_pretrained(folder)
    first = tokenizer.encode("a", add_special_tokens=False)

    assert [tokenizer.decode([*first, *tokens]) for tokens in pieces.tokens] == ["a" + text for text in pieces.texts]
    assert {" ", " þ", *"theornismaþ"} <= set(pieces.texts)
    assert len(pieces.tokens[pieces.texts.index("þ")]) == 2


def test_the_text_of_a_special_token_is_text(tiny_causal):
    causal = CausalModel.load(tiny_causal, "cpu")

    assert causal.start == 0 and 0 not in causal.encode(" <|endoftext|>") and 0 not in causal.spellings


def test_a_model_runs_in_bf16_only_if_it_was_saved_so_or_that_is_asked(tiny_causal, tmp_path):
    AutoModelForCausalLM.from_pretrained(tiny_causal, dtype=torch.bfloat16).save_pretrained(tmp_path)
    AutoTokenizer.from_pretrained(tiny_causal).save_pretrained(tmp_path)

    def precision(folder, asked):
        return CausalModel.load(folder, "cpu", asked).precision

    assert [precision(tiny_causal, asked) for asked in (None, "auto", "bf16")] == ["fp32", "fp32", "bf16"]
    assert precision(tmp_path, None) == ("bf16" if has_bf16(torch.device("cpu")) else "fp32")
    assert precision(tmp_path, "fp32") == "fp32"
    with pytest.raises(InputError, match="int8 is only for"):
        precision(tiny_causal, "int8")


def test_a_model_that_is_not_causal_is_refused(save_causal, tiny_bart, tiny_channel):
    for folder in (save_causal("bert", intermediate_size=32), tiny_bart, tiny_channel):
        with pytest.raises(InputError, match="is not a causal language model"):
            CausalModel.load(folder, "cpu")
