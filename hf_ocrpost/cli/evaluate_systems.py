"""The systems that `evaluate` scores: their options, their names, and their output."""

import argparse
import gc
import logging
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hf_ocrpost.cli import options
from hf_ocrpost.errors import InputError

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Corrector
    from hf_ocrpost.data.collector import Columns

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class System:
    """A model, or else files of predictions. There are several files only for a column of several tables of pairs."""

    model: str | None = None
    paths: tuple[Path, ...] = ()
    column: str | None = None

    def __str__(self) -> str:
        source = self.model or ", ".join(map(str, self.paths))
        return source if self.column is None else f"column {self.column} of {source}"


class Output(NamedTuple):
    """A system's lines. A line's confidence is that of its least confident edit, if that is known."""

    lines: list[str]
    confidences: list[float | None]
    is_whole: bool = True

    @classmethod
    def from_lines(cls, lines: list[str]) -> "Output":
        return cls(lines, [None] * len(lines))


class _AddSystems(argparse.Action):
    """Keeps the three options in one list, since their order says which table a column is in."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option: str | None = None) -> None:
        if "" in values:
            parser.error(f"{option} is given an empty name")
        vars(namespace).setdefault("system_options", []).append((self.dest, values))
        # For the options that take one system, and for checks of whether this option was given.
        setattr(namespace, self.dest, Path(values[0]) if self.dest == "predictions" else values[0])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("systems to score; name several, in any mix and after PAIRS, to compare them")
    for flag, metavar, text in (
        ("--model", "M", options.MODEL_HELP),
        ("--predictions", "FILE", "a file or folder of corrected text, with one line for each pair"),
        ("--predictions-column", "NAME", "a column of corrected text, in the --predictions before it or else in PAIRS"),
    ):
        group.add_argument(flag, nargs="+", action=_AddSystems, metavar=metavar, help=text)


def take_named(args: argparse.Namespace) -> list[tuple[str, str]]:
    """Each option and value that names a system, in order. Gives back to `args` any PAIRS that an option took."""
    named = []
    for option, values in getattr(args, "system_options", ()):
        # As in `evaluate --model M PAIRS`.
        if not (args.pairs or args.ocr):
            values, args.pairs = values[:1], values[1:]
        named += [(option, value) for value in values]
    return named


def list_systems(named: Sequence[tuple[str, str]], args: argparse.Namespace) -> list[System]:
    """Gives each column to the tables named before it. Columns that come first go to the last tables, or to PAIRS."""
    from hf_ocrpost.data.predictions import holds_tables

    entries: list[tuple[System, list[str]]] = []
    first_columns: list[str] = []
    columns, has_tables = first_columns, False
    for option, value in named:
        if option == "predictions_column":
            if not (has_tables or columns):
                entries.append((System(), columns))
            columns.append(value)
        elif option == "predictions" and holds_tables(Path(value)):
            if columns or not has_tables:
                columns, has_tables = [], True
            entries.append((System(paths=(Path(value),)), columns))
        else:
            entries.append((System(model=value) if option == "model" else System(paths=(Path(value),)), []))
    if has_tables and not columns:
        columns += first_columns
        first_columns.clear()
    systems = []
    for system, names in entries:
        if names:
            systems += [System(paths=system.paths or _find_pair_tables(args), column=name) for name in names]
        elif system != System():
            systems.append(system)
    return list(dict.fromkeys(systems))


def _find_pair_tables(args: argparse.Namespace) -> tuple[Path, ...]:
    from hf_ocrpost.data.predictions import holds_tables

    paths = tuple(Path(each).expanduser() for each in args.pairs)
    if args.split or not paths or not all(map(holds_tables, paths)):
        raise InputError("--predictions-column needs a table; name one with --predictions, or as PAIRS without --split")
    return paths


def name_systems(systems: Sequence[System]) -> dict[str, System]:
    """Gives each system the shortest name that tells it from the others, and from the OCR's row."""
    choices = [_list_names(system, number) for number, system in enumerate(systems, 1)]
    while True:
        uses = Counter(["OCR", "ocr", "", *(names[0] for names in choices)])
        if not (shared := [names for names in choices if uses[names[0]] > 1 and names[1:]]):
            return {names[0]: system for names, system in zip(choices, systems, strict=True)}
        for names in shared:
            del names[0]


def _list_names(system: System, number: int) -> list[str]:
    """From the shortest to the longest."""
    from hf_ocrpost.report.diff import escape_controls

    path = Path(system.model or system.paths[0])
    parts = path.parts or (os.curdir,)
    names = [Path(*parts[-count:]).as_posix() for count in range(1, len(parts) + 1)]
    if system.model is None and path.is_file():
        names.insert(0, path.stem)
    if system.column is not None:
        names = [system.column, *(f"{name}:{system.column}" for name in names)]
    return [escape_controls(name) for name in (*names, f"{names[-1]} ({number})")]


def list_inputs(systems: Sequence[System]) -> list[Any]:
    from hf_ocrpost.models.locations import resolve_packaged

    return [path for system in systems for path in (resolve_packaged(system.model), *system.paths)]


def produce_outputs(systems: dict[str, System], pairs: "Columns", args: argparse.Namespace) -> dict[str, Output]:
    models = {name: system.model for name, system in systems.items() if system.model is not None}
    served = _list_served(list(models.values()), args)
    # Files first, so that a mistake in one is found before any model has run.
    outputs = {name: _read_output(system, pairs, args) for name, system in systems.items() if system.model is None}
    for index, (name, model) in enumerate(models.items()):
        if index:
            # A model has reference cycles, which would keep it in memory while the next one loads.
            gc.collect()
        run = _ask_server if model in served else _run_model
        outputs[name] = run(model, pairs, args, label=f" with {name}" if len(systems) > 1 else "")
    return {name: outputs[name] for name in systems}


def _list_served(models: list[str], args: argparse.Namespace) -> list[str]:
    """Packaged models run here, so that they can be compared with a server's."""
    from hf_ocrpost.models.locations import AUTO, packaged_names

    if args.endpoint is None:
        return []
    return [model for model in models if model not in (AUTO, *packaged_names())] or models


def _read_output(system: System, pairs: "Columns", args: argparse.Namespace) -> Output:
    from hf_ocrpost.data.alignment import look_unrelated
    from hf_ocrpost.data.predictions import pair_predictions, read_predictions

    lines = [
        line for path in system.paths for line in read_predictions(path, column=system.column, encoding=args.encoding)
    ]
    if "truth" in pairs.column_names:
        ocr = pairs["ocr"]
        lines = pair_predictions(lines, ocr, str(system))
        if look_unrelated(list(zip(lines, ocr, strict=True))):
            logger.warning(f"{system} has almost nothing in common with the OCR. Is it of the same lines?")
    return Output.from_lines(lines)


def _run_model(model: str, pairs: "Columns", args: argparse.Namespace, *, label: str) -> Output:
    for_server = () if args.endpoint is None else ("endpoint", "answers", "prompt", "batch_size")
    own = argparse.Namespace(**vars(args) | dict.fromkeys(for_server) | {"model": model})
    return _correct_pairs(options.load_corrector(own), pairs, label)


def _ask_server(model: str, pairs: "Columns", args: argparse.Namespace, *, label: str) -> Output:
    from hf_ocrpost.jobs.served import Served, describe_failures

    served = Served(model, options.job_options(args))
    try:
        output = _correct_pairs(served.corrector, pairs, label)
    finally:
        served.log_usage()
    for document, failures in groupby(served.failures, attrgetter("document")):
        logger.warning(f"not corrected{label} in {document}, and scored as it is: {describe_failures(list(failures))}")
    return output._replace(is_whole=not served.failures)


def _correct_pairs(corrector: "Corrector", pairs: "Columns", label: str) -> Output:
    from hf_ocrpost.correction.rows import correct_table

    logger.info(f"lines to correct{label}: {len(pairs):,}")
    rows = correct_table(corrector, pairs)
    confidences = [min((edit.confidence for edit in row.edits), default=None) for row in rows]
    return Output([row.text for row in rows], confidences)
