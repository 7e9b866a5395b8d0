"""The options of a job, and the corrector that they describe."""

import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hf_ocrpost.correction.options import CorrectorOptions, corrector_keywords
from hf_ocrpost.documents.document import ReadOptions
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.state import identify_model, settings_digest
from hf_ocrpost.models.locations import AUTO, is_auto, packaged_names, pretrained_path, resolve_packaged
from hf_ocrpost.models.settings import parse_factors

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Corrector

logger = logging.getLogger(__name__)

_NO_EFFECT_ON_OUTPUT = ("device", "batch_size", "answers")
TEXT, JSONL = "text", "jsonl"


@dataclass(frozen=True, kw_only=True)
class JobOptions(CorrectorOptions):
    """How `correct_files` reads and corrects. Each option is also a flag of `hf-ocrpost correct`.

    Args:
        threshold, batch_size, unrelated_lines, precision, screen_threshold, factors, keep, prompt: As for `Corrector`.
        screen, rescorer: As for `Corrector`, but only as a model's name or folder.
        device: Such as "cpu", "cuda" or "cuda:1". By default a GPU, if there is one.
        endpoint, answers: As for `Corrector.from_pretrained`, but by default the answers are kept with the output.
        encoding: For those files that are not UTF-8 or UTF-16, such as "cp1252".
        column: Correct this column of CSV, TSV, JSON Lines or Parquet tables.
        quality: Whether to add the columns `estimated_cer` and `edits` to those tables.
        to: "text" or "jsonl", to write that in place of each file's own format.
        reflow: Whether to write text with each paragraph on one line, and its divided words joined.
    """

    device: str | None = None
    encoding: str | None = None
    column: str | None = None
    quality: bool | None = None
    endpoint: str | None = None
    answers: str | os.PathLike[str] | None = None
    to: str | None = None
    reflow: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.screen, str | os.PathLike | None):
            raise InputError(f"expected a model's name or folder as the screen, found {type(self.screen).__name__}")
        if self.quality and self.column is None:
            raise InputError("--quality adds columns to a table; name its --column, or run hf-ocrpost quality")
        if self.quality and (self.to or self.reflow):
            raise InputError(
                "--quality adds columns to the table itself; leave it out, since --to jsonl has the estimate"
            )
        if self.to not in (None, TEXT, JSONL):
            raise InputError(f"expected {TEXT} or {JSONL} as the form to write, found {self.to!r}")
        if isinstance(self.keep, Iterator):
            object.__setattr__(self, "keep", list(self.keep))


def read_options(options: JobOptions) -> ReadOptions:
    return ReadOptions(options.encoding, options.column)


def load_corrector(model: str | None, options: JobOptions) -> "Corrector":
    from hf_ocrpost.correction.corrector import Corrector

    model = AUTO if model is None else model
    place: dict[str, Any] = {"device": options.device, "endpoint": options.endpoint, "answers": options.answers}
    corrector = Corrector.from_pretrained(model, **place, **corrector_keywords(options))
    if (
        options.batch_size
        and not (options.rescorer or options.endpoint)
        and (is_auto(model) or not corrector.system.proposer.uses_batch_size)
    ):
        logger.warning("--batch-size has no effect on this model, which reads a page at a time")
    return corrector


def digest_options(model: str, options: JobOptions, corrector: "Corrector") -> str:
    """Of all but the input that decides an output. A file that was finished under another digest is done again."""
    resolved = {"threshold": corrector.threshold, "precision": corrector.precision, "keep": corrector.keep or None}
    identity = corrector.router.digests or identify_model(model)
    return settings_digest(model=identity, **output_options(options, **resolved))


def output_options(options: JobOptions, **resolved: Any) -> dict[str, Any]:
    """The options that decide an output, as JSON values. `resolved` replace some with what they came to mean."""
    values = {each.name: getattr(options, each.name) for each in fields(options)} | {
        "screen": options.screen and identify_model(os.fspath(options.screen)),
        "rescorer": options.rescorer and identify_model(os.fspath(options.rescorer)),
        "factors": dict(parse_factors(options.factors)),
        **resolved,
    }
    return {name: value for name, value in values.items() if name not in _NO_EFFECT_ON_OUTPUT}


def paths_read(model: str | None, options: JobOptions) -> list[Path]:
    """Besides the inputs. No output may replace one of them."""
    keep = options.keep
    lists = [each for each in keep if isinstance(each, os.PathLike)] if isinstance(keep, list | tuple) else [keep]
    models = [resolve_packaged(model)] if model and not is_auto(model) else map(pretrained_path, packaged_names())
    named = (*models, resolve_packaged(options.screen), options.rescorer, *lists)
    return [Path(path).expanduser() for path in named if isinstance(path, str | os.PathLike)]
