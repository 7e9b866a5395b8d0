"""Correct a column of Parquet files with Ray Data, on this machine or on a cluster.

python recipes/ray_correct.py pages/ --model english --output corrected/ --workers 2
python recipes/ray_correct.py s3://bucket/pages --model english --output s3://bucket/out --address auto --workers 200

Each row is a text of its own, such as a page. The output has all the columns, and one more. Its rows may be in another
order.
"""

import argparse
import os
import sys
import time
from pathlib import Path
from typing import Any

from pyarrow.fs import FileSelector, FileSystem

from hf_ocrpost import BatchCorrector, Corrector, InputError
from hf_ocrpost.console import exit_status
from hf_ocrpost.integrations.ray_data import check_columns, connect

# If the workers held every CPU, or all but one, Ray would wait for ever to list and read the files.
SPARE_CPUS = 2
ROWS_PER_FILE = 10_000


def main(args: argparse.Namespace) -> None:
    if args.workers < 1 or args.rows_per_batch < 1:
        raise InputError("expected at least 1 as --workers and --rows-per-batch")
    source, output, model = to_uri(args.input), to_uri(args.output), args.model
    model = str(Path(model).resolve()) if Path(model).is_dir() else model
    filesystem, folder = FileSystem.from_uri(output)
    if filesystem.get_file_info(FileSelector(folder, allow_not_found=True)):
        raise InputError(f"{args.output} is not empty, and its rows would be mixed with the new ones; name another")
    # A mistake shows here in one line, and not in every worker.
    Corrector.from_pretrained(model, threshold=args.threshold, device="cpu")

    cpus = args.workers + SPARE_CPUS
    with connect(args.address, cpus=max(cpus, os.cpu_count() or 1)) as ray:
        if ray.cluster_resources().get("CPU", 0) < cpus:
            print(f"Waiting until the cluster has {cpus} CPUs. If it cannot grow, lower --workers.", file=sys.stderr)
        if args.gpus and not args.address and ray.cluster_resources().get("GPU", 0) < args.gpus * args.workers:
            raise InputError(f"this machine has too few GPUs for {args.workers} workers; lower --gpus or --workers")
        started = time.perf_counter()
        correct_pages(ray, source, output, model, args)
        print(f"Wrote {args.output} in {time.perf_counter() - started:.1f} s.")


def correct_pages(ray: Any, source: str, output: str, model: str, args: argparse.Namespace) -> None:
    pages = ray.data.read_parquet(source)
    column = check_columns(pages.columns(), args.column, args.output_column)
    options = {"column": column, "output_column": args.output_column, "threshold": args.threshold}
    # Ray would give one worker up to 128 MB at once, which takes it half an hour.
    pages.repartition(target_num_rows_per_block=args.rows_per_batch).map_batches(
        BatchCorrector,
        fn_constructor_args=(model,),
        fn_constructor_kwargs=options | {"device": "cuda" if args.gpus else "cpu"},
        batch_format="pyarrow",
        batch_size=args.rows_per_batch,
        compute=ray.data.ActorPoolStrategy(size=args.workers),
        num_cpus=1,
        num_gpus=args.gpus,
    ).write_parquet(output, min_rows_per_file=ROWS_PER_FILE)


def to_uri(location: str) -> str:
    """The workers have another current folder."""
    return location if "://" in location else str(Path(location).resolve())


def parse_arguments(given: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("input", help="a Parquet file or a folder of them, which may be on object storage")
    parser.add_argument("--output", required=True, help="a new folder")
    parser.add_argument("--model", required=True, help="a packaged model, a Hub id, or a folder that all workers see")
    parser.add_argument("--column", help="default: ocr, or else text")
    parser.add_argument("--output-column", default="corrected")
    parser.add_argument("--threshold", type=float)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--gpus", type=float, default=0, help="for each worker")
    parser.add_argument("--rows-per-batch", type=int, default=64)
    parser.add_argument("--address", help="of a running cluster, or auto (default: start Ray here, on loopback)")
    return parser.parse_args(given)


if __name__ == "__main__":
    sys.exit(exit_status("ray_correct.py", lambda: main(parse_arguments())))
