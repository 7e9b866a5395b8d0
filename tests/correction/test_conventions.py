"""What users of Hugging Face type without looking it up."""

import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest
import torch
from datasets import Dataset, DatasetDict
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModel, GenerationConfig, pipeline

from hf_ocrpost import Corrector, Detector, InputError, LearnedInjector, Recognizer, load_pairs
from hf_ocrpost.models.generative.seq2seq.proposer import GenerateSearch

SAVED = Path(__file__).parents[1] / "compatibility/saved"
TASK, OCR = "text2text-generation", "pessi rnaður kom heim i gær"


@pytest.mark.slow
def test_a_new_process_may_import_transformers_first():
    code = f"""
from transformers import AutoConfig, pipeline
import hf_ocrpost
print(AutoConfig.from_pretrained({str(SAVED / "rules")!r}).model_type)
print(ascii(pipeline({TASK!r}, model="icelandic")("pessi rnaður")[0]["generated_text"]))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)

    assert done.stdout.splitlines() == ["ocrpost-rules", ascii("þessi maður")], done.stderr


@pytest.mark.parametrize("name", ["tagger", "channel", "rules", "spelling", "natas", "recognizer", "generator"])
def test_auto_classes_load_our_folders(name):
    model = AutoModel.from_pretrained(SAVED / name)

    assert type(model).__module__.startswith("hf_ocrpost") and type(model.config) is type(
        AutoConfig.from_pretrained(SAVED / name)
    )


def test_every_loader_takes_the_hubs_keywords(tmp_path):
    hub = {"token": "none", "cache_dir": tmp_path, "local_files_only": True}
    expected = Corrector.from_pretrained(SAVED / "char").correct(OCR).text

    assert pipeline(TASK, model=str(SAVED), subfolder="char", **hub)(OCR)[0]["generated_text"] == expected
    assert Corrector.from_pretrained(SAVED, subfolder="char", **hub).correct(OCR).text == expected != OCR
    assert Detector.from_pretrained(SAVED, subfolder="tagger", **hub).detect(OCR)
    assert Recognizer.from_pretrained(SAVED, subfolder="recognizer", **hub).recognize([SAVED / "line.png"])[0].text
    assert LearnedInjector.from_pretrained(SAVED, subfolder="generator", **hub).corrupt([OCR], [0])
    with pytest.raises(InputError, match="treshold"):
        Corrector.from_pretrained(SAVED / "char", treshold=0.5)


def test_tokenizer_keywords_and_a_generation_config_are_taken():
    fix = pipeline(TASK, model=str(SAVED / "char"))

    assert fix(OCR, padding=True, truncation=True) == fix(OCR)
    with patch.object(GenerateSearch, "outputs", autospec=True, side_effect=GenerateSearch.outputs) as search:
        beamed = fix(OCR, generation_config=GenerationConfig(num_beams=2, max_new_tokens=3))
    assert search.call_args.args[0]._options["num_beams"] == 2 and beamed != [{"generated_text": OCR}]


def test_raw_output_is_that_of_generate(tiny_bart):
    fix = pipeline(TASK, model=str(SAVED / "char"), threshold=1)
    written = fix.tokenizer.decode(fix.model.generate(**fix.tokenizer(OCR, return_tensors="pt"))[0], True)

    assert fix(f" {OCR}\n\n", raw=True) == [{"generated_text": f" {written}\n\n"}] and written != OCR
    with pytest.raises(InputError, match="only for encoder-decoders"):
        pipeline(TASK, model=str(SAVED / "channel"))(OCR, raw=True)


def test_a_saved_pipeline_keeps_its_threshold(tmp_path):
    fix = pipeline(TASK, model=str(SAVED / "tagger"), threshold=0.93)

    fix.save_pretrained(tmp_path)

    assert Corrector.from_pretrained(tmp_path).threshold == 0.93 != fix.model.config.ocrpost["threshold"]


def test_the_pipeline_refuses_a_model_with_weights_missing(tmp_path):
    folder = shutil.copytree(SAVED / "char", tmp_path / "model")
    weights = load_file(folder / "model.safetensors")
    save_file({name: value for name, value in weights.items() if "fc1" not in name}, folder / "model.safetensors")

    with pytest.raises(InputError, match="all the weights"):
        pipeline(TASK, model=str(folder))


def test_the_pipeline_takes_its_device_within_a_process_group(tmp_path):
    torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
    try:
        fix = pipeline(TASK, model=str(SAVED / "char"), device="meta")
    finally:
        torch.distributed.destroy_process_group()

    assert fix.device.type == fix.model.device.type == "meta"


COLUMNS = {"input": ["pessi rnaður", None], "target": ["þessi maður", "kom"]}


@pytest.mark.parametrize(
    "source",
    [COLUMNS, Dataset.from_dict(COLUMNS), DatasetDict(train=Dataset.from_dict(COLUMNS)), pd.DataFrame(COLUMNS)],
    ids=lambda source: type(source).__name__,
)
def test_pairs_are_loaded_from_memory(source, caplog):
    pairs = load_pairs(source)

    assert (pairs["ocr"][:], pairs["truth"][:]) == (["pessi rnaður"], ["þessi maður"]) and "side missing" in caplog.text


def test_a_nested_column_has_a_dotted_name():
    rows = {"scan": [{"text": "pessi"}], "ground_truth": [{"transcription_unit": "þessi", "tokens": 1}]}

    assert load_pairs(rows, ocr_column="scan.text")[0] | {"document": 0} == {
        "ocr": "pessi",
        "truth": "þessi",
        "document": 0,
    }
    with pytest.raises(InputError, match="no 'txt' in it"):
        load_pairs(rows, ocr_column="scan.txt")
