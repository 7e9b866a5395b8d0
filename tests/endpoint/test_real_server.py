"""`transformers serve` on loopback, with a real chat model. It is so small that it gets an easy prompt."""

import os
import socket
import subprocess
import sys
import time
from contextlib import suppress

import pytest
from huggingface_hub import snapshot_download

from hf_ocrpost import Corrector, InputError

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
OCR = "The ship left tbe harbour on Monday morning."
PROMPT = 'Fix the spelling of this sentence: "{text}"'


@pytest.fixture(scope="module")
def real_server(tmp_path_factory):
    """Its address, and its name for the model."""
    for module in ("fastapi", "uvicorn"):
        pytest.importorskip(module)
    try:
        folder = snapshot_download(MODEL, allow_patterns=["*.json", "merges.txt", "model.safetensors"])
    except OSError:
        pytest.skip(f"needs to download {MODEL}")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    options = ["--host", "127.0.0.1", "--port", str(port), "--device", "cpu", "--dtype", "float32"]
    command, log = (
        [sys.executable, "-m", "transformers.cli.transformers", "serve", folder, *options],
        tmp_path_factory.mktemp("serve") / "log",
    )
    with (
        log.open("wb") as output,
        subprocess.Popen(command, stdout=output, stderr=output, env=os.environ | {"HF_HUB_OFFLINE": "1"}) as process,
    ):
        try:
            assert _wait_for(port, process), log.read_text()
            yield f"http://127.0.0.1:{port}/v1", folder
        finally:
            process.kill()


def _wait_for(port, process):
    deadline = time.monotonic() + 300
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True
        time.sleep(0.2)
    return False


@pytest.fixture(autouse=True)
def _without_a_key(monkeypatch):
    monkeypatch.delenv("OCRPOST_API_KEY", raising=False)


def test_a_real_model_corrects_a_line_and_is_asked_once(real_server, cli, tmp_path):
    address, name = real_server
    corrector = Corrector.from_pretrained(name, endpoint=address, prompt=PROMPT, answers=tmp_path)

    assert corrector.correct(OCR).text == OCR.replace("tbe", "the")
    assert (
        corrector.usage["requests"] == 1 and corrector.usage["prompt_tokens"] > corrector.usage["completion_tokens"] > 5
    )

    again = cli(
        "correct", "--endpoint", address, "--model", name, "--prompt", PROMPT, "--answers", tmp_path, stdin=OCR.encode()
    )

    assert again.stdout.decode() == OCR.replace("tbe", "the") and "requests answered: 0;" in again.stderr


def test_a_model_that_the_server_lacks_is_an_error(real_server, tmp_path):
    with pytest.raises(InputError, match="model's name"):
        Corrector.from_pretrained("absent", endpoint=real_server[0], answers=tmp_path).correct(OCR)
