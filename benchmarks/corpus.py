"""Peak memory and speed of reading clean text for training, for a file repeated to several sizes."""

import argparse
import multiprocessing
import random
import resource
import tempfile
import time
from pathlib import Path


def measure(text: bytes, megabytes: int) -> None:
    from hf_ocrpost.training.data.corpus import read_corpora

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "clean.txt")
        with path.open("wb") as file:
            while file.tell() < megabytes * 1e6:
                file.write(text)
        started = time.process_time()
        [corpus] = read_corpora(path, Path(folder))
        read = time.process_time()
        rng = random.Random(0)
        for _ in range(10_000):
            corpus.excerpt(rng, 1408)
        size, drawn = path.stat().st_size / 1e6, time.process_time()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    print(
        f"{size:,.0f} MB: peak {peak:.0f} MB, {size / (read - started):.0f} MB/s, {1e4 / (drawn - read):,.0f} draws/s"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path)
    parser.add_argument("--megabytes", type=int, nargs="+", default=[50, 1000])
    args = parser.parse_args()
    for megabytes in args.megabytes:
        process = multiprocessing.Process(target=measure, args=(args.text.read_bytes(), megabytes))
        process.start()
        process.join()
