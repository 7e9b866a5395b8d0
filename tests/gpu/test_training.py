"""Every family trains and resumes under `accelerate launch`. Starting it is slow, so one launch makes many runs."""

import json
import math
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import load_file

from hf_ocrpost import Corrector, Recognizer
from hf_ocrpost.models.generative.precision import has_bf16
from hf_ocrpost.training.muon import MuonAdamW

CONFIGS = Path(__file__).parents[2] / "recipes/accelerate"
COUNTED = ["channel", "rules", "spelling"]
STEPPED = ["tagger", "char", "context", "natas", "bart", "bart+lora", "byt5", "llama", "llama+lora", "recognizer"]

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("device")]


@pytest.fixture(scope="module")
def inputs(make_pairs, make_lines, tiny_bart, tiny_byt5, tiny_causal, tmp_path_factory):
    folder = tmp_path_factory.mktemp("launches")
    make_pairs(120).save_to_disk(folder / "pairs")
    make_lines(24).save_to_disk(folder / "lines")
    for name, model in {"bart": tiny_bart, "byt5": tiny_byt5, "llama": tiny_causal}.items():
        shutil.copytree(model, folder / name)
    return folder


@pytest.fixture(scope="module", params=[("bf16", 1), ("fp16", 1), ("fp16", 2)], ids=["bf16", "fp16", "ddp"])
def launch(request, device, inputs):
    precision, processes = request.param
    if device == "cpu" and precision == "fp16":
        if processes == 1:
            pytest.skip("needs a GPU, as fp16 does")
        precision = "bf16"
    if device != "cpu" and torch.accelerator.device_count() < processes:
        pytest.skip("needs two GPUs")
    if device == "cuda" and precision == "bf16" and not has_bf16(torch.device(device)):
        pytest.skip("needs a GPU with bf16")
    (folder := inputs / f"{precision}-{processes}").mkdir()
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    config = CONFIGS / ("one_gpu.yaml" if processes == 1 else "ddp.yaml")
    command = [sys.executable, "-m", "accelerate.commands.launch", "--config_file", config, "--main_process_port", port]
    command += ["--mixed_precision", precision, Path(__file__).with_name("launched.py"), device, *COUNTED, *STEPPED]
    environment = os.environ | {"HF_HUB_OFFLINE": "1"} | ({"CUDA_VISIBLE_DEVICES": ""} if device == "cpu" else {})

    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)

    assert done.returncode == 0, done.stderr
    reports = json.loads((folder / "reports.json").read_text())
    return SimpleNamespace(precision=precision, processes=processes, runs=folder / "runs", reports=reports)


@pytest.mark.parametrize("name", STEPPED)
def test_a_run_learns_resumes_and_saves_a_model_that_the_cpu_loads(launch, device, name):
    report = launch.reports[name]
    if (name, launch.precision) == ("byt5", "fp16"):
        assert "InputError: fp16 is not supported for a T5 model" in report["error"]
        return

    assert "error" not in report, report["error"]
    assert (report["device"], report["precision"], report["processes"]) == (device, launch.precision, launch.processes)
    assert report["resumed steps"] == [8, 9, 10, 11] and report["has learned"]
    assert len(report["losses"]) == 12 and all(map(math.isfinite, report["losses"]))
    [weights] = (launch.runs / name).glob("*.safetensors")
    assert all(each.float().isfinite().all() for key, each in load_file(weights).items() if "tables." not in key)
    (Recognizer if name == "recognizer" else Corrector).from_pretrained(launch.runs / name, device="cpu")


@pytest.mark.parametrize("name", COUNTED)
def test_a_model_that_takes_no_steps_is_fitted(launch, name):
    assert "error" not in (report := launch.reports[name]), report["error"]
    corrector = Corrector.from_pretrained(launch.runs / name, device="cpu", threshold=0.2)
    assert corrector.correct("hann kom heim um rnorguninn").text == "hann kom heim um morguninn"


def test_muon_moves_a_large_matrix_as_it_does_on_the_cpu(device):
    gradient = torch.randn(512, 400, generator=torch.Generator().manual_seed(0))

    def step(on):
        matrix = torch.nn.Parameter(torch.zeros_like(gradient, device=on))
        matrix.grad = gradient.to(on)
        MuonAdamW([{"params": [matrix], "is_hidden": True}], lr=1, weight_decay=0).step()
        return matrix.detach().cpu().flatten()

    assert torch.cosine_similarity(step(device), step("cpu"), dim=0) > 0.99
