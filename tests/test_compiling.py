import gc
import os
import subprocess
import sys

import numpy as np

from hf_ocrpost.compiling import kernel, prefetch, subroutine

SCRIPT = """
import sys, numba
numba.__version__ = sys.argv[1] or numba.__version__
from hf_ocrpost import Corrector
print(Corrector.from_pretrained("english").correct(sys.argv[2]).edits, "hf_ocrpost.compiler_shortcuts" in sys.modules)
"""


@subroutine()
def twice(values, index):
    prefetch(values, index)
    return 2 * values[index]


def test_a_subroutine_gives_the_same_in_a_kernel_and_in_python():
    @kernel()
    def total(values, indices):
        return twice(values, 0) + twice(values, indices[0]) + twice(values, -1)

    arguments = np.array([1.5, 20, 300]), np.array([1], np.int16)

    assert total(*arguments) == total.py_func(*arguments) == 643
    assert gc.isenabled()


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
