import gc
import json
import random
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

import hf_ocrpost

pytest_plugins = ["command_fixtures", "mock_server", "quick_tier", "refuse_skips"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_collection_finish():
    """Searching the imported libraries for garbage, again and again, would take a tenth of the tests' time."""
    gc.freeze()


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
        if _takes_no_steps(model):
            del quick["per_device_train_batch_size"]
        args = hf_ocrpost.PostCorrectionConfig(str(folder or tmp_path_factory.mktemp("model")), **quick | settings)
        return _prepared(
            hf_ocrpost.PostCorrectionTrainer(model, args, train_dataset=pairs or make_pairs(), **options or {})
        )

    return make


def _prepared(trainer):
    """Asking for the model reads the data, so that a test of bad data need not train."""
    assert trainer.model is not None
    return trainer


def _takes_no_steps(model):
    config = Path(str(model), "config.json") if isinstance(model, str | Path) else None
    kind = json.loads(config.read_text())["model_type"] if config and config.exists() else model
    kind = getattr(getattr(kind, "config", None), "model_type", kind)
    return str(kind).removeprefix("ocrpost-") in ("channel", "rules", "spelling", "composite")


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


@pytest.fixture(scope="session")
def tiny_bart(tmp_path_factory):
    """Random weights, with the tokenizer's bytes and the settings for summaries that BART is published with."""
    import torch
    from tokenizers.pre_tokenizers import ByteLevel
    from transformers import BartConfig, BartForConditionalGeneration, BartTokenizer

    folder = tmp_path_factory.mktemp("bart")
    tokens = ["<s>", "<pad>", "</s>", "<unk>", *sorted(ByteLevel.alphabet()), "<mask>"]
    sizes = {
        f"{side}_{part}": 2 for side in ("encoder", "decoder") for part in ("layers", "attention_heads", "ffn_dim")
    }
    torch.manual_seed(0)
    model = BartForConditionalGeneration(BartConfig(vocab_size=len(tokens), d_model=16, dropout=0.0, **sizes))
    model.generation_config.update(num_beams=4, no_repeat_ngram_size=3, early_stopping=True, forced_bos_token_id=0)
    model.save_pretrained(folder)
    BartTokenizer(vocab={token: index for index, token in enumerate(tokens)}, merges=[]).save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def save_causal(tmp_path_factory):
    """Saves a language model of any architecture, with random weights and a tokenizer of bytes."""
    import torch
    from tokenizers.pre_tokenizers import ByteLevel
    from transformers import AutoConfig, AutoModelForCausalLM, GPT2Tokenizer

    def save(kind, **shape):
        folder, tokens = tmp_path_factory.mktemp(kind), ["<|endoftext|>", *sorted(ByteLevel.alphabet())]
        shape = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "initializer_range": 0.2} | shape
        torch.manual_seed(0)
        config = AutoConfig.for_model(kind, vocab_size=len(tokens), bos_token_id=0, eos_token_id=0, **shape)
        AutoModelForCausalLM.from_config(config).save_pretrained(folder)
        GPT2Tokenizer(vocab={token: index for index, token in enumerate(tokens)}, merges=[]).save_pretrained(folder)
        return folder

    return save


@pytest.fixture(scope="session")
def tiny_causal(save_causal):
    return save_causal("llama", intermediate_size=32)


@pytest.fixture(scope="session")
def with_rescorer_entry(tmp_path_factory):
    """Copies a model, as if it had been fitted to a rescorer."""
    from hf_ocrpost.models.locations import resolve_packaged

    def copy(model, key, entry):
        folder = shutil.copytree(resolve_packaged(model), tmp_path_factory.mktemp("fitted") / "model")
        config = json.loads((folder / "config.json").read_bytes()) | {"rescorers": {key: entry}}
        (folder / "config.json").write_text(json.dumps(config))
        return folder

    return copy


@pytest.fixture(scope="session")
def credulous(with_rescorer_entry, tiny_causal):
    """`english`, which follows `tiny_causal` wherever it leads."""
    return with_rescorer_entry("english", f"{tiny_causal.name}@2", {"ranker": 0, "language": 1, "length": 6})


@pytest.fixture(scope="session")
def fitted_channel(make_trainer, make_pairs):
    """With enough validation to fit a detector, some of it errors that never recur."""
    from datasets import Dataset

    pairs, chance = make_pairs(400, seed=3).to_dict(), random.Random(0)
    for row in range(0, 400, 4):
        words = pairs["ocr"][row].split()
        index = max(range(len(words)), key=lambda index: len(words[index]))
        words[index] = words[index][:2] + "".join(chance.choices("bcdfjqwxz", k=2)) + words[index][3:]
        pairs["ocr"][row] = " ".join(words)
    return _trained(make_trainer("channel", options={"eval_dataset": Dataset.from_dict(pairs)}))


@pytest.fixture(scope="session")
def write_icdar():
    """Writes lines of OCR and truth as a file of the competition."""
    from rapidfuzz.distance import Levenshtein

    def write(path, pairs):
        ocr, truth = " ".join(pairs["ocr"]), " ".join(pairs["truth"])
        blocks = [(ocr[a:b], truth[c:d]) for _, a, b, c, d in Levenshtein.opcodes(ocr, truth)]
        sides = ["".join(block[side].ljust(max(map(len, block)), "@") for block in blocks) for side in (0, 1)]
        path.parent.mkdir(parents=True, exist_ok=True)
        text = f"[OCR_toInput] {ocr}\r\n[OCR_aligned] {sides[0]}\r\n[ GS_aligned] {sides[1]}"
        path.write_bytes(text.encode())
        return path

    return write


@pytest.fixture(scope="session")
def printed():
    """A line of text as an image."""
    from PIL import Image, ImageDraw, ImageFont

    font = ImageFont.load_default(24)

    def draw(text):
        image = Image.new("L", (int(font.getlength(text)) + 8, 34), 255)
        ImageDraw.Draw(image).text((4, 2), text, font=font, fill=0)
        return image

    return draw


@pytest.fixture(scope="session")
def make_lines(printed):
    from datasets import Dataset

    def make(count=200, *, letters="014578", seed=0):
        chance = random.Random(seed)
        texts = [" ".join("".join(chance.choices(letters, k=chance.randint(2, 4))) for _ in "ab") for _ in range(count)]
        return Dataset.from_dict({"image": list(map(printed, texts)), "text": texts})

    return make


@pytest.fixture(scope="session")
def make_recognizer_trainer(make_lines, tmp_path_factory):
    import torch

    from hf_ocrpost.models.recognizer import RecognizerConfig, RecognizerModel

    def make(model=None, folder=None, *, lines=None, options=None, **settings):
        torch.manual_seed(0)
        shape = {"height": 16, "channels": [12, 24], "strides": [[2, 2], [2, 1]], "lstm_sizes": [32]}
        model = model or RecognizerModel(RecognizerConfig(**shape))
        quick = {"max_steps": 4, "per_device_train_batch_size": 8, "eval_steps": 0.5, "save_steps": 0.5, "bf16": False}
        args = hf_ocrpost.PostCorrectionConfig(str(folder or tmp_path_factory.mktemp("reader")), **quick | settings)
        return _prepared(
            hf_ocrpost.RecognizerTrainer(model, args, train_dataset=lines or make_lines(), **options or {})
        )

    return make


@pytest.fixture(scope="session")
def tiny_recognizer(make_recognizer_trainer):
    return _trained(make_recognizer_trainer(max_steps=300, learning_rate=0.01))


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Keeps printed readings out of the user's cache, and the user's out of the tests."""
    folder = tmp_path_factory.mktemp("cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hf_ocrpost.noise.printing.os_cache", lambda name: folder / name)
        yield


@pytest.fixture(scope="session")
def tesseract():
    try:
        hf_ocrpost.PrintInjector(
            ["eng", "fra", "isl"], fonts=["fraktur", "Century-Catalogue.ttf", "LiberationSerif-Regular.ttf"]
        )
    except hf_ocrpost.InputError as error:
        pytest.skip(str(error))
