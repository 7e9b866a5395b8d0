"""Options that several commands share."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeAlias

from hf_ocrpost.correction.options import PRECISIONS
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.families import RECOGNIZER_TYPE

if TYPE_CHECKING:
    from datasets import Dataset

    from hf_ocrpost.correction.corrector import Corrector
    from hf_ocrpost.data.collector import Columns
    from hf_ocrpost.detection.detector import Detector
    from hf_ocrpost.jobs.options import JobOptions
    from hf_ocrpost.jobs.packages import Groups
    from hf_ocrpost.lexicon import Lexicon
    from hf_ocrpost.noise.printing import PrintInjector


Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

MODEL_HELP = "a model's folder, its Hub id, or the name of a model that ships in the package"
INPUTS_HELP = "text, page layouts or tables: files, folders, ZIP archives or a METS file"
OPTIONAL_MODEL_HELP = f"{MODEL_HELP} (default: auto, which gives each passage the packaged model of its language)"


class StoreOnce(argparse.Action):
    """argparse would keep the last of an option's values, and silently drop the others. Lists add up."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option: str | None = None) -> None:
        given, earlier = vars(namespace).setdefault("given_options", set()), getattr(namespace, self.dest, None)
        if self.dest in given and isinstance(values, list):
            values = [*(earlier or ()), *values]
        elif self.dest in given and values != earlier:
            parser.error(f"{option} is given twice, as {earlier} and as {values}; give it once")
        given.add(self.dest)
        setattr(namespace, self.dest, values)


def input_paths(args: argparse.Namespace, *others: Any) -> list[Path]:
    """What the options of any command name to be read, and `others`: paths, lists of them, or None."""
    from hf_ocrpost.models.locations import resolve_packaged

    models = [getattr(args, name, None) for name in ("model", "screen", "rescorer", "generator")]
    sources = [getattr(args, name, None) for name in ("pairs", "ocr", "truth", "predictions", "lexicon", "keep")]
    named = [*map(resolve_packaged, models), *sources, *others]
    return [Path(path).expanduser() for each in named for path in (each if isinstance(each, list) else [each]) if path]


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


def add_seed_argument(parser: argparse.ArgumentParser, default: int) -> None:
    text = f"the random seed (default: {default})"
    parser.add_argument("--seed", type=whole_number(least=0), default=default, metavar="N", help=text)


def add_encoding_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--encoding", help="the encoding of those files that are not UTF-8 or UTF-16, such as cp1252")


def add_group_arguments(parser: argparse.ArgumentParser, output_group: str | None, *, nargs: str | None = None) -> None:
    """`output_group` is the default, for a command that adds one."""
    group = parser.add_argument_group("a METS workspace")
    what = "groups to read, the best first" if nargs else "group to read (default: the only one with text)"
    group.add_argument("--input-group", "-I", nargs=nargs, metavar="GROUP", help=f"the file {what}")
    if output_group:
        parser.set_defaults(usual_group=output_group)
        text = f"the file group to add, instead of -o (default: {output_group})"
        group.add_argument("--output-group", "-O", metavar="GROUP", help=text)


def choose_output(args: argparse.Namespace, inputs: Sequence[Path]) -> tuple[str | None, "Groups"]:
    """By default a METS file gains the command's usual group, and anything else goes to standard output."""
    from hf_ocrpost.documents.mets import is_mets_file
    from hf_ocrpost.jobs.packages import Groups

    groups = Groups(args.input_group, args.output_group)
    if inputs and all(map(is_mets_file, inputs)):
        return args.output or None, groups._replace(output=args.usual_group) if groups.output is None else groups
    return args.output or "-", groups


def add_conventions_argument(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument(
        "--ignore-conventions",
        action="store_true",
        default=None,
        help=f"leave the ground truth's own hyphens, quotation marks and spacing out {what}",
    )


def add_pairs_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("pairs of OCR and ground truth")
    group.add_argument(
        "pairs",
        nargs="*",
        metavar="PAIRS",
        help="a folder with original/ and corrected/ or ocr/ and gt/; a JSONL, CSV, TSV, Parquet or Excel file; "
        "a ZIP archive of those; or a Hub data set; several are read as one",
    )
    group.add_argument("--ocr", metavar="PATH", help="a file or folder of OCR text, instead of PAIRS")
    group.add_argument("--truth", metavar="PATH", help="the corrected file or folder that goes with --ocr")
    add_table_arguments(group)


def add_table_arguments(group: argparse._ActionsContainer) -> None:
    for side in ("ocr", "truth", "document"):
        group.add_argument(f"--{side}-column", metavar="NAME", help=f"the {side} column, if its name is unusual")
    group.add_argument("--split", metavar="NAME", help="which split of a data set to read")
    add_encoding_argument(group)


def read_pairs(args: argparse.Namespace, *, keep: Sequence[str] = ()) -> "Dataset":
    return read_pair_columns(args, keep=keep).to_dataset()


def read_pair_columns(args: argparse.Namespace, *, keep: Sequence[str] = ()) -> "Columns":
    paths = {"PAIRS": args.pairs or None, "--ocr": args.ocr, "--truth": args.truth}
    given = [name for name, path in paths.items() if path is not None]
    if given not in (["PAIRS"], ["--ocr", "--truth"]):
        raise InputError(
            f"expected PAIRS, or --ocr with --truth, found {' and '.join(given) or 'neither'}; "
            "give one path that holds both sides, or one path for each"
        )
    from hf_ocrpost.data.pairs import load_pair_columns

    return load_pair_columns(
        args.pairs, ocr=args.ocr, truth=args.truth, keep=keep, split=args.split, **table_options(args)
    )


def table_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("ocr_column", "truth_column", "document_column", "encoding")}


def factor(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name and value):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, such as period=1850, found {text!r}")
    return name, value


def add_corrector_arguments(
    parser: argparse.ArgumentParser, *, threshold: str = "make only edits with at least this confidence"
) -> None:
    """All but --model, whose meaning differs by command."""
    group = parser.add_argument_group("running the model")
    group.add_argument("--threshold", type=fraction, metavar="P", help=f"{threshold} (default: the model's own)")
    group.add_argument(
        "--unrelated-lines", action="store_true", default=None, help="read each line alone, without its neighbours"
    )
    add_factor_argument(group)
    group.add_argument(
        "--keep",
        type=Path,
        action="append",
        metavar="FILE",
        help="what must not change, one to a line: a word or phrase, /a pattern/, or an edit such as & -> a",
    )
    group.add_argument(
        "--rescorer",
        metavar="MODEL",
        help="a causal language model that reads the text and searches for better words; far slower",
    )
    add_prompt_argument(group)
    add_device_arguments(group)
    group = parser.add_argument_group("making an encoder-decoder or a decoder-only model faster")
    group.add_argument(
        "--precision",
        choices=PRECISIONS,
        help="the number format, a rescorer's too; auto takes the fastest here (default: as the model was saved)",
    )
    group.add_argument(
        "--screen",
        metavar="MODEL",
        help="a fast model that reads first, and passes only the lines with likely errors to --model",
    )
    group.add_argument(
        "--screen-threshold",
        type=fraction,
        metavar="X",
        help="pass on the lines in which the screen expects this many wrong characters, from 0 to 1 (default: 0.5)",
    )


def add_factor_argument(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--factor",
        type=factor,
        action="append",
        metavar="NAME=VALUE",
        help="metadata of the text, for a model trained with --factors",
    )


def add_endpoint_arguments(parser: argparse.ArgumentParser, usual_place: str) -> None:
    group = parser.add_argument_group("a model on an OpenAI-compatible server; any key is read from $OCRPOST_API_KEY")
    group.add_argument(
        "--endpoint",
        metavar="URL",
        help="such as http://localhost:8000/v1; --model is then its name for the model, "
        "and --batch-size the requests at once (default: 8)",
    )
    group.add_argument("--answers", metavar="FOLDER", help=f"keep and reuse its answers here (default: {usual_place})")


def add_prompt_argument(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--prompt", metavar="TEXT", help="what a decoder-only or served model is asked, with {text} for the OCR"
    )


def add_device_arguments(group: argparse._ActionsContainer) -> None:
    group.add_argument("--device", help="where the model runs, such as cpu, cuda or cuda:1")
    group.add_argument(
        "--batch-size", type=whole_number(least=1), metavar="N", help="lines read at once; lower it if memory runs out"
    )


def job_options(args: argparse.Namespace) -> "JobOptions":
    from hf_ocrpost.jobs.options import JobOptions

    factors = dict(args.factor or ())
    if len(factors) < len(set(args.factor or ())):
        raise InputError("--factor is given twice for one name; give each name once")
    given: dict[str, Any] = {each.name: getattr(args, each.name, None) for each in fields(JobOptions)}
    given["factors"] = factors
    return JobOptions(**given)


def load_corrector(args: argparse.Namespace) -> "Corrector":
    from hf_ocrpost.jobs import options

    return options.load_corrector(args.model, job_options(args))


def load_detector(args: argparse.Namespace) -> "Detector":
    from hf_ocrpost.detection.detector import Detector

    return Detector(load_corrector(args), threshold=args.threshold)


def model_factor_names(name: str | None) -> list[str]:
    """The metadata columns that the model was trained with."""
    from hf_ocrpost.models.families import LATTICE_TYPES
    from hf_ocrpost.models.locations import is_auto, locate, peek_config
    from hf_ocrpost.models.settings import Settings

    if name is None or is_auto(name):
        return []
    # These models run without torch, which `load_config` would take seconds to import.
    if (stored := peek_config(locate(name), {})).get("model_type") in LATTICE_TYPES:
        return Settings.from_config(SimpleNamespace(**stored)).factor_names
    from hf_ocrpost.models.loading import load_config

    return Settings.from_config(load_config(name)).factor_names


def is_recognizer(name: str | Path) -> bool:
    from hf_ocrpost.models.loading import load_config

    return load_config(name).model_type == RECOGNIZER_TYPE


def add_predictions_arguments(parser: argparse.ArgumentParser, use: str) -> None:
    group = parser.add_argument_group("another program's output, such as a large language model's")
    group.add_argument(
        "--predictions", metavar="THEIRS", help=f"a file, a folder of files with the same names, or a column: {use}"
    )
    group.add_argument("--predictions-column", metavar="NAME", help="their column, if THEIRS is a table")


def add_printing_arguments(parser: argparse._ActionsContainer, sources: argparse._ActionsContainer) -> None:
    """`sources` gets --print, which may exclude other sources of errors."""
    sources.add_argument(
        "--print",
        nargs="+",
        metavar="LANGUAGE",
        help="print the clean text, wear it, and read it with this Tesseract model, such as swe",
    )
    parser.add_argument(
        "--fonts", nargs="+", metavar="FONT", help="with --print: roman (the default), fraktur, or font files"
    )
    parser.add_argument(
        "--wear", type=float, metavar="X", help="with --print: how worn the pages are, from 0 to 3 (default: 1)"
    )


def build_printer(args: argparse.Namespace) -> "PrintInjector | None":
    given = {name: value for name in ("fonts", "wear") if (value := getattr(args, name)) is not None}
    if not args.print:
        if given:
            raise InputError(f"--{min(given)} is only for --print; leave it out")
        return None
    from hf_ocrpost.noise.printing import PrintInjector

    return PrintInjector(args.print, seed=args.seed, **given)


def add_lexicon_arguments(parser: argparse.ArgumentParser, *, use: str) -> None:
    group = parser.add_argument_group(f"a lexicon, {use}")
    for flag, metavar, text in (
        ("--lexicon", "SOURCE", "word or frequency lists, clean text, a Hunspell .dic file, hunspell:NAME, or voikko"),
        ("--lexicon-variants", "OLD=NEW", "historical spellings: with w=v, wanha is a word if vanha is"),
    ):
        group.add_argument(flag, nargs="+", action="extend", default=[], metavar=metavar, help=text)


def read_lexicon(args: argparse.Namespace) -> "Lexicon | None":
    if not args.lexicon:
        if args.lexicon_variants:
            raise InputError("--lexicon-variants needs --lexicon; add it (clean text will do)")
        return None
    from hf_ocrpost.lexicon import load_lexicon

    return load_lexicon(*args.lexicon, variants=args.lexicon_variants, encoding=args.encoding)
