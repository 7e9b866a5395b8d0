import json
import math
from collections import Counter

import pytest
import torch
from datasets import Dataset
from datasets.fingerprint import Hasher
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_ocrpost import InputError, LearnedInjector
from hf_ocrpost.baselines.error_generator.model import loss_with_copy_penalty
from hf_ocrpost.baselines.words.model import PAD
from hf_ocrpost.cli import main

MISREAD = {"on": "cn", "no": "nc", "me": "rne"}
PAIRS = {"ocr": ["cn nc, Rne no"], "truth": ["on no, Me no"]}


@pytest.fixture(scope="module")
def injector():
    return LearnedInjector.from_pairs(PAIRS, steps=40, share=1)


@pytest.fixture(scope="module")
def folder(injector, tmp_path_factory):
    injector.save_pretrained(folder := tmp_path_factory.mktemp("generator"))
    return folder


def test_the_loss_is_equation_2():
    logits = torch.tensor([[[0.1, 0.6, 0.3], [0.2, 0.3, 0.5]]]).log()

    loss = loss_with_copy_penalty(logits, torch.tensor([[1, PAD]]), torch.tensor([[2, 2]]))

    assert loss.item() == pytest.approx(-(math.log(0.3) + math.log(0.5)) / 2 + 1 / -math.log(0.6))


def test_it_makes_the_errors_that_it_was_shown_and_keeps_capitals_and_marks(injector):
    noisy = Counter(injector.corrupt(["«On» no, me 1904 þú"] * 50, range(50)))

    assert noisy["«Cn» nc, rne 1904 þú"] > 40


def test_a_fraction_of_the_words_is_misread_and_batches_make_no_difference(folder):
    clean = Dataset.from_dict({"text": ["on no me on"] * 60})
    injector = LearnedInjector.from_pretrained(folder, share=0.25)

    def noise(injector, size=60):
        return clean.map(injector, batched=True, with_indices=True, batch_size=size)["ocr"][:]

    assert noise(injector) == noise(injector, 7) != noise(injector.for_epoch(1))
    assert sum(word not in MISREAD for word in " ".join(noise(injector)).split()) / 240 == pytest.approx(0.25, abs=0.08)


@settings(max_examples=20)
@given(st.text("onMe7.þ \t\n", max_size=30))
def test_white_space_stays(injector, text):
    [noisy] = injector.corrupt([text], [0])

    assert list(filter(str.isspace, noisy)) == list(filter(str.isspace, text))
    assert len(noisy.split()) == len(text.split())


def test_a_saved_generator_is_the_same_to_datasets_and_to_the_command(injector, folder, tmp_path):
    (tmp_path / "clean.txt").write_text("no men\nmoon on\n")
    options = ["--generator", folder, "--share", 1, "-o", tmp_path / "noisy.txt"]

    assert main(list(map(str, ["corrupt", tmp_path / "clean.txt", *options]))) == 0

    assert (tmp_path / "noisy.txt").read_text().splitlines() == injector.corrupt(["no men", "moon on"], range(2))
    assert Hasher.hash(LearnedInjector.from_pretrained(folder, share=1)) == Hasher.hash(injector)
    assert {file.name for file in folder.iterdir()} == {"README.md", "config.json", "model.safetensors"}


def test_the_papers_size_trains(tmp_path):
    LearnedInjector.from_pairs(PAIRS, size="paper", steps=1).save_pretrained(tmp_path)

    config = json.loads((tmp_path / "config.json").read_text())
    assert (config["embedding_width"], config["width"], config["attends"]) == (128, 512, False)


@pytest.mark.parametrize(
    ("changes", "weights", "message"),
    [({"format_version": 2}, None, "upgrade"), ({"model_type": "t5"}, None, "found a t5"), ({}, b"cut", "unreadable")],
)
def test_a_newer_format_another_model_type_or_damaged_weights_are_refused(folder, tmp_path, changes, weights, message):
    (tmp_path / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | changes))
    (tmp_path / "model.safetensors").write_bytes(weights or (folder / "model.safetensors").read_bytes())

    with pytest.raises(InputError, match=message):
        LearnedInjector.from_pretrained(tmp_path)


@pytest.mark.parametrize(
    ("pairs", "options", "message"),
    [
        ({"ocr": ["on"], "truth": ["on"]}, {}, "misread words"),
        ({"ocr": ["cn"], "truth": ["on", "no"]}, {}, "found 1 and 2"),
        (PAIRS, {"size": "huge"}, "'cpu' or 'paper'"),
        (PAIRS, {"steps": 0}, "1 or more"),
        (PAIRS, {"share": 50}, "from 0 to 1"),
    ],
)
def test_mistakes_are_found_before_training(pairs, options, message):
    with pytest.raises(InputError, match=message):
        LearnedInjector.from_pairs(pairs, **options)


def test_a_tilde_is_the_home_folder(injector, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)

    injector.save_pretrained("~/generator")

    assert Hasher.hash(LearnedInjector.from_pretrained("~/generator", share=1)) == Hasher.hash(injector)
