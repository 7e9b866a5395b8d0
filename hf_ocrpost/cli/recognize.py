import argparse
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from hf_ocrpost.cli import options
from hf_ocrpost.console import USAGE_ERROR
from hf_ocrpost.errors import InputError

if TYPE_CHECKING:
    from hf_ocrpost.documents.ownership import OutputTarget
    from hf_ocrpost.recognition.recognizer import Recognizer

logger = logging.getLogger(__name__)


class _Page(NamedTuple):
    source: Path
    output: Path
    images: Path | None


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "read images of lines, or the lines of ALTO or PAGE from the page's image"
    parser = subparsers.add_parser("recognize", help=summary, description=summary)
    parser.add_argument(
        "inputs", nargs="+", metavar="IMAGES", help="images of lines, a data set of them, ALTO or PAGE; or folders"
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
        type=Path,
        default="-",
        metavar="OUT",
        help="JSON Lines for lines, and documents as they came, unless it ends in .txt or .jsonl; "
        "a folder for several documents (default: standard output)",
    )
    parser.add_argument("--image", type=Path, metavar="PATH", help="the page's image, or a folder of pages' images")
    parser.add_argument("--split", metavar="NAME", help="which split of a data set to read")
    options.add_encoding_argument(parser)
    options.add_device_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.documents.outputs import claim_outputs
    from hf_ocrpost.jobs.state import lock_output_folder
    from hf_ocrpost.voting.files import check_output_name

    documents = _plan_pages(args)
    targets = [_target(source, output) for source, output, _ in documents] or [_target(args.inputs[0], args.output)]
    for target in targets:
        check_output_name(target.path, has_layout=bool(documents))
    images = [document.images for document in documents if document.images]
    claim_outputs(targets, inputs=options.input_paths(args, args.inputs, [*dict.fromkeys(images)]))

    from hf_ocrpost.recognition.recognizer import Recognizer

    recognizer = Recognizer.from_pretrained(args.model, device=args.device, batch_size=args.batch_size)
    is_collection = len(documents) > 1 or bool(documents and Path(args.inputs[0]).is_dir())
    with lock_output_folder(args.output if is_collection else None):
        skipped = _read_documents(documents, recognizer, args) if documents else _read_lines(recognizer, args)
    return USAGE_ERROR if skipped else 0


def _target(source: Path | str, output: Path) -> "OutputTarget":
    from hf_ocrpost.documents.ownership import OutputTarget, origin_digest

    return OutputTarget(output, origin_digest(Path(source), output, "recognize"))


def _plan_pages(args: argparse.Namespace) -> list[_Page]:
    """Each ALTO or PAGE file, and where it goes. Images that lie beside such files are pages, and not lines."""
    from hf_ocrpost.data.hub import is_hub_id, require_path
    from hf_ocrpost.documents.folders import list_files, refuse_split

    paths = [require_path(name) for name in args.inputs if not is_hub_id(name)]
    found = {
        file: file.relative_to(path if path.is_dir() else path.parent)
        for path in paths
        for file in (list_files(path) if path.is_dir() else [path])
        if _is_document(file)
    }
    holders = {holder for file in found for holder in (file, *file.parents)}
    others = [*filter(is_hub_id, args.inputs), *(path for path in paths if path not in holders)]
    if found and others:
        raise InputError(f"expected only ALTO or PAGE, found {others[0]} too; name the pages' images with --image")
    if found:
        refuse_split(args.split, paths[0])
    image = args.image and require_path(args.image)
    if image and (not found or (len(found) > 1 and not image.is_dir())):
        raise InputError(f"expected one ALTO or PAGE file with --image, found {len(found)}; give a folder of images")
    if len(paths) == 1 and paths[0] in found and not args.output.is_dir():
        return [_Page(paths[0], args.output, image)]
    if found and args.output == Path("-"):
        raise InputError("several documents need a folder to be written to; name it with -o")
    return [_Page(file, args.output / name, image and _images_for(name, image)) for file, name in found.items()]


def _images_for(name: Path, images: Path) -> Path:
    """Each volume may have its own 0001.png, so the folder that mirrors the document's comes first."""
    return next((images / folder for folder in name.parents if (images / folder).is_dir()), images)


def _is_document(file: Path) -> bool:
    from hf_ocrpost.documents.inputs import is_layout_file
    from hf_ocrpost.documents.scans import IMAGE_SUFFIXES

    return file.suffix.lower() not in (*IMAGE_SUFFIXES, ".txt") and is_layout_file(file)


def _read_documents(documents: list[_Page], recognizer: "Recognizer", args: argparse.Namespace) -> int:
    from hf_ocrpost.documents.layout import read_layout
    from hf_ocrpost.documents.outputs import open_output
    from hf_ocrpost.recognition.pages import recognize_page
    from hf_ocrpost.training.redaction import public_path
    from hf_ocrpost.voting.files import is_jsonl_path, is_plain_text_path, make_layout_voter

    skipped, model = 0, ", ".join(map(public_path, args.model))
    for source, output, images in documents:
        try:
            data = recognize_page(source, recognizer, images=images, model=model)
            if is_plain_text_path(output) or is_jsonl_path(output):
                page = make_layout_voter(read_layout(data, name=str(source)))
                data = page.rewritten(page.lines, output, model)
        except InputError as error:
            if len(documents) == 1:
                raise
            logger.warning(f"Skipped {source}: {error}")
            skipped += 1
        else:
            with open_output(_target(source, output)) as stream:
                stream.write(data)
    logger.info(f"documents read: {len(documents) - skipped:,}; skipped: {skipped:,}")
    return skipped


def _read_lines(recognizer: "Recognizer", args: argparse.Namespace) -> int:
    """An image that cannot be opened gets an empty reading, so that the others keep their rows."""
    import numpy as np

    from hf_ocrpost.data.line_images import load_line_images, standardize_line_images
    from hf_ocrpost.documents.outputs import open_output
    from hf_ocrpost.imaging.images import load_greyscale
    from hf_ocrpost.recognition.recognizer import recognize_stream
    from hf_ocrpost.voting.files import format_record, is_plain_text_path

    lines = standardize_line_images(load_line_images(args.inputs, split=args.split, encoding=args.encoding), "")
    skipped: list[str] = []

    def images() -> Iterator[np.ndarray]:
        for row in lines:
            try:
                yield load_greyscale(row["image"], f"line {row['id']}")
            except InputError as error:
                # A run that read nothing must not replace an earlier result.
                if len(skipped) == len(lines) - 1:
                    raise
                logger.warning(f"Skipped {row['id']}: {error}")
                skipped.append(row["id"])
                yield np.full((1, 1), 255, np.uint8)

    with open_output(_target(args.inputs[0], args.output)) as stream:
        for row, reading in zip(lines.remove_columns("image"), recognize_stream(recognizer, images()), strict=True):
            record = format_record(reading, id=row["id"], truth=row["text"])
            stream.write(f"{reading.text}\n".encode() if is_plain_text_path(args.output) else record)
    logger.info(f"lines read: {len(lines) - len(skipped):,}; skipped: {len(skipped):,}")
    return len(skipped)
