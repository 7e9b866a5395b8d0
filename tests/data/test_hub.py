import hashlib
import json
import os
import subprocess
import sys

import pytest
from datasets import Dataset, DatasetDict

from hf_ocrpost.data.hub import is_hub_id
from hf_ocrpost.data.pairs import load_pairs
from hf_ocrpost.errors import InputError

COMMIT = "a" * 40
# The libraries read their endpoint on import, so the client is a process of its own.
CLIENT = """
import json, sys

def only_loopback(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] != "127.0.0.1":
        raise SystemExit(f"tried to reach {arguments[0]}")

sys.addaudithook(only_loopback)
import datasets
from hf_ocrpost.data.clean import load_text
from hf_ocrpost.data.pairs import load_pairs
from hf_ocrpost.errors import InputError

datasets.config.USE_PARQUET_EXPORT = False

def attempt(load, name, **options):
    try:
        return load(name, **options).to_list()
    except InputError as error:
        return str(error)

print(json.dumps([
    attempt(load_pairs, "library/pages"),
    attempt(load_text, "library/pages", split="test"),
    attempt(load_pairs, "library/pages", split="dev"),
    attempt(load_pairs, "library/absent"),
]))
"""


def serve_dataset(server, name, files):
    listing = [{"type": "file", "path": path, "size": len(body), "oid": COMMIT} for path, body in files.items()]
    info = {"id": name, "sha": COMMIT, "siblings": [{"rfilename": path} for path in files]}
    server.files[f"/api/datasets/{name}"] = json.dumps(info).encode()
    for revision in ("main", COMMIT):
        server.files[f"/api/datasets/{name}/revision/{revision}"] = json.dumps(info).encode()
        server.files[f"/api/datasets/{name}/tree/{revision}"] = json.dumps(listing).encode()
        server.files.update({f"/datasets/{name}/resolve/{revision}/{path}": body for path, body in files.items()})
    server.headers_for = lambda path, body: (
        {"X-Repo-Commit": COMMIT, "ETag": hashlib.sha1(body).hexdigest()}
        if body
        else {"X-Error-Code": "EntryNotFound" if name in path else "RepoNotFound"}
    )


@pytest.mark.slow
def test_a_hub_data_set_is_read_by_its_id(server, tmp_path):
    files = {
        "README.md": b"Pages\n",
        "train.jsonl": b'{"OCR": "the rnan", "GT": "the man"}\n',
        "test.jsonl": b'{"OCR": "tbe end", "GT": "the end"}\n',
    }
    serve_dataset(server, "library/pages", files)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("HF_")}
    environment |= {"HF_ENDPOINT": server.url, "HF_HOME": str(tmp_path), "HF_UPDATE_DOWNLOAD_COUNTS": "0"}
    environment |= {"HF_HUB_DISABLE_TELEMETRY": "1", "HF_HUB_DISABLE_XET": "1"}
    client = subprocess.run([sys.executable, "-c", CLIENT], env=environment, capture_output=True, text=True)
    assert client.returncode == 0, client.stderr

    pairs, text, no_split, no_dataset = json.loads(client.stdout)
    assert pairs == [{"ocr": "the rnan", "truth": "the man", "document": "library/pages"}]
    assert text == [{"text": "the end"}]
    assert "found train, test" in no_split
    assert "library/absent is not a local path, and cannot be loaded from the Hub" in no_dataset


@pytest.mark.parametrize("source", ["pages", "a/b/c", "./a/b", "out/pairs.csv", "scans/tarin", "scnas/train"])
def test_a_mistyped_path_is_not_looked_for_on_the_hub(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scans" / "train").mkdir(parents=True)
    assert is_hub_id("library/pages")
    assert not is_hub_id(source)
    with pytest.raises(InputError, match="did you mean scans/train" if source.startswith("sc") else "does not exist"):
        load_pairs(source)


def test_a_data_set_saved_to_disk_is_read(tmp_path):
    splits = {name: Dataset.from_dict({"ocr": [name], "truth": [name]}) for name in ("train", "test")}
    DatasetDict(splits).save_to_disk(tmp_path)
    assert load_pairs(tmp_path)["ocr"] == ["train"]
    assert load_pairs(tmp_path, split="test")["ocr"] == ["test"]
