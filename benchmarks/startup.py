"""One line through the command, beside `import torch`: time, peak memory, and compiling on the first run. Needs Linux.

python benchmarks/startup.py [--model auto]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

ROUNDS = 5
LINE = "Tho vessel strnck npon the rocks, and tbe crew wero saved by tlie lifeboat.\n"


def run(arguments: list[str], line: str, environment: dict[str, str]) -> tuple[float, float]:
    """Seconds on the clock, and the peak memory in MB."""
    start = time.perf_counter()
    job = subprocess.Popen(
        [sys.executable, *arguments], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, env=environment, text=True
    )
    job.stdin.write(line)
    job.stdin.close()
    _, status, usage = os.wait4(job.pid, 0)
    if status:
        sys.exit(f"{' '.join(arguments)} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="auto")
    parser.add_argument("--line", default=LINE)
    args = parser.parse_args()
    correct = ["-m", "hf_ocrpost", "correct", "--model", args.model]
    commands = {"import torch": ["-c", "import torch"], "correct": correct, "--help": ["-m", "hf_ocrpost", "--help"]}
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        results = {"correct, the first time": run(correct, args.line, environment)}
        results |= {
            name: min(run(each, args.line, environment) for _ in range(ROUNDS)) for name, each in commands.items()
        }
    print(f"{'':26}{'seconds':>8}{'x torch':>9}{'peak, MB':>10}")
    for name, (seconds, megabytes) in results.items():
        print(f"{name:26}{seconds:8.2f}{seconds / results['import torch'][0]:9.2f}{megabytes:10.0f}")


if __name__ == "__main__":
    main()
