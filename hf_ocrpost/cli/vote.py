import argparse
import logging
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from hf_ocrpost.cli import options
from hf_ocrpost.console import USAGE_ERROR
from hf_ocrpost.errors import InputError

if TYPE_CHECKING:
    from hf_ocrpost.documents.ownership import OutputTarget
    from hf_ocrpost.text.consensus import TieBreaker

logger = logging.getLogger(__name__)


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "combine several OCR engines' readings of the same lines by voting"
    description = f"{summary}: by confidence if all have it, and otherwise by majority; put the best engine first"
    parser = subparsers.add_parser("vote", help=summary, description=description)
    parser.add_argument(
        "readings",
        nargs="+",
        type=Path,
        metavar="READING",
        help="text, a table, ALTO, PAGE or hOCR; or folders of them",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default="-",
        metavar="OUT",
        help="in the first reading's format, unless it is named as text or as a table (default: standard output)",
    )
    parser.add_argument("--columns", nargs="+", default=[], metavar="NAME", help="the readings in a table")
    parser.add_argument("--model", metavar="M", help=f"a corrector to break ties: {options.MODEL_HELP}")
    options.add_encoding_argument(parser)


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.documents.outputs import claim_outputs
    from hf_ocrpost.documents.ownership import OutputTarget, origin_digest
    from hf_ocrpost.documents.tables import is_table
    from hf_ocrpost.jobs.state import lock_output_folder
    from hf_ocrpost.voting.voters import load_tie_breaker

    jobs = _plan_votes(args.readings, args.output)
    if args.columns and not any(is_table(source) for sources in jobs.values() for source in sources):
        raise InputError("--columns needs a table; name it .jsonl, .csv, .tsv or .parquet")
    folder = args.output if args.readings[0].is_dir() else None
    targets = [
        OutputTarget(output, origin_digest(sources[0], output, "vote"), root=folder) for output, sources in jobs.items()
    ]
    claim_outputs(targets, inputs=options.input_paths(args, args.readings, [*chain(*jobs.values())]))
    tie_breaker, skipped = load_tie_breaker(args.model), 0
    with lock_output_folder(folder):
        for target, sources in zip(targets, jobs.values(), strict=True):
            try:
                _vote(sources, target, tie_breaker, args)
            except InputError as error:
                if len(jobs) == 1:
                    raise
                logger.warning(f"Skipped {sources[0]}: {error}")
                skipped += 1
    return USAGE_ERROR if skipped else 0


def _plan_votes(readings: list[Path], output: Path) -> dict[Path, list[Path]]:
    from hf_ocrpost.data.hub import require_path
    from hf_ocrpost.documents.folders import files_by_document, report_ignored, summarize

    are_folders = [require_path(path).is_dir() for path in readings]
    if not any(are_folders):
        return {output: readings}
    if not all(are_folders) or output == Path("-"):
        found = "no -o" if all(are_folders) else "files among them"
        raise InputError(f"expected folders of readings and one to write to, found {found}; give folders alone, and -o")
    first, *others = map(files_by_document, readings)
    if not first:
        raise InputError(f"expected readings in {readings[0]}, found no files; check the path")
    unmatched = [file for other in others for name, files in other.items() if name not in first for file in files]
    report_ignored(f"files that {readings[0]} lacks", unmatched)
    for folder, other in zip(readings[1:], others, strict=True):
        if lacking := [name for name in first if name not in other]:
            logger.warning(f"{folder} has no vote on the files that it lacks ({len(lacking):,}): {summarize(lacking)}")
    jobs = {}
    for name, files in first.items():
        for file in files:
            target = output / file.relative_to(readings[0])
            jobs[target] = [file, *(_matching_file(file, other[name]) for other in others if name in other)]
    return jobs


def _matching_file(file: Path, same_document: list[Path]) -> Path:
    """Beside page.gt.txt, page.txt is the reading."""
    return min(same_document, key=lambda other: (other.name != file.name, other.stem != file.stem))


def _vote(
    sources: list[Path], target: "OutputTarget", tie_breaker: "TieBreaker | None", args: argparse.Namespace
) -> None:
    from hf_ocrpost.documents.outputs import open_output
    from hf_ocrpost.training.redaction import public_path
    from hf_ocrpost.voting.files import check_output_name, read_voters
    from hf_ocrpost.voting.voters import vote_on_texts

    voters = [voter for source in sources for voter in read_voters(source, args.columns, args.encoding)]
    first, names = voters[0], [voter.name for voter in voters]
    is_tsv = first.layout is not None and sources[0].suffix == target.path.suffix == ".tsv"
    check_output_name(target.path, has_layout=first.layout is not None, has_table=first.is_table or is_tsv)
    are_rows = all(voter.is_table for voter in voters)
    lines = vote_on_texts([voter.reorder_like(first) for voter in voters], names, tie_breaker, are_rows=are_rows)
    data = first.rewritten(lines, target.path, public_path(args.model or "none"))
    with open_output(target) as stream:
        stream.write(data)
    has_confidences = all(line.confidences or not line.text.strip() for voter in voters for line in voter.lines)
    changed = sum(old.text != new.text for old, new in zip(first.lines, lines, strict=True))
    rule = "confidence" if has_confidences else "majority"
    logger.info(f"{first.name}: {changed:,} of {len(lines):,} lines changed, by {rule}")
