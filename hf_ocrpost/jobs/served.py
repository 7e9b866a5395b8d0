"""A job whose model is on a server: where its answers are kept, and which passages of each file got none."""

import logging
from collections import defaultdict
from itertools import accumulate, islice
from pathlib import Path
from typing import TYPE_CHECKING, cast

from hf_ocrpost.documents.document import Document, EditedChunks
from hf_ocrpost.jobs.correctors import Choice, Correctors
from hf_ocrpost.jobs.options import JobOptions, load_corrector, output_options
from hf_ocrpost.jobs.state import settings_digest
from hf_ocrpost.text.lines import count_line_ends, split_lines
from hf_ocrpost.text.ranges import LineRanges

if TYPE_CHECKING:
    from hf_ocrpost.endpoint.system import Failure, ServedSystem

logger = logging.getLogger(__name__)

_REASONS_SHOWN = 3


class Served(Correctors):
    """Its `corrector` leaves a passage that fails as it is, and adds it to `failures`."""

    def __init__(self, model: str | None, options: JobOptions) -> None:
        self.corrector, self.failures = load_corrector(model, options), list["Failure"]()
        self.corrector.system = cast("ServedSystem", self.corrector.system).noting(self.failures)
        self._model, self._has_folder = cast("ServedSystem", self.corrector.system).model, options.answers is not None
        resolved = {"endpoint": self._model.address, "threshold": self.corrector.threshold, "keep": self.corrector.keep}
        self.digest = settings_digest(model=model, **output_options(options, **resolved))

    def choose(self, source: Path, document: Document, opening: str) -> Choice:
        # Documents get published, so they record neither the address nor a folder on the server.
        name = self._model.name
        return Choice(self.corrector, Path(name).name if Path(name).is_absolute() else name)

    def keep_answers_in(self, hidden_folder: Path | None) -> None:
        if hidden_folder and not self._has_folder:
            self._model.folder = hidden_folder / "answers"

    def place_failures(self, document: Document, corrected: EditedChunks, placed: list["Failure"]) -> EditedChunks:
        """As the chunks pass, moves their `failures` to `placed`, where a form feed does not count as a line."""
        line = 0
        for chunk, edits in corrected:
            lines = list(accumulate((count_line_ends(end) for _, end in split_lines(chunk.text)), initial=line))
            own = range(chunk.first_line, chunk.first_line + len(lines) - 1)
            for each in [each for each in self.failures if each.document == document.name and each.last in own]:
                self.failures.remove(each)
                placed.append(each._replace(first=lines[each.first - own.start], last=lines[each.last - own.start]))
            line = lines[-1]
            yield chunk, edits

    def log_usage(self) -> None:
        if any(self._model.usage.values()):
            logger.info(self._model.describe_usage())


def describe_failures(failures: list["Failure"], document: Document | None = None) -> str:
    """Such as `lines 3-9 (the answer is empty)`, for failures in one document."""
    by_reason: defaultdict[str, LineRanges] = defaultdict(LineRanges)
    for each in failures:
        ranges = by_reason[each.reason]
        ranges.add(each.first, continues=bool(ranges.shown) and 0 <= each.first - ranges.shown[-1][1] <= 1)
        ranges.add(each.last, continues=True)
    lines = max(each.last for each in failures) + 1
    numbers = dict(enumerate(islice(document.line_numbers(), lines) if document else range(1, lines + 1)))
    unit = document.unit if document else "line"
    parts = [f"{ranges.describe(unit, numbers)} ({reason})" for reason, ranges in by_reason.items()]
    return "; ".join(parts[:_REASONS_SHOWN]) + "; and more" * (len(parts) > _REASONS_SHOWN)
