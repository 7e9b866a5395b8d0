import gc
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.compiling import count_bits, kernel, prefetch, subroutine

SCRIPT = """
import sys, numba
numba.__version__ = sys.argv[1] or numba.__version__
from hf_ocrpost import Corrector
edits = Corrector.from_pretrained("english").correct(sys.argv[2]).edits
# The compiler may add up a layer's states in any order.
edits = [edit.with_confidence(round(edit.confidence, 4)) for edit in edits]
print(edits, "hf_ocrpost.compiler_shortcuts" in sys.modules)
"""
SCORING = """
import sys
from hf_ocrpost import Corrector
corrector = Corrector.from_pretrained("icelandic")
corrector.correct_many(sys.argv[1:])
print(corrector.system.proposer.score_plausibility([("a ", "maður", " kom")]))
"""


@subroutine()
def twice(values, index):
    prefetch(values, index)
    return 2 * values[index]


@kernel()
def bits_of(bits):
    return count_bits(bits)


def test_a_subroutine_gives_the_same_in_a_kernel_and_in_python():
    @kernel()
    def total(values, indices):
        return twice(values, 0) + twice(values, indices[0]) + twice(values, -1)

    arguments = np.array([1.5, 20, 300]), np.array([1], np.int16)

    assert total(*arguments) == total.py_func(*arguments) == 643
    assert gc.isenabled()


@pytest.mark.slow
def test_an_untested_numba_gives_the_same_edits_without_shortcuts(tmp_path):
    line = "Tho vessel strnck npon the rocks, and tbe crew wero saved by tlie lifeboat."

    def run(version, **environment):
        done = subprocess.run(
            [sys.executable, "-c", SCRIPT, version, line], capture_output=True, text=True, env=os.environ | environment
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.rsplit(maxsplit=1)

    edits, has_shortcuts = run("0.1.0", NUMBA_CACHE_DIR=str(tmp_path))

    assert "Edit(" in edits and has_shortcuts == "False"
    assert run("")[0] == edits


@pytest.mark.slow
def test_kernels_with_and_without_shortcuts_share_subroutines(tmp_path):
    def score(*earlier):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", SCORING, *earlier], env=environment, text=True)

    assert score("pessi rnaður kom heim i gær og fór aftur") == score() != ""


@pytest.mark.slow
def test_a_compiled_kernel_loads_without_the_compiler():
    script = SCRIPT + "print('numba.np.linalg' in sys.modules)"
    command = [sys.executable, "-c", script, "", "Tho vessel strnck npon the rocks, and tbe crew wero saved."]
    subprocess.run(command, check=True, capture_output=True)

    assert subprocess.run(command, check=True, capture_output=True, text=True).stdout.endswith("True\nFalse\n")


@given(st.integers(-(2**63), 2**63 - 1))
def test_bits_are_counted_alike_in_a_kernel_and_in_python(bits):
    assert bits_of(bits) == count_bits(bits) == np.unpackbits(np.array([bits]).view(np.uint8)).sum()
