"""Writing a corrected file as plain text, or as rows of JSON Lines, in place of its own format."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import groupby, starmap
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, cast

from hf_ocrpost.documents import archives
from hf_ocrpost.documents.articles import Zone, divide_lines, read_zones
from hf_ocrpost.documents.document import (
    BlockDocument,
    Document,
    EditedChunks,
    ModelName,
    OnChange,
    PlainText,
    edits_by_segment,
    json_line,
)
from hf_ocrpost.documents.folders import path_key
from hf_ocrpost.documents.layout.document import LayoutDocument
from hf_ocrpost.documents.markup import MARKUP_SUFFIXES
from hf_ocrpost.documents.mets import is_mets_file
from hf_ocrpost.documents.outputs import OutputTarget, check_outputs, open_output, origin_digest
from hf_ocrpost.documents.registry import find_table_format, read_layout
from hf_ocrpost.documents.sources import BLOCK_BYTES, STANDARD_STREAM, content_suffix, without_gzip_suffix
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.options import JSONL, TEXT, JobOptions, read_options
from hf_ocrpost.jobs.packages import Groups
from hf_ocrpost.jobs.plan import Plan, names_folder, output_folder, outside_output, plan_job, state_beside
from hf_ocrpost.jobs.state import JobState, Spool
from hf_ocrpost.jobs.step import Task, Work
from hf_ocrpost.models.locations import AUTO
from hf_ocrpost.text.edits import apply_edits
from hf_ocrpost.text.lines import split_lines
from hf_ocrpost.text.paragraphs import Line, split_pages

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Corrector


def choose_form(inputs: Sequence[Path], output: str | None, options: JobOptions) -> str | None:
    """`to`, or else what the other options and the output's name imply. None keeps each file's format."""
    is_file = output is not None and not names_folder(output)
    suffix = content_suffix(Path(output or "")) if is_file else ""
    if suffix == ".jsonl" and not options.to and (options.column is None or options.reflow):
        return JSONL
    if not (options.to or options.reflow):
        return TEXT if suffix == ".txt" and options.column is None and _is_one_file(inputs) else None
    form = options.to or TEXT
    if output is None:
        raise InputError("--to and --reflow shape the text that is written, and there is none; give -o")
    is_other = suffix in MARKUP_SUFFIXES or suffix == archives.ZIP_SUFFIX or find_table_format(suffix)
    if (form == TEXT and is_other) or (form == JSONL and (not is_file or (is_other and "json" not in suffix))):
        wanted = "a name that ends in .txt, or a folder" if form == TEXT else "a file whose name ends in .jsonl"
        raise InputError(f"cannot write {form} to {output}; give -o {wanted}")
    return form


class Export:
    """For JSON Lines, a worker notes a row for each page and a piece for each zone, and the first one writes them.

    Attributes:
        corrector: The job's own, if its model knows a language.
    """

    corrector: "Corrector | None" = None

    def __init__(self, inputs: Sequence[Path], output: str, options: JobOptions) -> None:
        self._inputs, self._output, self._options = inputs, output, options
        self.has_rows = options.to == JSONL
        self._pieces: dict[tuple[str, str], list[dict[str, Any]]] = defaultdict(list)

    def plan(self, groups: Groups, reports: Sequence[OutputTarget], protected: Sequence[Path]) -> Plan:
        if groups.output is not None:
            raise InputError(f"--output-group keeps each file's format; for {self._options.to}, give -o instead")
        inputs, reading = self._inputs, read_options(self._options)
        reports = [*reports, self._rows_target] if self.has_rows else reports
        plan = plan_job("correct", inputs, None, reading, groups, reports=reports, protected=protected)
        if self.has_rows:
            zones = read_zones(plan.mets_files, (task.source for task in plan.tasks))
            for task in plan.tasks if zones else ():
                task.details = zones.get(path_key(task.source))
            return replace(plan, state=state_beside(Path(self._output)))
        state = None
        if _is_one_file(inputs) and (inputs[0] == STANDARD_STREAM or not names_folder(self._output)):
            plan.tasks[0].target = Path(self._output)
        elif folder := output_folder(inputs, self._output):
            plan.tasks = _name_texts(plan.tasks, inputs, folder)
            (state := JobState(folder)).check_version()
        sources = [archives.find_archive(task.source) or task.source for task in plan.tasks]
        outputs = check_outputs([*(task.target for task in plan.tasks), *reports], inputs=[*sources, *protected])
        return replace(plan, outputs=outputs, state=state)

    def converts(self, document: Document) -> bool:
        return self.has_rows or self._options.reflow or not isinstance(document, PlainText)

    def write(
        self,
        work: Work,
        document: Document,
        output: BinaryIO,
        corrected: EditedChunks,
        tell: OnChange,
        model: ModelName,
    ) -> int:
        """It is written in its own format first, so that the text has just the edits that that would have."""
        corrected, zones = list(corrected), list(starmap(Zone, work.task.details or ()))
        with Spool() as written:
            count = document.write(cast(BinaryIO, written), corrected, tell, model)
            if isinstance(document, LayoutDocument):
                written.seek(0)
                blocks = iter(partial(written.read, BLOCK_BYTES), b"")
                zoned, lines = divide_lines(read_layout(blocks, name=document.name), zones)
            else:
                zones, zoned, lines = [], [], self._list_lines(document, corrected)
        if not self.has_rows:
            text = self._render([lines])[0]
            output.write((text + "\n" * bool(text)).encode("utf-8", "backslashreplace"))
            return count
        if isinstance(document, LayoutDocument):
            ocr_zoned, ocr_lines = divide_lines(document, zones)
        else:
            ocr_zoned, ocr_lines = [], self._list_lines(document, [(chunk, []) for chunk, _ in corrected])
        pages, ocr_pages = _group_pages(lines), _group_pages(ocr_lines)
        parts = self._estimate([*(ocr_pages.get(number, []) for number in pages), *ocr_zoned])
        for number, text, own in zip(pages, self._render(list(pages.values())), parts, strict=False):
            work.note({"row": _make_row(text, work.task.source, number, None, own)})
        for zone, own_lines, own in zip(zones, zoned, parts[len(pages) :], strict=True):
            work.note({"zone": zone, "lines": own_lines, "parts": own, "source": str(work.task.source)})
        return count

    @contextmanager
    def open(self) -> Iterator[None]:
        with open_output(self._rows_target) as self._rows:
            yield
            # These lack a page that could not be read.
            for pieces in self._pieces.values():
                self._write_article(pieces)

    def note(self, value: dict[str, Any]) -> None:
        if "row" in value:
            self._rows.write(json_line(value["row"]))
            return
        zone = value["zone"] = Zone(*value["zone"])
        self._pieces[key := (zone.mets, zone.article)].append(value)
        if len(self._pieces[key]) == zone.total:
            self._write_article(self._pieces.pop(key))

    @property
    def _rows_target(self) -> OutputTarget:
        path = Path(self._output)
        return OutputTarget(path, origin_digest(self._inputs[0], path, JSONL))

    def _get_corrector(self) -> "Corrector":
        from hf_ocrpost.correction.reflowing import load_once

        return self.corrector or load_once(AUTO)

    def _write_article(self, pieces: list[dict[str, Any]]) -> None:
        if pieces := sorted((each for each in pieces if each["lines"]), key=lambda each: each["zone"].number):
            lines = [Line(*fields) for each in pieces for fields in each["lines"]]
            parts, first = [part for each in pieces for part in each["parts"]], pieces[0]
            text = self._render([[line._replace(page=1) for line in lines]])[0]
            self._rows.write(json_line(_make_row(text, first["source"], lines[0].page, first["zone"], parts)))

    def _list_lines(self, document: Document, corrected: Sequence[Any]) -> list[Line]:
        """The cells of a table are pages, unless they are the lines of one text."""
        if not isinstance(document, BlockDocument):
            return list(split_pages("".join(apply_edits(chunk.text, edits) for chunk, edits in corrected)))
        segments = document.segments(chunk for chunk, _ in corrected)
        edits = edits_by_segment(segments, corrected)
        cells = [
            apply_edits(each.text, edits.get(index, [])).replace("\f", "\n") for index, each in enumerate(segments)
        ]
        if self.has_rows or self._options.unrelated_lines or any(len(split_lines(cell)) > 1 for cell in cells):
            return list(split_pages("\f".join(cells)))
        return list(split_pages("".join(f"{cell}\n" for cell in cells)))

    def _render(self, texts: Sequence[Sequence[Line]]) -> list[str]:
        from hf_ocrpost.correction.reflowing import reflow_texts

        return reflow_texts(texts, self._get_corrector()) if self._options.reflow else list(map(_join_pages, texts))

    def _estimate(self, texts: Sequence[Sequence[Line]]) -> Sequence[Sequence[Any]]:
        from hf_ocrpost.detection.quality import estimate_parts

        return estimate_parts(self._get_corrector(), list(map(_join_pages, texts)))


def _make_row(text: str, source: Path | str, page: int, zone: Zone | None, parts: Sequence[Any]) -> dict[str, Any]:
    """A column that starts with many nulls would get the wrong type in `load_dataset`, so a page's article is empty."""
    from hf_ocrpost.detection.quality import Part, sum_parts

    quality = sum_parts(starmap(Part, parts), len(text))
    place = {
        "source": str(source),
        "page": page,
        "article": zone.article if zone else "",
        "title": zone.title if zone else "",
    }
    return place | {"language": quality.language, "estimated_cer": quality.estimated_cer, "text": text}


def _group_pages(lines: Sequence[Line]) -> dict[int, list[Line]]:
    """Without the blank ones."""
    pages = defaultdict(list)
    for line in lines:
        pages[line.page].append(line)
    return {number: own for number, own in pages.items() if any(line.text.strip() for line in own)}


def _join_pages(lines: Sequence[Line]) -> str:
    pages = groupby(lines, key=lambda line: line.page)
    return "\n\f".join("\n".join(line.text for line in own) for _, own in pages)


def _name_texts(tasks: Sequence[Task], inputs: Sequence[Path], folder: Path) -> list[Task]:
    """The same tree, with an archive as a folder. Files whose new names would be the same keep their old suffix too."""
    names, by_source = dict[Task, Path](), {task.source: task for task in tasks}
    for path in inputs:
        if _is_one_file([path]):
            names[by_source[path]] = Path(path.name)
            continue
        top, prefix = path.parent if is_mets_file(path) else path, Path(path.resolve().name if inputs[1:] else "")
        own = [task.source for task in tasks if task.source.is_relative_to(top) and not task.error]
        names |= {by_source[file]: prefix / file.relative_to(top) for file in outside_output(own, top, folder)}
    short = {task: without_gzip_suffix(name).with_suffix(".txt") for task, name in names.items()}
    uses = Counter(short.values())
    for task, name in names.items():
        task.target = folder / (short[task] if uses[short[task]] == 1 or name == short[task] else f"{name}.txt")
    return [task for task in tasks if task in names or task.error]


def _is_one_file(inputs: Sequence[Path]) -> bool:
    return len(inputs) == 1 and not archives.is_folder(inputs[0]) and not is_mets_file(inputs[0])
