"""`train --predictions`: fitting which of another program's edits to trust."""

import argparse
import shlex
from pathlib import Path

from hf_ocrpost.cli import options
from hf_ocrpost.errors import InputError


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.data.predictions import holds_tables, read_predictions

    path, column = args.predictions and Path(args.predictions).expanduser(), args.predictions_column
    if path and not path.exists():
        if column is not None or not (args.pairs and all(holds_tables(Path(each)) for each in args.pairs)):
            raise InputError(f"there are no predictions at {path}; give a file, a folder, or a column of the pairs")
        path, column = None, args.predictions
    pairs = options.read_pairs(args, keep=() if path else [column])
    predictions: str | list[str]
    if path:
        predictions = "\n".join(read_predictions(path, column=column, encoding=args.encoding))
    elif column in pairs.column_names:
        predictions = [cell or "" for cell in pairs[column][:]]
    else:
        raise InputError(f"the pairs have no column {column!r} of predictions; check its name")

    from hf_ocrpost.training.predictions import calibrate_predictions

    scores = calibrate_predictions(
        pairs, predictions, output_dir=args.output, model=args.model, overwrite=args.overwrite
    )
    for name, each in scores.items():
        print(f"the {name} guard, on held-out pairs\n{each}\n")
    print(f"Use it with: hf-ocrpost correct OCR --predictions THEIRS --model {shlex.quote(args.output)}")
    return 0
