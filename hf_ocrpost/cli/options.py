"""Options that several commands share."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from hf_ocrpost.errors import InputError

if TYPE_CHECKING:
    from datasets import Dataset

    from hf_ocrpost.correction.corrector import Corrector
    from hf_ocrpost.detection.detector import Detector

Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

MODEL_HELP = "a model's folder, its Hub id, or the name of a model that ships in the package"


def fraction(text: str) -> float:
    try:
        if 0 <= float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number from 0 to 1 (0.03 for 3%), found {text!r}")


def whole_number(*, least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"expected a whole number of {least} or more, found {text!r}")
        return int(text)

    return parse


def add_encoding_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--encoding", help="for those files that are not UTF-8 or UTF-16, such as cp1252")


def add_pairs_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("pairs of OCR and truth")
    group.add_argument(
        "pairs",
        nargs="*",
        metavar="PAIRS",
        help="a folder with original/ and corrected/ or ocr/ and gt/; a JSONL, CSV, TSV or Parquet file; "
        "or a Hub data set; several are read as one",
    )
    group.add_argument("--ocr", metavar="PATH", help="a file or folder of OCR text, instead of PAIRS")
    group.add_argument("--truth", metavar="PATH", help="the corrected file or folder that goes with --ocr")
    add_table_arguments(group)


def add_table_arguments(group: argparse._ActionsContainer) -> None:
    for side in ("ocr", "truth", "document"):
        group.add_argument(f"--{side}-column", metavar="NAME", help=f"the {side} column, if its name is unusual")
    group.add_argument("--split", metavar="NAME", help="which split of a data set to read")
    add_encoding_argument(group)


def pairs_from(args: argparse.Namespace, *, keep: Sequence[str] = ()) -> "Dataset":
    paths = {"PAIRS": args.pairs or None, "--ocr": args.ocr, "--truth": args.truth}
    given = [name for name, path in paths.items() if path is not None]
    if given not in (["PAIRS"], ["--ocr", "--truth"]):
        raise InputError(
            f"expected PAIRS, or --ocr with --truth, found {' and '.join(given) or 'neither'}; "
            "give one path that holds both sides, or one path for each"
        )
    from hf_ocrpost.data.pairs import load_pairs

    return load_pairs(args.pairs, ocr=args.ocr, truth=args.truth, keep=keep, split=args.split, **reading_of(args))


def reading_of(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("ocr_column", "truth_column", "document_column", "encoding")}


def factor(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name and value):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, such as period=1850, found {text!r}")
    return name, value


def add_corrector_arguments(
    parser: argparse.ArgumentParser, *, threshold: str = "make only edits at least this sure"
) -> None:
    """All but --model, which one command requires and another does not."""
    group = parser.add_argument_group("running the model")
    group.add_argument("--threshold", type=fraction, metavar="P", help=f"{threshold} (default: the model's own)")
    group.add_argument(
        "--unrelated-lines", action="store_true", default=None, help="read each line alone, without its neighbours"
    )
    group.add_argument(
        "--factor", type=factor, action="append", metavar="NAME=VALUE", help="for a model trained with --factors"
    )
    add_device_arguments(group)
    group = parser.add_argument_group("making an encoder-decoder faster")
    group.add_argument(
        "--precision",
        choices=("auto", "fp32", "bf16", "int8"),
        help="auto takes the fastest for this model and hardware (default: as the model was saved)",
    )
    group.add_argument(
        "--screen", metavar="MODEL", help="a cheap model that reads first; only the lines it doubts reach --model"
    )
    group.add_argument(
        "--screen-threshold",
        type=fraction,
        metavar="X",
        help="send on the lines in which the screen expects this many wrong characters, from 0 to 1 (default: 0.5)",
    )


def add_device_arguments(group: argparse._ActionsContainer) -> None:
    group.add_argument("--device", help="such as cpu, cuda or cuda:1")
    group.add_argument("--batch-size", type=whole_number(least=1), metavar="N", help="lower it if memory runs out")


def corrector_from(args: argparse.Namespace) -> "Corrector":
    from hf_ocrpost.correction.corrector import Corrector

    return Corrector.from_pretrained(
        args.model,
        threshold=args.threshold,
        unrelated_lines=args.unrelated_lines,
        device=args.device,
        batch_size=args.batch_size,
        precision=args.precision,
        screen=args.screen,
        screen_threshold=args.screen_threshold,
        factors=dict(args.factor or ()),
    )


def detector_from(args: argparse.Namespace) -> "Detector":
    from hf_ocrpost.detection.detector import Detector

    return Detector(corrector_from(args), threshold=args.threshold)


def factors_of_model(name: str | None) -> list[str]:
    """The columns to keep for it."""
    if name is None:
        return []
    from hf_ocrpost.models.loading import config_at
    from hf_ocrpost.models.settings import Settings

    return Settings.of(config_at(name)).factor_names


def is_recognizer(name: str | Path) -> bool:
    from hf_ocrpost.models.loading import config_at
    from hf_ocrpost.models.recognizer.model import RecognizerConfig

    return isinstance(config_at(name), RecognizerConfig)
