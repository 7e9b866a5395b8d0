"""Two real processes, launched twice with the configurations that we ship. `two_processes.py` is what they run."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from datasets import Dataset
from safetensors.torch import load_file

from hf_ocrpost import Corrector, InputError, PostCorrectionConfig, PostCorrectionTrainer, load_pairs, score

CONFIGS = Path(__file__).parents[2] / "recipes/accelerate"


@pytest.fixture(scope="module")
def folder(make_pairs, tiny_byt5, tmp_path_factory):
    folder = tmp_path_factory.mktemp("processes")
    for name, pairs in (("train", make_pairs(300)), ("test-old", make_pairs(2, seed=1))):
        for side, column in (("original", "ocr"), ("corrected", "truth")):
            (folder / "data" / name / side).mkdir(parents=True)
            (folder / "data" / name / side / "page.txt").write_text("\n".join(pairs[column]) + "\n", encoding="utf-8")
    # Three documents, one of them short: neither they nor their lines divide by two.
    make_pairs(67, seed=2).to_json(folder / "validation.jsonl")
    (folder / "clean.txt").write_text("\n".join(make_pairs(2000, seed=3)["truth"]), encoding="utf-8")
    (folder / "other-node").mkdir()
    shutil.copytree(tiny_byt5, folder / "byt5")
    return folder


@pytest.fixture(scope="module")
def launch(folder, hub_server, loopback):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("HF_")}
    environment |= {"HF_ENDPOINT": hub_server.url, "HF_HOME": str(folder / "home"), "HF_TOKEN": loopback.WRITE_TOKEN}
    environment |= {"HF_HUB_DISABLE_TELEMETRY": "1", "HF_HUB_DISABLE_XET": "1", "no_proxy": "127.0.0.1"}
    environment |= {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}

    def run(name, config):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = str(free.getsockname()[1])
        command = [sys.executable, "-m", "accelerate.commands.launch", "--config_file", CONFIGS / config]
        command += ["--main_process_port", port, Path(__file__).with_name("two_processes.py"), name]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=1200)
        reports = [folder / f"{name}-{rank}.json" for rank in (0, 1)]
        assert all(path.exists() for path in reports), done.stderr
        return SimpleNamespace(ranks=[json.loads(path.read_text()) for path in reports], **vars(done))

    return run


@pytest.fixture(scope="module")
def first(launch, folder):
    done = launch("first", "ddp.yaml")
    shutil.copytree(folder / "runs/killed", folder / "runs/killed-too")
    return done


@pytest.fixture(scope="module")
def second(first, launch):
    return launch("second", "fsdp.yaml")


def weights_of(folder, run):
    """Leaves out the key biases: their gradient is only rounding error, which Adam magnifies."""
    weights = load_file(folder / "runs" / run / "model.safetensors")
    return {name: weight for name, weight in weights.items() if not name.endswith("k_proj.bias")}


def test_confusions_tables_and_tokenizers_are_built_once(first):
    assert [rank["built"] for rank in first.ranks] == [[1, 1, 1], [0, 0, 0]]


def test_processes_get_different_rows_and_different_noise(first, folder):
    pairs = load_pairs(folder / "data/train")
    real = set(zip(pairs["ocr"], pairs["truth"], strict=True))
    one, other = ({tuple(pair) for pair in rank["lines"]} for rank in first.ranks)

    assert min(len(lines & real) for lines in (one, other)) >= 10 and min(len(one - real), len(other - real)) >= 10
    assert not one & other


def test_validation_has_each_line_once_and_scores_as_one_process_does(first, folder):
    pairs = load_pairs(folder / "validation.jsonl")

    alone = Corrector.from_pretrained(folder / "runs/whole").correct_lines(pairs["ocr"], documents=pairs["document"])

    scores = score(predictions=alone, references=pairs["truth"], ocr=pairs["ocr"])
    assert scores.cer_reduction > 0
    assert all(rank["predictions"] == alone and rank["scores"] == scores.to_dict() for rank in first.ranks)


def test_only_the_first_process_writes_or_pushes(first, hub_server):
    assert "README.md" in first.ranks[0]["written"] and set(first.ranks[1]["written"]) <= {"rng_state_1.pth"}
    assert hub_server.handled.count("preupload") == 1 and len(hub_server.repos["anna/whole"].commits) == 2


def test_what_the_first_process_refuses_stops_both(first):
    assert all("status 403" in rank["refused"] and "process 1 does not" in rank["unshared"] for rank in first.ranks)


def test_the_icelandic_recipes_run_unchanged(first, folder):
    assert all(rank["recipes"] == [0, 0, 0] for rank in first.ranks)
    assert first.stdout.count("test-old") == 3
    card = (folder / "runs/byt5-icelandic/README.md").read_text(encoding="utf-8")
    assert "injected errors: 0%" in card and "in 2 processes" in card and "python byt5_icelandic.py --data" in card


def test_a_killed_run_resumes_to_the_same_model_and_leaves_nothing_behind(first, second, folder):
    assert first.returncode and "SIGKILL" in first.stderr and second.returncode == 0, second.stderr
    assert [rank["resumed"] for rank in second.ranks] == [[4, 5]] * 2
    for name in ("model.safetensors", "config.json"):
        assert (folder / "runs/killed" / name).read_bytes() == (folder / "runs/whole" / name).read_bytes()
    assert len(list((folder / "runs/killed").iterdir())) == 3


def test_one_process_can_finish_what_two_began(first, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr("hf_ocrpost.training.data.corpus.SAMPLE_CHARACTERS", 20_000)
    args = PostCorrectionConfig("runs/killed-too", max_steps=6, per_device_train_batch_size=8, bf16=False)
    data = {"train_dataset": load_pairs("data/train"), "eval_dataset": load_pairs("validation.jsonl")}
    trainer = PostCorrectionTrainer("tagger", args, **data, clean="clean.txt")

    trainer.train()

    assert [entry["step"] for entry in trainer.state.log_history if "eval_cer" in entry] == [3, 5, 6]


def test_fsdp_shards_every_family_and_resumes(second):
    for rank in second.ranks:
        assert rank["sharded"] == {"ocrpost-tagger": True, "mbart": True, "t5": True}
        assert rank["recipes"] == [0, 0] and rank["resumed under FSDP"] == [4, 5]


@pytest.mark.parametrize(
    ("model", "twin", "tolerance"),
    [("tagger", "ddp-tagger", 4e-4), ("scratch", "scratch-icelandic", 2e-4), ("byt5", "byt5-icelandic", 3e-5)],
)
def test_fsdp_saves_the_whole_model_that_ddp_does(second, folder, model, twin, tolerance):
    """To within a tenth of one step. Weights that are saved in 8 bits may be rounded to neighbouring values."""
    sharded, whole = weights_of(folder, f"fsdp-{model}"), weights_of(folder, twin)
    for name in [name for name, value in whole.items() if value.dtype == torch.float8_e4m3fn]:
        torch.testing.assert_close(sharded.pop(name).float(), whole.pop(name).float(), atol=2**-9, rtol=2**-3)
    torch.testing.assert_close(sharded, whole, atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("environment", "settings", "message"),
    [
        (["ACCELERATE_USE_FSDP", "FSDP_CPU_RAM_EFFICIENT_LOADING"], {}, "set it to false"),
        (["ACCELERATE_USE_DEEPSPEED"], {}, "use FSDP"),
        ([], {"save_on_each_node": True}, "must share output_dir"),
    ],
)
def test_a_launch_that_would_go_wrong_is_refused(tmp_path, monkeypatch, environment, settings, message):
    args = PostCorrectionConfig(str(tmp_path), **settings)
    for name in environment:
        monkeypatch.setenv(name, "true")

    with pytest.raises(InputError, match=message):
        PostCorrectionTrainer("tagger", args, train_dataset=Dataset.from_dict({}))


def test_processes_wait_as_long_as_they_were_told_and_share_a_recognizers_statistics(first):
    assert [rank["timeout"] for rank in first.ranks] == [7200, 7200]
    assert first.ranks[0]["statistics"] == first.ranks[1]["statistics"] != []
