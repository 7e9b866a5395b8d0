"""Running a recipe, which is a training script in `recipes/`, as a command."""

import json
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import yaml
from transformers import HfArgumentParser

from hf_ocrpost.console import exit_status
from hf_ocrpost.documents.sources import read_text
from hf_ocrpost.errors import InputError
from hf_ocrpost.training.config import PostCorrectionConfig

Options = TypeVar("Options")


def run_recipe(
    recipe: Callable[[Options, PostCorrectionConfig], None], options: type[Options], **defaults: Any
) -> NoReturn:
    """Parses the command line, calls a script's main function, and exits.

    A flag overrides the YAML file that `--config` names, and the file overrides `defaults`. An `InputError` is printed
    as one line, with exit status 2.

    Args:
        recipe: The function to call, with an instance of `options` and a `PostCorrectionConfig`.
        options: A dataclass of the script's own options. Each field becomes a flag, as does each field of the config.
        defaults: Default values for any of the flags, such as `output_dir="runs/mine"`.
    """
    name = Path(sys.argv[0]).name
    sys.exit(exit_status(name, lambda: recipe(*_parse_arguments(options, defaults, recipe.__globals__.get("__doc__")))))


class _Parser(HfArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see --help")


def _parse_arguments(options: type[Options], defaults: dict[str, Any], summary: str | None) -> tuple[Options, Any]:
    parser = _Parser((options, PostCorrectionConfig), description=summary, allow_abbrev=False)
    parser.add_argument("--config", metavar="FILE", help="A YAML file with any of these options.")
    arguments = sys.argv[1:]
    if arguments and arguments[0].endswith((".yaml", ".yml")):
        arguments.insert(0, "--config")
    _reject_repeated_flags(arguments)
    parser.set_defaults(**defaults)
    given = parser.parse_args(arguments)
    if given.config is not None:
        # The file's values become flags, so that they are checked in the same way.
        arguments = [*_read_yaml_flags(given.config, known=set(vars(given))), *arguments]
    recipe_options, config = parser.parse_args_into_dataclasses(arguments, look_for_args_file=False)[:2]
    config.command_line = ("python", sys.argv[0], *_drop_config_flag(arguments))
    return recipe_options, config


def _reject_repeated_flags(arguments: list[str]) -> None:
    """The parser would silently keep only the last."""
    flags = Counter(each.partition("=")[0][2:].replace("-", "_") for each in arguments if each.startswith("--"))
    for name, count in flags.items():
        if count > 1:
            raise InputError(f"--{name} is given twice; give it once, with all its values")


def _drop_config_flag(arguments: list[str]) -> Iterator[str]:
    """Removes `--config` for the model card. Its readers lack the file, whose options are already among the flags."""
    for previous, argument in pairwise(["", *arguments]):
        if "--config" not in (previous, argument.partition("=")[0]):
            yield argument


def _read_yaml_flags(path: str, known: set[str]) -> Iterator[str]:
    try:
        settings = yaml.safe_load(read_text(path)) or {}
    except yaml.YAMLError as error:
        reason = " ".join(str(error).split())
        raise InputError(f"expected YAML in {path}, found: {reason}; write lines like `minutes: 30`") from None
    if not isinstance(settings, dict):
        raise InputError(f"expected options with their values in {path}, found none; write lines like `minutes: 30`")
    for name, value in settings.items():
        if name not in known:
            raise InputError(f"expected the options of --help in {path}, found {name}; check its spelling")
        if isinstance(value, list):
            yield from [f"--{name}", *map(str, value)] if value else []
        elif value is not None:
            # YAML reads `eval_strategy: no` and `language: no` as false, and a flag reads "no" as either.
            yield f"--{name}={'no' if value is False else json.dumps(value) if isinstance(value, dict) else value}"
