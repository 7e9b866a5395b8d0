import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from hf_ocrpost import Corrector
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.models.locations import packaged_names, peek_config, pretrained_path
from hf_ocrpost.models.tagger.arrays import _float8_values, load_array_model
from hf_ocrpost.models.tagger.model import NetworkOnDevice, TaggerModel

ROOT = Path(__file__).parents[3]
SAVED = ROOT / "tests/compatibility/saved"
HEAVY = ("torch", "transformers", "datasets")


def modules_imported_by(*arguments):
    script = "import sys; from hf_ocrpost.cli import main; assert not main(sys.argv[1:]); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="with a GPU, torch is used")
@pytest.mark.parametrize("model", [[], ["--model", SAVED / "channel"]])
def test_correcting_on_a_cpu_imports_neither_torch_nor_transformers(model, tmp_path):
    (tmp_path / "page.txt").write_text("og pessi rnaður kom heim í gær\n", encoding="utf-8")

    imported = modules_imported_by("correct", tmp_path / "page.txt", *model, "-o", f"{tmp_path}/out/")

    assert "numba" in imported and imported.isdisjoint(HEAVY)
    assert "þessi" in (tmp_path / "out/page.txt").read_text(encoding="utf-8")


def test_help_imports_no_numerical_library():
    assert modules_imported_by("--help").isdisjoint([*HEAVY, "numba", "numpy", "pyarrow"])


def test_every_saved_tagger_and_channel_is_read_without_torch():
    folders = [*map(pretrained_path, packaged_names()), *(str(SAVED / name) for name in ("tagger", "channel"))]

    assert all(load_array_model(folder, peek_config(folder, {}), {}) for folder in folders)


@pytest.mark.parametrize("name", ["icelandic", SAVED / "tagger"])
def test_the_network_gives_the_same_edits_with_and_without_torch(name, monkeypatch):
    pages = [*sorted((ROOT / "recipes/demo/test").rglob("ocr/*.txt")), SAVED / "pages/1.txt"]
    text = "".join(path.read_text(encoding="utf-8") for path in pages)[-20_000:]
    without = Corrector.from_pretrained(name, device="cpu", threshold=0.2).correct(text).edits

    monkeypatch.setattr(TaggerModel, "build_network", lambda model: NetworkOnDevice(model))
    with_torch = Corrector(load_model(name)[0], threshold=0.2).correct(text).edits

    assert without and [(e.start, e.end, e.after) for e in without] == [(e.start, e.end, e.after) for e in with_torch]
    assert [e.confidence for e in without] == pytest.approx([e.confidence for e in with_torch], abs=1e-3)


def test_weights_in_eight_bits_have_the_values_that_torch_gives_them():
    expected = torch.arange(256, dtype=torch.uint8).view(torch.float8_e4m3fn).float().numpy()

    np.testing.assert_array_equal(_float8_values(), expected)
