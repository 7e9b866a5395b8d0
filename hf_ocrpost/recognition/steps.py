"""The steps of `recognize`: reading the lines of ALTO or PAGE from the page's image, and images of lines."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any

import numpy as np

from hf_ocrpost.data.alignment import look_unrelated
from hf_ocrpost.documents import archives
from hf_ocrpost.documents.folders import list_image_paths
from hf_ocrpost.documents.layout.base import ProcessingStep
from hf_ocrpost.documents.layout.document import LayoutDocument
from hf_ocrpost.documents.layout.readings import extract_readings, find_text_lines, read_page_geometry, write_readings
from hf_ocrpost.documents.outputs import OutputTarget, file_digest, open_output
from hf_ocrpost.documents.registry import read_layout
from hf_ocrpost.documents.sources import Source, content_suffix, read_bytes
from hf_ocrpost.errors import InputError
from hf_ocrpost.imaging.cutting import cut_line
from hf_ocrpost.imaging.images import load_greyscale
from hf_ocrpost.jobs.run import JobResult, Report
from hf_ocrpost.jobs.state import identify_model, settings_digest
from hf_ocrpost.jobs.step import Result, Step, Task, Work
from hf_ocrpost.recognition.recognizer import Recognizer, recognize_stream
from hf_ocrpost.text.consensus import Reading
from hf_ocrpost.voting.step import is_named_as_lines, open_readings

if TYPE_CHECKING:
    from datasets import Dataset

logger = logging.getLogger(__name__)

_TASK_LINES = 512


class _Recognize(Step):
    activity = "recognize"
    batch_files = 1

    def __init__(self, models: Sequence[str], label: str, device: str | None, batch_size: int | None) -> None:
        self._models, self._label = models, label
        self._recognizer = Recognizer.from_pretrained(models, device=device, batch_size=batch_size)

    @cached_property
    def digest(self) -> str:
        return settings_digest(recognize=list(map(identify_model, self._models)), label=self._label)


class RecognizePages(_Recognize):
    """A task's `details` name the page's image, or a folder to look for it in. A layout records the `label`."""

    def recipe(self, task: Task) -> str:
        image = None
        with suppress(InputError):
            sheet = read_page_geometry(read_layout(read_bytes(task.source), name="").whole())
            image = file_digest(_find_image(task.source, sheet.image_name, task.details and Path(task.details)))
        return settings_digest(job=self.digest, image=image)

    def do(self, work: Work) -> Result:
        task, source = work.task, Source(work.task.source)
        document = read_layout(data := source.read(), name=source.name)
        document.keep_areas(task.areas)
        images = task.details and Path(task.details)
        data = _recognize_page(document.whole(), task.source, self._recognizer, images, self._label) or data
        if not is_named_as_lines(task.target):
            with work.output(source.gzip_suffix) as output:
                output.write(data)
            return Result()
        with work.output() as output, open_readings(output, content_suffix(task.target)) as write:
            for reading in extract_readings(read_layout(data, name=source.name)):
                write(reading, ())
        return Result()


class RecognizeLines(_Recognize):
    """A task's `details` are a range of the rows of `lines`, and their count. Each row is noted with its reading.

    An image that cannot be opened gets an empty reading, so that the others keep their rows.
    """

    def __init__(self, lines: "Dataset", models: Sequence[str], device: str | None, batch_size: int | None) -> None:
        super().__init__(models, "", device, batch_size)
        self._lines = lines

    def digest_input(self, task: Task) -> str:
        digest = hashlib.sha256()
        for row in self._select(task):
            image = row["image"] or {}
            content = image.get("bytes") or (file_digest(Path(image.get("path") or "")) or "").encode()
            digest.update(repr((row["id"], row["text"], len(content))).encode() + content)
        return digest.hexdigest()

    def do(self, work: Work) -> Result:
        rows, errors = self._select(work.task), {}

        def load_images() -> Iterator[np.ndarray]:
            for index, row in enumerate(rows):
                try:
                    yield load_greyscale(row["image"], f"line {row['id']}")
                except InputError as error:
                    errors[index] = str(error)
                    yield np.full((1, 1), 255, np.uint8)

        readings = list(recognize_stream(self._recognizer, load_images(), first=work.task.details[0] + 1))
        for index, (row, reading) in enumerate(zip(rows.remove_columns("image"), readings, strict=True)):
            work.note([row["id"], row["text"], reading.text, reading.confidences, errors.get(index)])
        return Result(len(rows))

    def _select(self, task: Task) -> "Dataset":
        return self._lines.select(range(*task.details[:2]))


class ReadingList(Report):
    """The readings of images of lines, as JSON Lines or plain text. `errors` are of those that could not be opened."""

    def __init__(self, target: OutputTarget) -> None:
        self.target, self.errors = target, list[str]()

    @contextmanager
    def open(self, total: JobResult) -> Iterator[None]:
        suffix = content_suffix(self.target.path)
        with open_output(self.target) as output, open_readings(output, suffix, ["id", "truth"]) as self._write:
            yield

    def note(self, task: Task, value: Any) -> None:
        name, truth, text, confidences, error = value
        if error:
            self.errors.append(error)
            # A run that read nothing must not replace an earlier result.
            if len(self.errors) == task.details[-1]:
                raise InputError(error)
            logger.warning(f"skipped the line {name}: {error}")
        self._write(Reading(text, confidences and tuple(confidences)), [name, truth])


def divide_lines(source: Path, count: int) -> list[Task]:
    ranges = ([start, min(start + _TASK_LINES, count)] for start in range(0, count, _TASK_LINES))
    return [Task(source, size=stop - start, details=[start, stop, count]) for start, stop in ranges]


def _recognize_page(
    document: LayoutDocument, source: Path, recognizer: Recognizer, images: Path | None, model: str
) -> bytes | None:
    """The document with newly recognized text. A line in which nothing is recognized keeps its old text."""
    sheet, lines = read_page_geometry(document), find_text_lines(document)
    if not lines:
        logger.warning(f"{source} has no lines to read, and stays as it is. Find them with a segmentation tool first.")
        return None
    image = _find_image(source, sheet.image_name, images)
    page = load_greyscale(image)
    outlines = sheet.scale_outlines(page.shape[1], page.shape[0], str(source))
    readings = recognizer.recognize(cut_line(page, outline) for outline in outlines)
    if unread := sum(not reading.text for reading in readings):
        logger.warning(f"Nothing was read in {unread} of the {len(lines)} lines of {source}. They stay as they are.")
    by_line = dict(zip(lines, readings, strict=True))
    old_and_new = [
        (line.text, new.text) for line in document.format.lines if (new := by_line.get(line.node)) and new.text
    ]
    # Only a warning: very bad old OCR looks the same, and is a good reason to recognize a page again.
    if look_unrelated(old_and_new):
        logger.warning(f"The new text of {source} has almost nothing in common with the old. Is {image} its image?")
    return write_readings(document, by_line, ProcessingStep("recognition", model))


def _find_image(source: Path, image_name: str, images: Path | None) -> Path:
    if images and not archives.is_folder(images):
        return images
    if found := next(filter(archives.is_file, list_image_paths(source, image_name, images)), None):
        return found
    name = PureWindowsPath(image_name).name or f"{source.stem}.png"
    raise InputError(
        f"expected the image of {source}, found no {name} in {images or source.parent}; "
        "name it, or its folder, with --image"
    )
