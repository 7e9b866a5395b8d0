import pytest
import torch
from transformers import AutoModelForSeq2SeqLM, T5Config, pipeline

from hf_ocrpost import Corrector, InputError, PostCorrectionConfig
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.models.seq2seq import precision
from hf_ocrpost.models.seq2seq.precision import Int8Linear, choose_precision, convert_precision, has_int8

OCR, TRUTH = "pessi rnaður kom heim", "þessi maður kom heim"
needs_int8 = pytest.mark.skipif(not has_int8(torch.device("cpu")), reason="needs an x86 CPU")
FEWER_BITS = ["bf16", pytest.param("int8", marks=needs_int8)]


@pytest.mark.parametrize("name", FEWER_BITS)
def test_fewer_bits_make_the_same_edits_with_nearly_the_same_confidence(tiny_seq2seq, name):
    exact, rough = (Corrector.from_pretrained(tiny_seq2seq, precision=each).correct(OCR) for each in (None, name))

    assert rough.text == TRUTH
    assert 0 < max(abs(a.confidence - b.confidence) for a, b in zip(exact.edits, rough.edits, strict=True)) < 0.05


@pytest.mark.parametrize("name", FEWER_BITS)
def test_byt5_keeps_its_own_output_layer_and_its_scores(tiny_byt5, name):
    model, tokenizer = load_model(tiny_byt5)
    inputs = tokenizer(OCR, text_target=TRUTH, return_tensors="pt")
    rough = convert_precision(model, name)

    with torch.no_grad():
        assert 0 < (rough(**inputs).logits - model(**inputs).logits).abs().mean() < 0.05
    assert Corrector(rough, tokenizer).correct(OCR).text == OCR


@pytest.mark.parametrize("name", FEWER_BITS)
def test_a_pipeline_in_fewer_bits_saves_the_weights_that_it_loaded(tiny_seq2seq, tmp_path, name):
    fix = pipeline("text2text-generation", model=str(tiny_seq2seq), precision=name)

    assert fix(OCR) == fix(OCR, num_beams=2) == [{"generated_text": TRUTH}]
    fix.save_pretrained(tmp_path)

    torch.testing.assert_close(*(load_model(f)[0].state_dict() for f in (tmp_path, tiny_seq2seq)), rtol=0, atol=0)


@needs_int8
def test_int8_treats_each_token_alone_and_does_not_overflow():
    layer = torch.nn.Linear(64, 8).requires_grad_(False)
    layer.weight.fill_(1)
    tokens = torch.tensor([[1e-3], [1e4], [-1e4], [0]]).expand(4, 64)

    torch.testing.assert_close(Int8Linear(layer)(tokens), layer(tokens), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("has_bf16", "width", "expected"),
    [(True, 512, "bf16"), (False, 128, "fp32"), pytest.param(False, 512, "int8", marks=needs_int8)],
)
def test_auto_goes_by_the_hardware_and_the_models_width(monkeypatch, has_bf16, width, expected):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: has_bf16)
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: False)
    model = AutoModelForSeq2SeqLM.from_config(T5Config(vocab_size=4, d_model=width, d_kv=4, d_ff=4, num_layers=1))

    assert choose_precision(model, "auto") == expected


def test_what_the_hardware_lacks_is_explained(tiny_byt5, monkeypatch, caplog):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: False)
    monkeypatch.setattr(precision.platform, "machine", lambda: "aarch64")

    Corrector.from_pretrained(tiny_byt5, precision="bf16")
    assert "may be slower" in caplog.text
    with pytest.raises(InputError, match="found aarch64"):
        Corrector.from_pretrained(tiny_byt5, precision="int8")


@pytest.mark.parametrize("has_bf16", [True, False])
def test_training_judges_the_hardware_as_auto_does(monkeypatch, tmp_path, has_bf16):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: has_bf16)
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: False)

    assert PostCorrectionConfig(str(tmp_path), use_cpu=True).bf16 is has_bf16
