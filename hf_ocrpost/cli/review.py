import argparse
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hf_ocrpost.cli import options
from hf_ocrpost.console import INTERRUPTED, USAGE_ERROR
from hf_ocrpost.errors import InputError, check_extra

if TYPE_CHECKING:
    from hf_ocrpost.review.collection import Collection

logger = logging.getLogger(__name__)

_HIGHEST_PORT = 65535


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "correct files, and open a local page on which a person decides the doubtful places"
    parser = subparsers.add_parser(
        "review", help=summary, description=f"{summary}; stop with Ctrl-C, and run the same command again to go on"
    )
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help=options.INPUTS_HELP)
    parser.add_argument("--model", metavar="M", help=options.OPTIONAL_MODEL_HELP)
    parser.add_argument("-o", "--output", metavar="FOLDER", help="for the corrected files and the decisions")
    parser.add_argument("--column", metavar="NAME", help="review this column of a CSV, TSV, JSONL or Parquet table")
    parser.add_argument("--images", type=Path, metavar="FOLDER", help="the scans, if they are not beside the layouts")
    parser.add_argument(
        "--port", type=options.whole_number(least=0), default=0, metavar="N", help="the port (default: any free one)"
    )
    parser.add_argument("--no-browser", action="store_true", help="only print the page's address")
    options.add_encoding_argument(parser)
    options.add_group_arguments(parser, "OCR-D-COR")
    options.add_corrector_arguments(parser)


def run(args: argparse.Namespace) -> int:
    check_extra("review", flask="Flask", waitress="waitress", PIL="Pillow")
    if args.port > _HIGHEST_PORT:
        raise InputError(f"expected a port of {_HIGHEST_PORT} or less, found {args.port}; leave out --port")
    if args.images and not args.images.is_dir():
        raise InputError(f"expected a folder as --images, found none at {args.images}; give the folder of the scans")

    from hf_ocrpost.review.collection import open_collection

    (output, groups), page = options.choose_output(args, args.inputs), _Page(args)
    with (
        page.stopped_by_ctrl_c(),
        open_collection(args.inputs, output, args.model, options.job_options(args), groups, page.serve) as collection,
    ):
        if collection is None:
            return 0
        if args.images and not any(file.is_layout for file in collection.files.values()):
            raise InputError(
                "--images is only for page layouts such as ALTO, which say where each line is; leave it out"
            )
        page.wait()
    return page.status


class _Page:
    """It is served from when the first file is done, while this thread goes on with the others."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args, self.status = args, USAGE_ERROR
        self._answering: threading.Thread | None = None

    @contextmanager
    def serve(self, collection: "Collection") -> Iterator[None]:
        from hf_ocrpost.review.server import serve
        from hf_ocrpost.review.session import ReviewSession

        session = ReviewSession(collection, images=self._args.images)
        try:
            with serve(session, self._args.port) as (address, self._answering):
                signal.signal(signal.SIGTERM, signal.default_int_handler)
                logger.info("Review at this address, and stop with Ctrl-C. Each decision is saved at once.")
                print(address, flush=True)
                if not self._args.no_browser:
                    _open_browser(address)
                yield
        finally:
            is_written, progress = session.write_outputs(), session.progress()
            if is_written and not collection.skipped:
                self.status = 0 if collection.is_complete else INTERRUPTED
            if self._answering:
                _summarize(progress, collection.writer.pairs_path)

    def wait(self) -> None:
        # In steps, since Windows does not interrupt an endless wait.
        while self._answering and self._answering.is_alive():
            self._answering.join(timeout=1)

    @contextmanager
    def stopped_by_ctrl_c(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            if not self._answering:
                raise


def _summarize(progress: dict[str, Any], pairs: Path) -> None:
    places = "doubtful places decided: {decided:,} of {places:,}; other words: {others:,}"
    logger.info((places + "; lines checked: {checked:,} of {lines:,}").format(**progress))
    if progress["checked"]:
        logger.info(f"The checked lines are in {pairs}, which hf-ocrpost train reads.")
    if progress["files_to_come"]:
        logger.warning(f"Files not corrected yet: {progress['files_to_come']:,}. Run the same command to go on.")


def _open_browser(address: str) -> None:
    import webbrowser

    # Without a screen, Python would start a text browser in this terminal.
    if sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))):
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
