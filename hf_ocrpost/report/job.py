"""What a page says about the job that it reports on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hf_ocrpost.documents.sources import describe_path

_NAMED_INPUTS = 3


@dataclass(frozen=True)
class JobSummary:
    """Files go by the names that messages give them.

    Attributes:
        models: What did the work. It is empty if no model got any text.
        files: How many files were read.
        skipped: The reason for each file that was not.
        other_language: For each file with text in a language that no model has, which lines those are.
        unfinished: The files with passages that a server did not correct.
    """

    models: str
    files: int
    skipped: Mapping[str, str] = field(default_factory=dict)
    other_language: Mapping[str, str] = field(default_factory=dict)
    unfinished: Sequence[str] = ()


def name_inputs(paths: Sequence[Path]) -> str:
    """For a title."""
    more = f" and {len(paths) - _NAMED_INPUTS:,} more" if len(paths) > _NAMED_INPUTS else ""
    return ", ".join(map(describe_path, paths[:_NAMED_INPUTS])) + more
