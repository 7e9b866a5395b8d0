"""The time from nothing to a saved tagger, with start-up and compiling, and that tagger's scores.

python benchmarks/training.py --train ground-truth/ --test test-pages/ [--minutes 0.5]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--train", required=True, help="pairs to train on")
    parser.add_argument("--test", required=True, help="pairs to score on")
    parser.add_argument("--minutes", default="0.5", help="how long to take steps for")
    args = parser.parse_args()

    command = [sys.executable, "-m", "hf_ocrpost"]
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as model:
        environment, start = os.environ | {"NUMBA_CACHE_DIR": cache}, time.perf_counter()
        training = [*command, "train", args.train, "--minutes", args.minutes, "-o", model]
        subprocess.run(training, check=True, env=environment, stdout=subprocess.DEVNULL)
        print(f"Trained in {time.perf_counter() - start:.0f} s", flush=True)
        subprocess.run([*command, "evaluate", args.test, "--model", model], check=True, env=environment)


if __name__ == "__main__":
    main()
