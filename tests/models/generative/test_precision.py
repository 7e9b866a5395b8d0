import pytest
import torch
from transformers import AutoModelForSeq2SeqLM, T5Config, pipeline

from hf_ocrpost import Corrector, InputError, PostCorrectionConfig
from hf_ocrpost.models.generative import precision
from hf_ocrpost.models.generative.precision import Int8Linear, choose_precision, convert_precision, has_int8
from hf_ocrpost.models.loading import load_model

OCR, TRUTH = "pessi rnaður kom heim", "þessi maður kom heim"
needs_int8 = pytest.mark.skipif(not has_int8(torch.device("cpu")), reason="needs an x86 CPU")
LOW_PRECISIONS = ["bf16", pytest.param("int8", marks=needs_int8)]


@pytest.mark.parametrize("name", LOW_PRECISIONS)
def test_low_precision_makes_the_same_edits_with_nearly_the_same_confidence(tiny_seq2seq, name):
    exact, converted = (Corrector.from_pretrained(tiny_seq2seq, precision=each).correct(OCR) for each in (None, name))

    assert converted.text == TRUTH
    assert 0 < max(abs(a.confidence - b.confidence) for a, b in zip(exact.edits, converted.edits, strict=True)) < 0.05


@pytest.mark.parametrize("name", LOW_PRECISIONS)
def test_byt5_keeps_its_own_output_layer_and_its_scores(tiny_byt5, name):
    model, tokenizer = load_model(tiny_byt5)
    inputs = tokenizer(OCR, text_target=TRUTH, return_tensors="pt")
    converted = convert_precision(model, name)

    with torch.no_grad():
        assert 0 < (converted(**inputs).logits - model(**inputs).logits).abs().mean() < 0.05


@pytest.fixture(scope="module")
def trained_byt5(tiny_byt5):
    """A ByT5 that has memorized the correction of one line."""
    model, tokenizer = load_model(tiny_byt5)
    inputs = tokenizer(OCR, text_target=TRUTH, return_tensors="pt")
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(80):
        optimizer.zero_grad()
        model(**inputs).loss.backward()
        optimizer.step()
    return model, tokenizer


@pytest.mark.parametrize("name", ["fp32", *LOW_PRECISIONS])
def test_byt5_makes_its_corrections_in_each_precision(trained_byt5, name):
    corrector = Corrector(*trained_byt5, precision=name)

    result = corrector.correct(OCR)

    assert corrector.precision == name and result.text == TRUTH
    assert [(edit.before, edit.after) for edit in result.edits] == [("p", "þ"), ("rn", "m")]


@pytest.mark.parametrize("name", LOW_PRECISIONS)
def test_a_low_precision_pipeline_saves_the_original_weights(tiny_seq2seq, tmp_path, name):
    correct = pipeline("text2text-generation", model=str(tiny_seq2seq), precision=name)

    assert correct(OCR) == correct(OCR, num_beams=2) == [{"generated_text": TRUTH}]
    correct.save_pretrained(tmp_path)

    torch.testing.assert_close(*(load_model(f)[0].state_dict() for f in (tmp_path, tiny_seq2seq)), rtol=0, atol=0)


@needs_int8
def test_int8_scales_each_token_separately_and_does_not_overflow():
    layer = torch.nn.Linear(64, 8).requires_grad_(False)
    layer.weight.fill_(1)
    tokens = torch.tensor([[1e-3], [1e4], [-1e4], [0]]).expand(4, 64)

    torch.testing.assert_close(Int8Linear(layer)(tokens), layer(tokens), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("has_bf16", "width", "expected"),
    [(True, 512, "bf16"), (False, 128, "fp32"), pytest.param(False, 512, "int8", marks=needs_int8)],
)
def test_auto_depends_on_the_hardware_and_the_model_width(monkeypatch, has_bf16, width, expected):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: has_bf16)
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: False)
    model = AutoModelForSeq2SeqLM.from_config(T5Config(vocab_size=4, d_model=width, d_kv=4, d_ff=4, num_layers=1))

    assert choose_precision(model, "auto") == expected


def test_an_unsupported_precision_is_explained(tiny_byt5, monkeypatch, caplog):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: False)
    monkeypatch.setattr(precision.platform, "machine", lambda: "aarch64")

    Corrector.from_pretrained(tiny_byt5, precision="bf16")
    assert "may be slower" in caplog.text
    with pytest.raises(InputError, match="int8 is not supported on aarch64"):
        Corrector.from_pretrained(tiny_byt5, precision="int8")


@pytest.mark.parametrize("has_bf16", [True, False])
def test_training_uses_bf16_where_auto_does(monkeypatch, tmp_path, has_bf16):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: has_bf16)
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: False)

    assert PostCorrectionConfig(str(tmp_path), use_cpu=True).bf16 is has_bf16
