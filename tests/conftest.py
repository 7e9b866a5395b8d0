import random
from pathlib import Path

import pytest
from hypothesis import settings

import hf_ocrpost

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("needs the real OCR data sets in ../shared/data")
    return SHARED_DATA


WORDS = (
    "þessi maður kom heim í gær og það var gott veður hann fór þaðan um morguninn með pósti til prestsins "
    "sem er inni við þingið barnið tími líka mjög sumar Quoi ? 1904"
)
MISREADINGS = [("þ", "p", 0.6), ("m", "rn", 0.3), ("í", "i", 0.4)]


@pytest.fixture(scope="session")
def make_pairs():
    """Lines of a small language, with the errors of an OCR that is easy to learn."""
    from datasets import Dataset

    def make(lines=600, *, words=WORDS, misreadings=MISREADINGS, seed=0):
        chance = random.Random(seed)
        truth = [" ".join(chance.choices(words.split(), k=chance.randint(4, 8))) for _ in range(lines)]
        errors = {right: (wrong, rate) for right, wrong, rate in misreadings}
        ocr = [
            "".join(errors[c][0] if c in errors and chance.random() < errors[c][1] else c for c in line)
            for line in truth
        ]
        return Dataset.from_dict({"ocr": ocr, "truth": truth, "document": [f"page {i // 30}" for i in range(lines)]})

    return make


@pytest.fixture(scope="session")
def make_trainer(make_pairs, tmp_path_factory):
    def make(model, folder=None, *, pairs=None, options=None, **settings):
        quick = {"max_steps": 4, "per_device_train_batch_size": 16, "eval_steps": 0.5, "save_steps": 0.5, "bf16": False}
        args = hf_ocrpost.PostCorrectionConfig(str(folder or tmp_path_factory.mktemp("model")), **quick | settings)
        return hf_ocrpost.PostCorrectionTrainer(model, args, train_dataset=pairs or make_pairs(), **options or {})

    return make


def _trained(trainer):
    trainer.train()
    return Path(trainer.args.output_dir)


@pytest.fixture(scope="session")
def tiny_model(make_trainer):
    return _trained(make_trainer("tagger", max_steps=60))


@pytest.fixture(scope="session")
def tiny_channel(make_trainer):
    return _trained(make_trainer("channel"))


@pytest.fixture(scope="session")
def tiny_seq2seq(make_trainer):
    return _trained(make_trainer("char", max_steps=120))


@pytest.fixture(scope="session", params=["tiny_model", "tiny_channel", "tiny_seq2seq"])
def any_model(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def tiny_byt5(tmp_path_factory):
    """Random weights in ByT5's architecture, saved as ByT5's are: with an output layer that is not tied."""
    import json

    import torch
    from safetensors.torch import save_file
    from transformers import ByT5Tokenizer, T5Config, T5ForConditionalGeneration

    folder = tmp_path_factory.mktemp("byt5")
    shape = {"vocab_size": 384, "d_model": 32, "d_kv": 8, "d_ff": 64, "num_layers": 2, "num_decoder_layers": 1}
    shape |= {"num_heads": 2, "feed_forward_proj": "gated-gelu", "decoder_start_token_id": 0}
    torch.manual_seed(0)
    weights = {
        name: value.clone() for name, value in T5ForConditionalGeneration(T5Config(**shape)).state_dict().items()
    }
    save_file(weights | {"lm_head.weight": 0.2 * torch.randn(384, 32)}, folder / "model.safetensors")
    config = {"model_type": "t5", "architectures": ["T5ForConditionalGeneration"], "tie_word_embeddings": False}
    (folder / "config.json").write_text(json.dumps(config | shape | {"tokenizer_class": "ByT5Tokenizer"}))
    ByT5Tokenizer().save_pretrained(folder)
    return folder
