"""What `quality` tells a person: a list of every estimate, a summary with the worst files, and a page."""

import codecs
import heapq
import logging
import sys
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hf_ocrpost.documents.document import json_line
from hf_ocrpost.documents.outputs import HTML, OutputTarget, is_stream, open_output
from hf_ocrpost.documents.registry import find_table_format
from hf_ocrpost.documents.sources import STANDARD_STREAM, content_suffix, describe_path
from hf_ocrpost.documents.tables import workbook
from hf_ocrpost.documents.tables.base import Style
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.run import JobResult, Report
from hf_ocrpost.jobs.step import Result, Task
from hf_ocrpost.jobs.summary import Outcomes
from hf_ocrpost.models.locations import is_auto
from hf_ocrpost.report.diff import escape_controls
from hf_ocrpost.report.job import name_inputs
from hf_ocrpost.report.page import NAMED_FILES, load_template
from hf_ocrpost.review.tables import protect_cell
from hf_ocrpost.text.encodings import Encoding

logger = logging.getLogger(__name__)

_WIDTHS = {"file": 40, "row": 8, "language": 10, "characters": 12, "estimated_cer": 15}
_BOUNDS = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2)
_BANDS = ("under 0.5%", "0.5 to 1%", "1 to 2%", "2 to 5%", "5 to 10%", "10 to 20%", "20% or more")
_WORST_SHOWN, _WORST_PRINTED = 100, 10


@dataclass
class Total:
    """Of some files or rows that have an estimate."""

    count: int = 0
    characters: int = 0
    errors: float = 0.0

    def add(self, characters: int, rate: float) -> None:
        self.count += 1
        self.characters += characters
        self.errors += characters * rate

    @property
    def rate(self) -> float:
        return self.errors / max(self.characters, 1)


@dataclass
class Distribution:
    """A volume is the folder or archive that a file is in, or the table that a row is in."""

    unit: str = "file"
    total: Total = field(default_factory=Total)
    unknown: int = 0
    first_unknown: list[str] = field(default_factory=list)
    bands: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_BANDS, 0))
    volumes: defaultdict[str, Total] = field(default_factory=lambda: defaultdict(Total))
    _worst: list[tuple[float, int, str]] = field(default_factory=list)

    def add(self, file: Path, row: int | None, characters: int, rate: float | None) -> None:
        self.unit = "file" if row is None else "row"
        name = describe_path(file) + f", row {row}" * (row is not None)
        if rate is None:
            self.unknown += 1
            if self.unknown <= NAMED_FILES:
                self.first_unknown.append(name)
            return
        for each in (self.total, self.volumes[str(file.parent if row is None else file)]):
            each.add(characters, rate)
        self.bands[_BANDS[bisect_right(_BOUNDS, rate)]] += 1
        heapq.heappush(self._worst, (rate, characters, name))
        if len(self._worst) > _WORST_SHOWN:
            heapq.heappop(self._worst)

    @property
    def highest_rate(self) -> float:
        return max(self._worst)[0]

    def list_worst(self) -> dict[str, tuple[list[tuple[float, int, str]], int]]:
        """By heading: a rate, a size and a name for the worst, and how many there are. A list of one is left out."""
        volumes = heapq.nlargest(_WORST_SHOWN, ((v.rate, v.characters, name) for name, v in self.volumes.items()))
        lists = {
            "folders" if self.unit == "file" else "tables": (volumes, len(self.volumes)),
            f"{self.unit}s": (sorted(self._worst, reverse=True), self.total.count),
        }
        return {f"The worst {name}": (worst, count) for name, (worst, count) in lists.items() if count > 1}

    def describe(self) -> Iterator[str]:
        if total := self.total.count:
            sizes = f"{total:,} {self.unit}{'s' * (total > 1)}, {self.total.characters:,} characters"
            yield f"Estimated character error rate: {self.total.rate:.1%} ({sizes})"
        if total > 1:
            yield from (f"  {band:>11}  {count:,}" for band, count in self.bands.items())
        if self.unknown or not total:
            count = f"{self.unknown:,} {self.unit}{'s' * (self.unknown != 1)}"
            yield f"No estimate for {count} with too few words, or in a language that no model has"
        for heading, (worst, _) in self.list_worst().items():
            yield f"{heading}:"
            yield from (f"  {rate:6.1%}  {escape_controls(name)}" for rate, _, name in worst[:_WORST_PRINTED])


class QualityReport(Report):
    """The summary goes to standard output, unless the list or the page does."""

    needs_a_file = True

    def __init__(
        self, inputs: Sequence[Path], model: str | None, path: Path | None, *, as_json: bool, html: Path | None
    ) -> None:
        self._title = f"OCR quality of {name_inputs(inputs or [STANDARD_STREAM])}"
        self._outcomes = Outcomes({"the packaged models" if model is None or is_auto(model) else model})
        path = path or (STANDARD_STREAM if as_json else None)
        self._suffix = content_suffix(path) if path else ""
        self._table = find_table_format(self._suffix) if self._suffix in (".csv", ".tsv", ".xlsx") else None
        if self._table and as_json:
            raise InputError(f"--json writes JSON Lines, but {path} is named as a table; leave it out")
        if self._suffix == ".parquet":
            raise InputError(
                f"expected a name that ends in .jsonl, .csv, .tsv or .xlsx, found {path}; use one of those"
            )
        if self._table is workbook.WorkbookFile:
            workbook.require_extra()
        self._list, self._page = path and OutputTarget(path, "a list of estimates"), html and OutputTarget(html, HTML)
        self.targets = [each for each in (self._list, self._page) if each]
        self._distribution = Distribution()
        self._write: Callable[[dict[str, Any]], object] = lambda record: None

    @contextmanager
    def open(self, total: JobResult) -> Iterator[None]:
        with ExitStack() as stack:
            if self._list:
                self._start_list(stack, stack.enter_context(open_output(self._list)))
            yield
            if self._page:
                page = load_template("quality.html.jinja").render(
                    title=self._title, found=self._distribution, job=self._outcomes.summarize(total)
                )
                stack.enter_context(open_output(self._page)).write(page.encode("utf-8", "backslashreplace"))
        summary = "\n".join(self._distribution.describe())
        if any(is_stream(each.path) for each in self.targets):
            logger.info(summary)
        else:
            encoding = sys.stdout.encoding or "utf-8"
            print(summary.encode(encoding, "backslashreplace").decode(encoding))

    def note(self, task: Task, value: Any) -> None:
        row, _, characters, rate = value
        self._distribution.add(task.source, row, characters, rate)
        self._write(dict(zip(_WIDTHS, (str(task.source), *value), strict=True)))

    def end_file(self, source: Path, result: Result) -> None:
        self._outcomes.add(source, result)

    def _start_list(self, stack: ExitStack, output: Any) -> None:
        if self._table is None:
            self._write = lambda record: output.write(json_line(record))
            return
        # Without the byte-order mark, Excel reads a legacy code page.
        style = Style(Encoding(codecs.BOM_UTF8), line_end="\r\n", widths=list(_WIDTHS.values()))
        write_row = stack.enter_context(self._table.writer(output, self._suffix, list(_WIDTHS), style))
        self._write = lambda record: write_row(list((record | {"file": protect_cell(record["file"])}).values()))
