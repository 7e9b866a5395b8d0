"""What a GPU needs of the code, as far as a machine without one can show it. `tests/gpu` has the rest."""

import multiprocessing
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from datasets import Dataset

from hf_ocrpost import Corrector
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.models.tagger.model import NetworkOnDevice

SAVED = Path(__file__).parents[1] / "compatibility/saved"
LINES = (SAVED / "pages/1.txt").read_text(encoding="utf-8").splitlines()


@pytest.fixture
def as_with_cuda(monkeypatch):
    """Tensors are pickled as those on a GPU are, and torch tells a forked process that it cannot use one."""
    monkeypatch.setattr(torch.serialization, "location_tag", lambda _: "cuda:0")
    monkeypatch.setattr(torch.cuda, "_is_in_bad_fork", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr("hf_ocrpost.models.devices._has_gpu_driver", lambda: True)


def in_fork(work):
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=lambda: sender.send(work()))
    process.start()
    sender.close()
    try:
        assert receiver.poll(60)
        return receiver.recv()
    finally:
        process.kill()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tagger", "char", "adapter", "natas", "combination", "auto"])
def test_map_runs_a_gpus_model_on_the_cpu_in_forked_workers(name, request):
    corrector = Corrector.from_pretrained(name) if name == "auto" else Corrector(*load_model(SAVED / name))
    pages = Dataset.from_dict({"ocr": LINES})
    expected = corrector(pages[:])["corrected"]
    request.getfixturevalue("as_with_cuda")

    assert pages.map(corrector, batched=True, num_proc=2)["corrected"][:] == expected != LINES


def test_a_worker_says_so_takes_one_thread_and_moves_no_other_tensor(request, caplog):
    corrector = Corrector(*load_model(SAVED / "tagger"))
    request.getfixturevalue("as_with_cuda")
    ours, other = pickle.dumps(corrector), pickle.dumps(torch.ones(1))

    def unpickle():
        torch.set_num_threads(2)
        pickle.loads(ours)
        with pytest.raises((RuntimeError, AssertionError), match="CUDA"):
            pickle.loads(other)
        return caplog.text.count("runs the model on the CPU"), torch.get_num_threads()

    assert in_fork(unpickle) == (1, 1)


def test_an_adapter_for_the_cpu_is_not_read_onto_a_gpu(monkeypatch):
    monkeypatch.setattr("peft.peft_model.infer_device", lambda: "cuda:99")

    assert Corrector.from_pretrained(SAVED / "adapter", device="cpu").correct_lines(LINES) != LINES


def test_the_tagger_calls_its_device_from_one_thread_at_a_time():
    model, _ = load_model(SAVED / "tagger")
    network, ids = NetworkOnDevice(model), model.alphabet.stream([LINES]).ids
    features, device = network.hash_features(ids), threading.Lock()

    def occupy(*_):
        assert device.acquire(blocking=False)
        time.sleep(0.02)
        device.release()

    with model.norm.register_forward_hook(occupy), ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(lambda _: network.encode(ids, features, ()), range(4))

    assert all(np.array_equal(first, other) for other in others)
