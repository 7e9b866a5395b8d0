"""Models in 8 bits, by a small quantizer of our own. bitsandbytes would try to fetch kernels when it is imported."""

import json
import shutil

import peft
import pytest
import torch
from datasets import Dataset
from safetensors.torch import load_file, save_file
from transformers import pipeline
from transformers.quantizers import HfQuantizer, register_quantization_config, register_quantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from hf_ocrpost import Corrector, InputError

OCR, TRUTH = "pessi rnaður kom", "þessi maður kom"
STEP = 0.01


class Linear8(torch.nn.Linear):
    def forward(self, hidden):
        return torch.nn.functional.linear(hidden, STEP * self.weight.to(hidden.dtype), self.bias)


@register_quantization_config("eight")
class EightConfig(QuantizationConfigMixin):
    def __init__(self, **_):
        self.quant_method = "eight"


@register_quantizer("eight")
class EightQuantizer(HfQuantizer):
    is_trainable = True

    def is_serializable(self):
        return True

    def _process_model_before_weight_loading(self, model, **_):
        for name, layer in model.named_modules():
            if name.endswith("q_proj"):
                layer.__class__ = Linear8
                layer.weight = torch.nn.Parameter(layer.weight.to(torch.int8), requires_grad=False)


def set_quantization(folder, **settings):
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"quantization_config": settings}))


@pytest.fixture(scope="module", params=["decoder-only", "encoder-decoder"])
def base(request, save_causal, tiny_bart, tmp_path_factory):
    # It is wide enough to be validated in bf16.
    wide = save_causal("llama", hidden_size=256, intermediate_size=32, num_hidden_layers=1)
    folder = tmp_path_factory.mktemp("quantized") / "base"
    shutil.copytree(wide if request.param == "decoder-only" else tiny_bart, folder)
    weights = {
        name: (each / STEP).round().to(torch.int8) if name.endswith("q_proj.weight") else each.clone()
        for name, each in load_file(folder / "model.safetensors").items()
    }
    save_file(weights, folder / "model.safetensors")
    set_quantization(folder, quant_method="eight")
    return folder


@pytest.fixture
def tune(make_trainer, tmp_path):
    pairs = Dataset.from_dict({"ocr": [OCR] * 20, "truth": [TRUTH] * 20})

    def make(model, peft_config, **settings):
        options = {"peft_config": peft_config, "eval_dataset": pairs.select([0])}
        quick = {"per_device_train_batch_size": 2, "injected_share": 0, "eval_strategy": "no", "max_steps": 2}
        return make_trainer(model, tmp_path, pairs=pairs, options=options, **quick | settings)

    return make


def lora():
    return peft.LoraConfig(target_modules=["q_proj", "v_proj"])


def test_auto_runs_it_as_it_is(base):
    auto = Corrector.from_pretrained(base, precision="auto")
    [piped] = pipeline("text2text-generation", model=str(base), precision="auto")(OCR, raw=True)

    assert auto.precision is None
    assert auto.raw_outputs([OCR]) == Corrector.from_pretrained(base).raw_outputs([OCR]) == [piped["generated_text"]]


@pytest.mark.parametrize("precision", ["bf16", "fp32", "int8"])
def test_another_precision_is_refused(base, precision):
    with pytest.raises(InputError, match=f"quantized, so it cannot run in {precision}"):
        Corrector.from_pretrained(base, precision=precision)


@pytest.mark.slow
def test_an_adapter_for_it_is_trained_and_run(base, tune, tmp_path):
    trainer = tune(base, lora(), bf16=True)
    trainer.train()

    assert all(weights.any() for weights in load_file(tmp_path / "adapter_model.safetensors").values())
    assert Corrector.from_pretrained(tmp_path, precision="auto").raw_outputs([OCR]) != [OCR]


def test_training_that_would_change_or_convert_its_weights_is_refused(base, tune, monkeypatch):
    with pytest.raises(InputError, match="only an adapter for it can be trained"):
        tune(base, None)
    with pytest.raises(InputError, match="bf16_full_eval is not supported for a quantized model"):
        tune(base, lora(), bf16_full_eval=True)
    monkeypatch.setattr(EightQuantizer, "is_trainable", False)
    with pytest.raises(InputError, match="allows no training"):
        tune(base, lora())


def test_without_its_quantizer_the_command_names_the_package(tiny_causal, cli, monkeypatch, tmp_path):
    monkeypatch.setattr("transformers.quantizers.quantizer_bnb_8bit.is_bitsandbytes_available", lambda *_: False)
    set_quantization(shutil.copytree(tiny_causal, tmp_path / "base"), quant_method="bitsandbytes", load_in_8bit=True)

    assert "bitsandbytes" in cli("correct", "--model", tmp_path / "base", stdin=OCR.encode()).refusal
