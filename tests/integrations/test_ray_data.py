import ipaddress
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pandas
import psutil
import pyarrow
import pyarrow.parquet
import pytest

from hf_ocrpost import BatchCorrector, Corrector, InputError

RECIPE = Path(__file__).parents[2] / "recipes/ray_correct.py"
ROWS = ["og pað var gott veður í gær", None, "", "hann kom\nog pað var seint"]
CORRECTED = ["og það var gott veður í gær", None, "", "hann kom\nog það var seint"]


@pytest.fixture(scope="module")
def icelandic():
    return BatchCorrector("icelandic")


def test_a_batch_comes_back_in_its_own_format_with_its_other_columns(icelandic):
    frame = pandas.DataFrame({"id": range(4), "text": ROWS})
    arrays = {name: frame[name].to_numpy() for name in frame}
    expected = {"id": [0, 1, 2, 3], "text": ROWS, "corrected": CORRECTED}

    assert icelandic(pyarrow.table(frame)).to_pydict() == expected
    assert pyarrow.Table.from_pandas(icelandic(frame)).to_pydict() == expected
    assert icelandic(arrays)["corrected"].tolist() == CORRECTED and list(arrays) == list(frame) == ["id", "text"]


def test_only_the_corrected_column_may_be_replaced(icelandic):
    table = pyarrow.table({"ocr": ROWS, "corrected": CORRECTED})

    assert BatchCorrector("icelandic", output_column="ocr")(table)["ocr"].to_pylist() == CORRECTED
    with pytest.raises(InputError, match="already has a column corrected"):
        icelandic(table)
    with pytest.raises(InputError, match="expected text in the column ocr"):
        icelandic(pyarrow.table({"ocr": [1, 2]}))


def watch(job):
    """Kills the first worker that is at work on a batch. Returns how many died, and every address that Ray used."""
    killed, hosts, deadline = 0, set(), time.monotonic() + 300
    while job.poll() is None:
        if time.monotonic() > deadline:
            job.terminate()
        for process in psutil.Process(job.pid).children(recursive=True):
            with suppress(psutil.Error):
                if killed:
                    hosts |= {end.ip for each in process.net_connections() for end in (each.laddr, each.raddr) if end}
                elif "(BatchCorrector)).submit" in " ".join(process.cmdline()):
                    process.kill()
                    killed += 1
        time.sleep(2 if killed else 0.1)
    return killed, hosts


def is_loopback(host):
    address = ipaddress.ip_address(host)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


@pytest.mark.slow
def test_a_local_ray_gives_what_one_process_gives_although_a_worker_is_killed(tmp_path, make_pairs, tiny_model):
    pages = ["\n".join(make_pairs(40, seed=seed)["ocr"]) for seed in range(20)] * 10
    (tmp_path / "pages").mkdir()
    for start in range(0, len(pages), 50):
        part = pyarrow.table({"id": range(start, start + 50), "ocr": pages[start : start + 50]})
        pyarrow.parquet.write_table(part, tmp_path / f"pages/{start}.parquet")
    expected = [each.text for each in Corrector.from_pretrained(tiny_model).correct_many(pages)]
    command = [sys.executable, RECIPE, "pages", "--model", tiny_model, "--output", "out", "--workers", "2"]

    # A request for a metadata address or a usage report would arrive here.
    with socket.create_server(("127.0.0.1", 0)) as proxy, (tmp_path / "log").open("w") as log:
        proxies = dict.fromkeys(("http_proxy", "https_proxy"), f"http://127.0.0.1:{proxy.getsockname()[1]}")
        environment = os.environ | proxies | {"no_proxy": "127.0.0.1,localhost"}
        job = subprocess.Popen([*command, "--rows-per-batch", "17"], cwd=tmp_path, env=environment, stderr=log)
        killed, hosts = watch(job)
        proxy.setblocking(False)
        with pytest.raises(BlockingIOError):
            proxy.accept()

    assert job.returncode == 0, (tmp_path / "log").read_text()
    assert killed and hosts and all(map(is_loopback, hosts)), hosts
    assert pyarrow.parquet.read_table(tmp_path / "out").sort_by("id")["corrected"].to_pylist() == expected != pages
    again = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert again.returncode == 2 and "out is not empty" in again.stderr
