import hashlib
from functools import partial

import pytest

from hf_ocrpost.data.icelandic import download_icelandic
from hf_ocrpost.data.pairs import load_pairs
from hf_ocrpost.errors import InputError

FILES = [
    ("train/original/a.txt", "/data/parallel/50k_gold/original/a.txt", b"rnan\n"),
    ("train/corrected/a.txt", "/data/parallel/50k_gold/corrected/a.txt", b"man\n"),
    ("test-old/original/test.txt", "/test_data/original/test.txt", b"tbe\n"),
]


@pytest.fixture
def download(server, write, tmp_path):
    server.files.update({url: body for _, url, body in FILES})
    registry = write("registry.txt", "".join(f"{name} {hashlib.sha256(body).hexdigest()}\n" for name, _, body in FILES))
    return partial(download_icelandic, cache=tmp_path / "cache", _base_url=server.url, _registry=registry)


def test_the_download_is_laid_out_for_load_pairs(download):
    assert load_pairs(download() / "train").to_list() == [{"ocr": "rnan", "truth": "man", "document": "a"}]


def test_only_what_is_damaged_in_the_cache_is_fetched_again(download, server):
    damaged = download() / FILES[0][0]
    damaged.write_bytes(b"r")
    server.requested.clear()
    download()
    assert server.requested == [FILES[0][1]]
    assert damaged.read_bytes() == FILES[0][2]


def test_a_corrupted_download_is_refused_and_not_kept(download, server, tmp_path):
    server.files[FILES[0][1]] = b"something else"
    with pytest.raises(InputError, match="checksum"):
        download()
    assert not list((tmp_path / "cache").rglob("*.txt"))


def test_a_missing_file_gives_its_status(download, server):
    del server.files[FILES[1][1]]
    with pytest.raises(InputError, match="HTTP status 404"):
        download()


def test_a_failed_connection_gives_advice(download, server):
    server.shutdown()
    server.server_close()
    with pytest.raises(InputError, match=r"no connection.*--data"):
        download()


def test_the_registry_matches_the_papers_files(server, shared_data, tmp_path):
    for part, upstream in [
        ("train", "data/parallel/50k_gold"),
        ("test-old", "test_data"),
        ("test-modern", "test_data"),
    ]:
        for file in (shared_data / "icelandic" / part).glob("*/*"):
            server.files[f"/{upstream}/{file.parent.name}/{file.name}"] = file.read_bytes()
    folder = download_icelandic(cache=tmp_path, _base_url=server.url)
    assert len(list(folder.rglob("*.txt"))) == len(server.files) == 164
