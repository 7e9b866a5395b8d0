"""The step of `quality`: the estimated error rate of a file, or of each row of a table."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple
from functools import partial
from itertools import starmap
from typing import Any

from hf_ocrpost.documents.document import Document
from hf_ocrpost.documents.tables.base import AddedColumns, TableFile
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.options import JobOptions, digest_options, load_corrector, read_options
from hf_ocrpost.jobs.state import settings_digest
from hf_ocrpost.jobs.step import Result, Step, Task, Work
from hf_ocrpost.models.locations import AUTO
from hf_ocrpost.text.edits import Edit

# The number of a table's row, or None for a whole file, and its text.
_Row = tuple[int | None, str]


class Estimate(Step):
    """Notes each row's number, or None for a whole file, and the fields of its `Quality`.

    Small files go to the model together. A big one is streamed.
    """

    activity = "quality"

    def __init__(self, model: str | None, options: JobOptions) -> None:
        from hf_ocrpost.detection.quality import QualityEstimator

        self._corrector, self._reading = load_corrector(model or AUTO, options), read_options(options)
        self._estimator, self._read = QualityEstimator(self._corrector), dict[Task, list[Any] | InputError]()
        self._digest = settings_digest(quality=digest_options(model or AUTO, options, self._corrector))

    @property
    def digest(self) -> str:
        return self._digest

    def read_ahead(self, batch: Sequence[Work]) -> None:
        files: dict[Task, list[_Row]] = {}
        for task in (work.task for work in batch if not (work.record or work.task.is_big or work.task.error)):
            try:
                files[task] = _list_rows(task.open(self._reading))
            except InputError as error:
                self._read[task] = error
        notes = iter(self._estimate_rows([row for rows in files.values() for row in rows]))
        self._read |= {task: [next(notes) for _ in rows] for task, rows in files.items()}

    def do(self, work: Work) -> Result:
        if isinstance(notes := self._stream(work) if work.task.is_big else self._read.pop(work.task), InputError):
            raise notes
        for note in notes:
            work.note(note)
        return Result()

    def _estimate_rows(self, rows: Sequence[_Row]) -> list[Any]:
        found = self._estimator.estimate_many(text for _, text in rows)
        return [[number, *astuple(quality)] for (number, _), quality in zip(rows, found, strict=True)]

    def _stream(self, work: Work) -> Iterator[Any]:
        from hf_ocrpost.detection.quality import Part, estimate_parts, sum_parts

        document = work.task.open(self._reading)
        if isinstance(document, TableFile):
            for block in document.blocks():
                rows = list(zip(block.lines, block.texts, strict=True))
                yield from work.remember(rows, partial(self._estimate_rows, rows))
                work.progress.advance(sum(map(len, block.texts)), file_size=work.task.size)
            return
        parts, characters = list[Part](), 0
        for chunk in document.chunks():
            [found] = work.remember(chunk.text, partial(estimate_parts, self._corrector, [chunk.text]))
            parts += starmap(Part, found)
            characters += len(chunk.text)
            work.progress.advance(len(chunk.text), file_size=work.task.size)
        yield [None, *astuple(sum_parts(parts, characters))]


def quality_columns(model: str | None, options: JobOptions) -> AddedColumns:
    """What `correct` adds to a table. It reads the rows together, so for the same estimates they are read again."""
    from hf_ocrpost.detection.quality import ESTIMATE_COLUMN, QualityEstimator

    estimator = QualityEstimator(model or AUTO, device=options.device, factors=options.factors)

    def fill(texts: Sequence[str], edits: Sequence[Sequence[Edit]]) -> list[tuple[float | None, int]]:
        return [(each.estimated_cer, len(own)) for each, own in zip(estimator.estimate_many(texts), edits, strict=True)]

    return AddedColumns({ESTIMATE_COLUMN: float, "edits": int}, fill)


def _list_rows(document: Document) -> list[_Row]:
    if isinstance(document, TableFile):
        return [row for block in document.blocks() for row in zip(block.lines, block.texts, strict=True)]
    return [(None, "".join(chunk.text for chunk in document.chunks()))]
