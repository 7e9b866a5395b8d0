import ast
import runpy
import socket
import threading
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture(scope="session")
def loopback():
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("loopback_hub.py"))))


@pytest.fixture(scope="module")
def hub_server(loopback):
    with loopback.Hub() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def hub(hub_server, loopback, monkeypatch, tmp_path):
    """An empty Hub, which the real client of this process is logged in to. No other host can be looked up."""
    from huggingface_hub import constants

    look_up = socket.getaddrinfo

    def only_loopback(host, *arguments, **options):
        if host != "127.0.0.1":
            pytest.fail(f"tried to reach {host}")
        return look_up(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("HF_TOKEN", loopback.WRITE_TOKEN)
    # The libraries read their environment on import.
    for name, value in {
        "ENDPOINT": hub_server.url,
        "HUGGINGFACE_CO_URL_TEMPLATE": hub_server.url + "/{repo_id}/resolve/{revision}/{filename}",
        "HF_HUB_CACHE": str(tmp_path / "cache"),
        "HF_TOKEN_PATH": str(tmp_path / "no-token"),
        "HF_HUB_OFFLINE": False,
        "HF_HUB_DISABLE_XET": True,
        "HF_HUB_DISABLE_TELEMETRY": True,
    }.items():
        monkeypatch.setattr(constants, name, value)
    monkeypatch.setattr(import_module("huggingface_hub.hf_api").api, "endpoint", hub_server.url)
    monkeypatch.setattr(import_module("transformers.utils.hub"), "_hf_api", None)
    for state in (hub_server.repos, hub_server.blobs, hub_server.handled, hub_server.failing):
        state.clear()
    monkeypatch.chdir(tmp_path)
    return hub_server


@pytest.fixture
def run_example(capsys):
    """Runs the example of a card, checks that it prints what it says, and returns that."""

    def run(card):
        code = card.split("```python\n")[1].split("\n```\n")[0]
        capsys.readouterr()
        exec(code, {})
        [printed] = ast.literal_eval(capsys.readouterr().out)
        assert [printed] == ast.literal_eval(code.rpartition("\n# ")[2])
        return printed["generated_text"]

    return run
