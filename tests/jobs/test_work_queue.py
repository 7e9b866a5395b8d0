import os
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributed import HashStore

from hf_ocrpost.documents.folders import resolve_paths, threaded_map
from hf_ocrpost.jobs import workers
from hf_ocrpost.jobs.run import order_batches
from hf_ocrpost.jobs.step import BATCH_CHARACTERS, Step, Task
from hf_ocrpost.jobs.workers import Worker, assign_device, cores_for_worker, device_for_worker


def on_a_machine(workers):
    """The second machine, so that ranks differ from local ranks."""
    return [Worker(workers + index, 2 * workers, index, workers, 0, "") for index in range(workers)]


@given(st.lists(st.integers(0, BATCH_CHARACTERS) | st.integers(0, 50 * BATCH_CHARACTERS)))
def test_every_batch_has_one_turn_with_big_files_first_and_the_rest_in_order(sizes):
    batches = list(Step.batches(Step, (Task(Path("a.txt"), Path("b.txt"), size) for size in sizes)))
    big = sorted((size for size in sizes if size > BATCH_CHARACTERS), reverse=True)

    handed_out = [job.size for index in order_batches(batches) for job in batches[index]]

    assert handed_out == big + [size for size in sizes if size <= BATCH_CHARACTERS]


@given(st.integers(1, 40), st.integers(1, 200))
def test_the_workers_of_a_machine_use_all_its_cores_evenly(workers, cores):
    shares = [cores_for_worker(worker, cores) for worker in on_a_machine(workers)]

    assert sum(shares) == max(cores, workers) and max(shares) - min(shares) <= 1


@pytest.mark.parametrize(
    ("given_threads", "is_alone", "threads"), [("1", False, [3]), ("1", True, [6]), ("4", False, [])]
)
def test_torch_gets_a_share_of_the_allowed_cores_unless_a_number_was_chosen(
    monkeypatch, given_threads, is_alone, threads
):
    asked = []
    monkeypatch.setenv("OMP_NUM_THREADS", given_threads)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)))
    monkeypatch.setattr(torch, "set_num_threads", asked.append)

    assert (assign_device(on_a_machine(2)[0], "cpu", is_alone=is_alone), asked) == ("cpu", threads)


@pytest.mark.parametrize(
    ("device", "gpus", "expected"),
    [
        (None, 4, ["cuda:0", "cuda:1", "cuda:2"]),
        ("cuda", 2, ["cuda:0", "cuda:1", "cuda:0"]),
        ("cpu", 4, ["cpu"] * 3),
        (None, 0, [None] * 3),
    ],
)
def test_each_worker_takes_its_own_gpu(device, gpus, expected):
    assert [device_for_worker(worker, device, gpus=gpus) for worker in on_a_machine(3)] == expected


def test_a_worker_is_awaited_for_as_long_as_it_has_a_heartbeat(monkeypatch):
    store, clock = HashStore(), SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(workers, "time", clock)
    monkeypatch.setattr(workers, "HEARTBEAT_SECONDS", 0.001)
    first, busy = (workers.WorkerStore(store, Worker(rank, 3, rank, 3, 0, "")) for rank in range(2))
    assert not first.is_silent(1)

    with busy.sending_heartbeats():
        deadline = time.monotonic() + 60
        while not store.add("heartbeat/1", 0):
            assert time.monotonic() < deadline
            os.sched_yield()
    clock.monotonic = lambda: 10 * 3600

    assert (first.is_silent(1), first.is_silent(2)) == (False, True)


def test_a_concurrent_map_keeps_every_answer_in_order():
    assert list(threaded_map(str, range(10_001))) == list(map(str, range(10_001)))


def test_places_are_where_resolve_leads(tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/file").touch()
    for link, target in {"to-folder": "folder", "to-file": "folder/file", "dangling": "folder/new"}.items():
        (tmp_path / link).symlink_to(target)
    names = ["to-folder/file", "to-folder/new/deeper", "to-file", "dangling", "to-folder", "to-folder/.."]
    paths = [tmp_path / name for name in names]

    found = [(place.folder / place.name, place.status is not None) for place in resolve_paths(paths)]

    assert found == [(path.resolve(), path.exists()) for path in paths]
