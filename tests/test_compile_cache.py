"""A package of tiny kernels, which is changed, damaged and made read-only between runs."""

import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numba
import numpy as np
import pytest

import hf_ocrpost
from hf_ocrpost.compile_cache import KernelCache

SOURCES = {
    "__init__": "",
    "constants": "import numpy as np\nSCALE = 10\nOFFSET = 0\nTABLE = np.array([0, 0])\nUNUSED = 1\n",
    "records": "from typing import NamedTuple\nclass Pair(NamedTuple):\n    first: int\n    second: int\n",
    "unrelated": "def greet():\n    return 'hello'\n",
    "routines": """
from hf_ocrpost.compiling import subroutine
from toy.constants import SCALE, TABLE
@subroutine()
def scaled(value):
    return SCALE * value + TABLE[value]
""",
    "kernels": """
from hf_ocrpost.compiling import kernel
from toy import constants
from toy.routines import scaled
from toy.unrelated import greet
@kernel()
def total(pair):
    return scaled(pair.first) + pair.second + constants.OFFSET
""",
}
RUN = """
from toy.kernels import total
from toy.records import Pair
print(total(Pair(first=1, second=2)), "loaded" if total.stats.cache_hits else "compiled")
"""
COMPILED, LOADED = (12, "compiled"), (12, "loaded")


def forget_package():
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]


@pytest.fixture
def package(tmp_path, monkeypatch):
    (folder := tmp_path / "toy").mkdir()
    for name, source in SOURCES.items():
        (folder / f"{name}.py").write_text(source)
    (tmp_path / "temporary").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "temporary"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(KernelCache, "has_warned", False)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    for name in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    yield folder
    forget_package()


def run(after_import=lambda: None):
    """Imports the package anew, so that nothing but the saved files is left of an earlier run."""
    forget_package()
    total, pair = import_module("toy.kernels").total, import_module("toy.records").Pair(first=1, second=2)
    after_import()
    return total(pair), "loaded" if total.stats.cache_hits else "compiled"


def run_in_process(prelude=""):
    environment = os.environ | {"PYTHONPATH": str(Path(hf_ocrpost.__file__).parents[1])}
    done = subprocess.run([sys.executable, "-c", prelude + RUN], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def block(*paths):
    """A file in a folder's place stops root too, which permissions do not."""
    for path in paths:
        path.write_text("")


def saved_in(folder):
    return [path for path in folder.rglob("kernels.total.*") if path.is_file()]


@pytest.mark.parametrize(
    ("module", "old", "new", "expected"),
    [
        ("kernels", "+ pair.second", "- pair.second", 8),
        ("routines", "SCALE * value", "SCALE - value", 11),
        ("constants", "SCALE = 10", "SCALE = 20", 22),
        ("constants", "OFFSET = 0", "OFFSET = 5", 17),
        ("constants", "[0, 0]", "[0, 7]", 19),
        ("records", "first: int\n    second: int", "second: int\n    first: int", 12),
    ],
)
def test_a_change_to_anything_that_is_compiled_in_takes_effect(package, module, old, new, expected):
    assert run() == COMPILED

    edit(package / f"{module}.py", old, new)

    assert [run(), run()] == [(expected, "compiled"), (expected, "loaded")]


def test_other_changes_compile_nothing(package):
    run()

    edit(package / "unrelated.py", "hello", "goodbye")
    edit(package / "constants.py", "UNUSED = 1", "UNUSED = 2")
    os.utime(package / "kernels.py", (0, 0))

    assert run() == LOADED


def test_code_that_was_imported_before_an_upgrade_is_not_saved_as_the_new(package):
    assert run(lambda: edit(package / "routines.py", "SCALE * value", "SCALE - value")) == COMPILED
    assert run() == (11, "compiled") and len(saved_in(package)) == 1


@pytest.mark.parametrize("library", [numba, np])
def test_another_version_of_a_library_compiles_again(package, monkeypatch, library):
    run()

    monkeypatch.setattr(library, "__version__", f"{library.__version__}.post1")

    assert run() == COMPILED


@pytest.mark.parametrize(
    "damage",
    [lambda saved: b"", lambda saved: saved[:-100], lambda saved: saved[:1000] + bytes(500) + saved[1500:]],
    ids=["empty", "cut", "overwritten"],
)
def test_a_damaged_file_is_replaced(package, damage):
    run()
    (file,) = saved_in(package)

    file.write_bytes(damage(file.read_bytes()))

    assert [run(), run()] == [COMPILED, LOADED]


@pytest.mark.parametrize(
    ("blocked", "place"), [(["toy/__pycache__"], "home"), (["toy/__pycache__", "home"], "temporary")]
)
def test_a_read_only_installation_keeps_its_code_in_the_next_place(package, tmp_path, caplog, blocked, place):
    block(*(tmp_path / name for name in blocked))

    assert [run(), run()] == [COMPILED, LOADED]
    assert saved_in(tmp_path) == saved_in(tmp_path / place) and not caplog.text


def test_a_temporary_folder_that_others_can_write_is_not_used(package, tmp_path, caplog):
    block(package / "__pycache__", tmp_path / "home")
    run()
    (folder,) = (tmp_path / "temporary").iterdir()

    folder.chmod(0o777)

    assert [run(), run()] == [COMPILED, COMPILED]
    assert caplog.text.count("set NUMBA_CACHE_DIR") == 1


def test_a_folder_that_the_user_names_is_the_only_one(package, tmp_path, monkeypatch):
    run()

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "named"))

    assert [run(), run()] == [COMPILED, LOADED] and saved_in(tmp_path / "named")


def test_a_full_disk_costs_one_message_and_leaves_nothing_behind(package, tmp_path):
    done = run_in_process(
        f"import resource, tempfile; tempfile.tempdir = {str(tmp_path / 'temporary')!r}\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\nimport sys; sys.dont_write_bytecode = True"
    )

    assert done.stdout == "12 compiled\n" and not saved_in(tmp_path)
    assert done.stderr.startswith("The compiled code could not be saved") and done.stderr.count("\n") == 1


def test_another_process_loads_the_code_and_writes_nothing(package, tmp_path):
    run()
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}

    assert run_in_process("import sys; sys.dont_write_bytecode = True").stdout == "12 loaded\n"
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_no_module_uses_the_cache_of_numba():
    sources = Path(hf_ocrpost.__file__).parent.rglob("*.py")

    assert [path.name for path in sources if "njit" in path.read_text("utf-8")] == ["compiling.py"]
