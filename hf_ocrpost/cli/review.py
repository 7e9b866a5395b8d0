import argparse
import logging
import os
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

from hf_ocrpost.cli import options
from hf_ocrpost.console import USAGE_ERROR
from hf_ocrpost.errors import InputError, check_extra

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
    from hf_ocrpost.review.server import serve
    from hf_ocrpost.review.session import ReviewSession

    output, groups = options.choose_output(args, args.inputs)
    with open_collection(args.inputs, output, args.model, options.job_options(args), groups) as collection:
        if collection is None:
            return 0
        if args.images and not any(file.is_layout for file in collection.files.values()):
            raise InputError(
                "--images is only for page layouts such as ALTO, which say where each line is; leave it out"
            )
        session = ReviewSession(collection, images=args.images)
        with serve(session, args.port) as (address, server), suppress(KeyboardInterrupt):
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            logger.info("Review at this address, and stop with Ctrl-C. Each decision is saved at once.")
            print(address, flush=True)
            if not args.no_browser:
                _open_browser(address)
            server.run()
        is_written, progress = session.write_outputs(), session.progress()
    logger.info("places decided: {decided:,} of {places:,}; lines checked: {checked:,} of {lines:,}".format(**progress))
    if progress["checked"]:
        logger.info(f"The checked lines are in {collection.pairs_path}, which hf-ocrpost train reads.")
    return 0 if is_written and not collection.skipped else USAGE_ERROR


def _open_browser(address: str) -> None:
    import webbrowser

    # Without a screen, Python would start a text browser in this terminal.
    if sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))):
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
