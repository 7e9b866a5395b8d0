import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from hf_ocrpost.cli import options
from hf_ocrpost.console import USAGE_ERROR
from hf_ocrpost.errors import InputError

if TYPE_CHECKING:
    from hf_ocrpost.jobs.plan import Plan

logger = logging.getLogger(__name__)


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "read images of lines, or the lines of ALTO or PAGE from the page's image"
    parser = subparsers.add_parser("recognize", help=summary, description=summary)
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="IMAGES",
        help="images of lines, a data set of them, ALTO or PAGE; folders or ZIP archives; or one METS file",
    )
    parser.add_argument(
        "--model",
        action="append",
        required=True,
        metavar="M",
        help="a recognizer's folder or Hub id; give it again for each further model, and they vote",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="JSON Lines for lines, and documents as they came, unless it ends in .txt or .jsonl; "
        "a folder for several documents (default: standard output)",
    )
    parser.add_argument("--image", type=Path, metavar="PATH", help="the page's image, or a folder of pages' images")
    parser.add_argument("--split", metavar="NAME", help="which split of a data set to read")
    options.add_encoding_argument(parser)
    options.add_device_arguments(parser)
    options.add_group_arguments(parser, "OCR-D-OCR-RECOGNIZED")


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.data.hub import is_hub_id, require_path

    paths = [require_path(name) for name in args.inputs if not is_hub_id(name)]
    pages = list(filter(_holds_pages, paths))
    if pages and (others := [*filter(is_hub_id, args.inputs), *(path for path in paths if path not in pages)]):
        raise InputError(f"expected only ALTO or PAGE, found {others[0]} too; name the pages' images with --image")
    return USAGE_ERROR if (_read_pages(pages, args) if pages else _read_lines(args)) else 0


def _holds_pages(path: Path) -> bool:
    """Images that lie beside ALTO or PAGE are pages, and not lines."""
    from hf_ocrpost.documents.archives import is_folder
    from hf_ocrpost.documents.folders import files_below
    from hf_ocrpost.documents.mets import is_mets_file

    return any(map(_is_page, files_below(path)[0])) if is_folder(path) else _is_page(path) or is_mets_file(path)


def _is_page(file: Path) -> bool:
    from hf_ocrpost.documents.folders import IMAGE_SUFFIXES
    from hf_ocrpost.documents.registry import is_layout_file

    return file.suffix.lower() not in (*IMAGE_SUFFIXES, ".txt") and is_layout_file(file)


def _plan_pages(paths: list[Path], args: argparse.Namespace) -> "Plan":
    from hf_ocrpost.data.hub import require_path
    from hf_ocrpost.documents.archives import is_folder
    from hf_ocrpost.documents.document import ReadOptions
    from hf_ocrpost.documents.folders import refuse_split
    from hf_ocrpost.jobs.plan import plan_job
    from hf_ocrpost.voting.step import check_output_name

    refuse_split(args.split, paths[0])
    (output, groups), images = options.choose_output(args, paths), args.image and require_path(args.image)
    protected = options.input_paths(args, images)
    plan = plan_job("recognize", paths, output, ReadOptions(), groups, protected=protected, takes=_is_page)
    if images and len(plan.tasks) > 1 and not is_folder(images):
        found = len(plan.tasks)
        raise InputError(f"expected one ALTO or PAGE file with --image, found {found}; give a folder of images")
    for task in plan.tasks:
        check_output_name(task.target, has_layout=True)
        if images:
            # Each volume may have its own 0001.png, so the folder that mirrors the document's comes first.
            top = next((path for path in paths if path in task.source.parents), task.source.parent)
            mirrors = (images / folder for folder in task.source.relative_to(top).parents)
            task.details = str(next(filter(is_folder, mirrors), images))
    return plan


def _read_pages(paths: list[Path], args: argparse.Namespace) -> int:
    """Gives how many were skipped."""
    from hf_ocrpost.jobs.run import Report, describe_files, run_job
    from hf_ocrpost.jobs.step import Step
    from hf_ocrpost.training.redaction import public_path

    def load(device: str | None) -> Step:
        from hf_ocrpost.recognition.steps import RecognizePages

        return RecognizePages(args.model, ", ".join(map(public_path, args.model)), device, args.batch_size)

    if total := run_job(lambda: _plan_pages(paths, args), load, Report(), args.device):
        logger.info(describe_files(total, "read"))
    return len(total.skipped) if total else 0


def _read_lines(args: argparse.Namespace) -> int:
    """Gives how many were skipped."""
    from hf_ocrpost.data.line_images import load_line_images, standardize_line_images
    from hf_ocrpost.documents.outputs import OutputTarget, check_outputs, origin_digest
    from hf_ocrpost.jobs.plan import Plan, state_beside
    from hf_ocrpost.jobs.run import run_job
    from hf_ocrpost.recognition.steps import ReadingList, RecognizeLines, divide_lines
    from hf_ocrpost.voting.step import check_output_name

    if args.image or args.input_group or args.output_group:
        flag = "--image" if args.image else "a file group"
        raise InputError(f"expected one ALTO or PAGE file, or a METS file, with {flag}, found only lines; leave it out")
    first, output = Path(args.inputs[0]), Path(args.output or "-")
    check_output_name(output, has_layout=False)
    report = ReadingList(OutputTarget(output, origin_digest(first, output, "recognize")))
    outputs = check_outputs([report.target], inputs=options.input_paths(args, args.inputs))
    lines = standardize_line_images(load_line_images(args.inputs, split=args.split, encoding=args.encoding), "")
    plan = Plan(divide_lines(first, len(lines)), outputs, state_beside(output), unit="batches")
    if run_job(
        lambda: plan, lambda device: RecognizeLines(lines, args.model, device, args.batch_size), report, args.device
    ):
        logger.info(f"lines read: {len(lines) - len(report.errors):,}; skipped: {len(report.errors):,}")
    return len(report.errors)
