"""A damaged model is refused in one line that says where to look."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from transformers import PreTrainedConfig, pipeline

from hf_ocrpost import Corrector, InputError, pretrained_path
from hf_ocrpost.models.families import MODEL_CLASSES, import_class

SAVED = Path(__file__).parents[1] / "compatibility/saved"
LOADERS = [Corrector.from_pretrained, lambda folder: pipeline("text2text-generation", model=str(folder))]


@pytest.mark.parametrize("load", LOADERS)
@pytest.mark.parametrize(
    ("model", "key", "value"),
    [
        *(("channel", "ocrpost.threshold", value) for value in (45, float("nan"), "0.5", None, True)),
        ("rules", "ocrpost.window", 0),
        ("char", "ocrpost.alphabet", ""),
        ("tagger", "ocrpost.calibration", {"mean": [0]}),
        ("tagger", "ocrpost.detection", {"threshold": 3}),
        ("tagger", "dilations", [1] * 200_000),
        ("tagger", "dilations", 5),
        ("tagger", "dilations", [1]),
        ("tagger", "dilations", [1, 2, 4]),
        ("tagger", "width", 32),
        ("tagger", "buckets", 8192),
        ("tagger", "characters", "abc"),
        ("channel", "weights", {}),
        ("context", "beams", 0),
        ("natas", "network", "lstm"),
        ("char", "d_model", 64),
        ("char", "encoder_layers", 200_000),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_wrong_value_is_named(load, model, key, value, tmp_path, capfd):
    folder = shutil.copytree(SAVED / model, tmp_path / "model")
    config = json.loads((folder / "config.json").read_text(encoding="utf-8"))
    (config["ocrpost"] if "." in key else config)[key.rpartition(".")[2]] = value
    (folder / "config.json").write_text(json.dumps(config))

    with pytest.raises(InputError, match=rf"\b{key}\b") as refusal:
        load(folder)

    assert "\n" not in str(refusal.value) and len(str(refusal.value)) < 500 and not capfd.readouterr().err


@pytest.mark.parametrize("load", LOADERS)
def test_weights_that_end_in_zeros_are_refused(load, any_model, tmp_path):
    weights = shutil.copytree(any_model, tmp_path / "model") / "model.safetensors"
    data = weights.read_bytes()
    weights.write_bytes(data[:-4000] + bytes(4000))

    with pytest.raises(InputError, match="wrong checksum"):
        load(weights.parent)


def test_the_packaged_model_has_a_checksum():
    with Path(pretrained_path("icelandic"), "model.safetensors").open("rb") as weights:
        assert b"ocrpost_sha256" in weights.read(10_000)


def test_weights_that_another_program_saved_again_still_load(tiny_seq2seq, tmp_path):
    folder = shutil.copytree(tiny_seq2seq, tmp_path / "model")
    model = pipeline("text2text-generation", model=str(folder)).model
    model.lm_head.weight.data *= 1.01

    model.save_pretrained(folder)

    assert Corrector.from_pretrained(folder).correct("pessi rnaður kom heim").edits


@pytest.mark.slow
def test_a_loaded_model_works_after_its_files_are_overwritten(tmp_path):
    folder = shutil.copytree(SAVED / "char", tmp_path / "model")
    code = f"""
from hf_ocrpost import Corrector
corrector = Corrector.from_pretrained({str(folder)!r})
open({str(folder / "model.safetensors")!r}, "wb").close()
assert corrector.correct("pessi rnaður kom heim").edits
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("model_type", MODEL_CLASSES)
def test_each_config_checks_every_value_of_its_own(model_type):
    config = import_class(MODEL_CLASSES[model_type]).config_class()
    own = config.to_dict().keys() - PreTrainedConfig().to_dict().keys()

    assert own and own - config.value_checks.keys() <= {"misread_words", "format_version"}
