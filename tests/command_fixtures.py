"""Fixtures for the tests that go through the command."""

import io
import math
import sys
from dataclasses import dataclass

import pytest

from hf_ocrpost.cli import main

TRUTH = ["þessi maður kom heim í gær", "", "og það var gott veður", "hann fór þaðan um morguninn"] * 5
OCR = ["pessi rnaður kom heim i gær", "", "og pað var gott veður", "hann fór paðan um morguninn"] * 5


@dataclass
class Finished:
    status: int
    stdout: bytes
    stderr: str

    @property
    def refusal(self):
        """The message, once it is certain that the command failed in the way a user's mistake should."""
        assert (self.status, self.stdout) == (2, b"")
        (line,) = self.stderr.splitlines()
        return line


@pytest.fixture
def steady_messages(monkeypatch):
    """Leaves out the messages that depend on the machine's speed, and on what earlier tests have compiled."""
    monkeypatch.setattr("hf_ocrpost.compiling._Compiling.is_announced", True)
    monkeypatch.setattr("hf_ocrpost.jobs.progress.LOG_SECONDS", math.inf)


@pytest.fixture
def cli(capsysbinary, monkeypatch, tmp_path, steady_messages):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, stdin=b""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        capsysbinary.readouterr()
        status = main([str(argument) for argument in arguments])
        stdout, stderr = capsysbinary.readouterr()
        return Finished(status, stdout, stderr.decode())

    return run


@pytest.fixture
def correct(cli, tiny_model):
    return lambda *arguments, **options: cli("correct", "--model", tiny_model, *arguments, **options)


@pytest.fixture
def put(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def pairs_folder(put):
    put("gt/original/page.txt", "\n".join(OCR) + "\n")
    return put("gt/corrected/page.txt", "\n".join(TRUTH) + "\n").parents[1]


@pytest.fixture
def table_file(put):
    return put("table.tsv", "p\tþ\t20\nrn\tm\t10\ni\tí\t10\n")


@pytest.fixture
def model_inputs(tiny_model, monkeypatch):
    """The texts of each call to the real corrector, from the end of its training on."""
    from hf_ocrpost.correction.corrector import Corrector

    calls, correct_many = [], Corrector.correct_many

    def watched(corrector, texts):
        texts = list(texts)
        calls.append([getattr(text, "text", text) for text in texts])
        return correct_many(corrector, texts)

    monkeypatch.setattr(Corrector, "correct_many", watched)
    return calls
