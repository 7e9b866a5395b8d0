"""Fine-tuning checkpoints in the forms that other people publish."""

import json
import shutil

import pytest
import torch
from safetensors.torch import load_file
from transformers import (
    AutoModelForSeq2SeqLM,
    MarianConfig,
    MarianTokenizer,
    MBartConfig,
    MBartTokenizer,
    T5Config,
    pipeline,
)

from hf_ocrpost import Corrector, InputError
from hf_ocrpost.cli import main
from hf_ocrpost.models.generative import tokens
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.training.data.pairs import Pair

SIZES = {f"{side}_{part}": 2 for side in ("encoder", "decoder") for part in ("layers", "attention_heads", "ffn_dim")}
LETTERS = "abcdefghijklmnopqrstuvwxyzQ?0149"


def pieces(path, letters):
    sentencepiece = pytest.importorskip("sentencepiece")
    with path.open("wb") as file:
        options = {"model_type": "char", "pad_id": 0, "eos_id": 1, "unk_id": 2, "bos_id": -1, "minloglevel": 2}
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter([" ".join(letters)]), model_writer=file, **options
        )
    processor = sentencepiece.SentencePieceProcessor(str(path))
    return [processor.id_to_piece(index) for index in range(processor.get_piece_size())]


def t5_with(folder, letters):
    """As old checkpoints are: with spiece.model, and no tokenizer.json."""
    config = T5Config(vocab_size=200, d_model=16, d_kv=4, d_ff=16, num_layers=1, num_heads=2, decoder_start_token_id=0)
    AutoModelForSeq2SeqLM.from_config(config).save_pretrained(folder)
    pieces(folder / "spiece.model", letters)
    return folder


def test_a_fine_tuned_bart_loses_the_settings_for_summaries(make_trainer, tiny_bart, tmp_path):
    make_trainer(tiny_bart, tmp_path, max_steps=1, eval_strategy="no", validation_share=0.01).train()

    saved = json.loads((tmp_path / "generation_config.json").read_text())
    assert (saved["num_beams"], saved["forced_bos_token_id"], saved["decoder_start_token_id"]) == (1, 0, 2)
    assert not {"no_repeat_ngram_size", "early_stopping", "forced_eos_token_id"} & saved.keys()


def test_a_tokenizer_that_cannot_write_the_truth_is_refused(make_trainer, tmp_path):
    with pytest.raises(InputError, match=r"cannot write \d+ of the \d+ lines \(it lacks .*þ"):
        make_trainer(t5_with(tmp_path, LETTERS))


def test_a_few_lines_that_it_cannot_write_are_left_out(make_trainer, tmp_path, caplog):
    trainer = make_trainer(t5_with(tmp_path, LETTERS + "þðæíóá"))

    batches = iter(trainer.get_train_dataloader())
    labels = torch.cat([next(batches)["labels"].flatten() for _ in range(40)])
    assert "it lacks ö" in caplog.text and trainer.processing_class.unk_token_id not in labels


@pytest.mark.parametrize("load", [load_model, lambda folder: pipeline("text2text-generation", model=folder)])
def test_what_a_tokenizer_lacks_is_named(load, tiny_bart, tmp_path, monkeypatch):
    bare = shutil.copytree(tiny_bart, tmp_path / "bare", ignore=shutil.ignore_patterns("tokenizer*"))
    with pytest.raises(InputError, match="tokenizer's files"):
        load(bare)

    monkeypatch.setattr(tokens, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"\[sentencepiece\]"):
        load(t5_with(tmp_path, LETTERS))


def test_mbart_decodes_from_the_token_that_it_is_trained_from(make_trainer):
    vocabulary = ["<s>", "<pad>", "</s>", "<unk>", "▁", *LETTERS, *"þðæíóáö"]
    tokenizer = MBartTokenizer(vocab=[(piece, 0.0) for piece in vocabulary], src_lang="en_XX", tgt_lang="fi_FI")
    model = AutoModelForSeq2SeqLM.from_config(MBartConfig(vocab_size=len(tokenizer), d_model=16, **SIZES))

    trainer = make_trainer(model, options={"processing_class": tokenizer})

    labels = next(iter(trainer.get_train_dataloader()))["labels"]
    starts = set(model.prepare_decoder_input_ids_from_labels(labels)[:, 0].tolist())
    assert starts == {model.generation_config.decoder_start_token_id} == {tokenizer.convert_tokens_to_ids("fi_FI")}


@pytest.mark.filterwarnings("ignore:Recommended")
def test_marian_gets_labels_in_its_target_vocabulary(make_trainer, tmp_path):
    letters = LETTERS + "þðæíóáö"
    for name, own in (("source", letters), ("target", letters[::-1] + "ööö")):
        found = pieces(tmp_path / f"{name}.spm", own)
        (tmp_path / f"{name}.json").write_text(json.dumps({piece: index for index, piece in enumerate(found)}))
    files = (str(tmp_path / name) for name in ("source.spm", "target.spm", "source.json", "target.json"))
    tokenizer = MarianTokenizer(*files, separate_vocabs=True)
    ids = {"pad_token_id": 0, "eos_token_id": 1, "decoder_start_token_id": 0}
    model = AutoModelForSeq2SeqLM.from_config(MarianConfig(vocab_size=len(found), d_model=16, **SIZES, **ids))

    batch = make_trainer(model, options={"processing_class": tokenizer})._learner.collate([Pair("pad", "það")])

    assert [found[index] for index in batch["labels"][0]] == ["▁", *"það", "</s>"]


def test_a_callers_fp16_t5_is_left_as_it_is(tiny_byt5):
    model, tokenizer = load_model(tiny_byt5)

    Corrector(model.half(), tokenizer).correct("pessi rnaður")

    assert model.dtype == torch.float16


def test_weights_in_pytorchs_own_format_are_pushed(hub, tiny_byt5, tmp_path):
    folder = shutil.copytree(tiny_byt5, tmp_path / "old")
    torch.save(load_file(folder / "model.safetensors"), folder / "pytorch_model.bin")
    (folder / "model.safetensors").unlink()

    assert main(["push", str(tiny_byt5), "anna/ocr"]) == main(["push", str(folder), "anna/ocr"]) == 0

    files = hub.repos["anna/ocr"].files()
    assert "pytorch_model.bin" in files and "model.safetensors" not in files
    assert torch.equal(load_model("anna/ocr")[0].lm_head.weight, load_model(tiny_byt5)[0].lm_head.weight)


def test_push_to_hub_takes_private_and_refuses_what_it_cannot_do(hub, make_trainer):
    trainer = make_trainer("channel", hub_model_id="anna/ocr")
    trainer.train()

    with pytest.raises(InputError, match="tags"):
        trainer.push_to_hub(tags=["ocr"])
    trainer.push_to_hub(private=True)

    assert hub.repos["anna/ocr"].private
