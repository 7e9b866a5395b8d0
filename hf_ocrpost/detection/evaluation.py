"""Scoring a detector: on pairs, and in the two tasks of the ICDAR 2017 competition."""

import os
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from datasets import Dataset
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.data import hub
from hf_ocrpost.detection.detector import Detector
from hf_ocrpost.errors import InputError
from hf_ocrpost.files import folders
from hf_ocrpost.files.inputs import read_plain_text
from hf_ocrpost.formats.icdar import (
    Entries,
    IcdarMetadata,
    Submission,
    answers_in,
    has_truth,
    is_icdar_file,
    ocr_line,
    parse_aligned,
    place_of,
    token_around,
)
from hf_ocrpost.metrics.icdar import IcdarScores, ScoredText, icdar_scores
from hf_ocrpost.metrics.word_scores import DetectionScores, detection_scores
from hf_ocrpost.models.settings import factors_by_row
from hf_ocrpost.text.words import WordSpans, changed_words

if TYPE_CHECKING:
    from hf_ocrpost.detection.detector import Detector, Suspect


# Where no candidate is the truth, an edit more often adds an error than mends one, by this much.
_HARM_OF_A_WRONG_EDIT = 0.3


def score_detection(detector: Detector, pairs: Dataset) -> DetectionScores:
    return detection_scores(_flagged_and_wrong(detector, pairs))


def _flagged_and_wrong(detector: Detector, pairs: Dataset) -> Iterator[tuple[set[int], set[int]]]:
    factors = factors_by_row(pairs, detector.corrector.factor_names)
    rows = zip(pairs["document"][:], factors, pairs["ocr"][:], pairs["truth"][:], strict=True)
    for (_, own), group in groupby(rows, lambda row: row[:2]):
        lines, wrong, before = [], set(), 0
        for _, _, ocr, truth in group:
            lines.append(ocr)
            wrong |= {before + word for word in changed_words(ocr, truth)}
            before += len(WordSpans(ocr, splits_unspaced=True))
        words = WordSpans("\n".join(lines), splits_unspaced=True)
        suspects = detector.with_factors(dict(own)).detect(words.text)
        yield {word for suspect in suspects for word in words.overlapping(suspect.start, suspect.end)}, wrong


class _Text(NamedTuple):
    ocr: str
    scored: ScoredText | None
    about: dict[str, str]


class IcdarCompetition:
    """Each source is a file in the format of the competitions, or a folder of them."""

    def __init__(self, *sources: str | os.PathLike[str], encoding: str | None = None) -> None:
        paths, metadata = list(map(hub.existing_path, sources)), IcdarMetadata()
        files = (
            file
            for path in paths
            for file in (folders.without_pipes(folders.list_files(path)) if path.is_dir() else [path])
        )
        self._texts: dict[str, _Text] = {}
        for file in filter(is_icdar_file, files):
            text = read_plain_text(file, encoding=encoding)
            scored = ScoredText(parse_aligned(text, name=str(file))) if has_truth(text) else None
            ocr = scored.text if scored else ocr_line(text, name=str(file))
            self._texts[self._name_of(file)] = _Text(ocr, scored, metadata.of(file))
        if not self._texts:
            where = folders.summarize(list(map(str, paths))) or "the sources"
            raise InputError(f"expected files of the ICDAR competitions in {where}, found none; check the path")

    @property
    def has_truth(self) -> bool:
        return all(text.scored for text in self._texts.values())

    def detect(self, detector: "Detector") -> Submission:
        """The first task. Flagged tokens also carry a correction, where one is worth making."""
        return {
            name: _entries(text.ocr, detector.with_factors(text.about).detect(text.ocr))
            for name, text in self._texts.items()
        }

    def correct(self, detector: "Detector", positions: Mapping[str, Any] | None = None) -> Submission:
        """The second task. `positions` is in the form of a submission, and by default comes from the truth."""
        if positions is None:
            spans = {name: scored.errors() for name, scored in self._scored().items()}
        else:
            spans = {name: [answer[:2] for answer in own] for name, own in self._answers(positions).items()}
        return {
            name: _entries(text.ocr, detector.with_factors(text.about).suggest(text.ocr, spans[name]))
            for name, text in self._texts.items()
        }

    def score(self, submission: Mapping[str, Any]) -> IcdarScores:
        answers = self._answers(submission)
        return icdar_scores([(scored, answers[name]) for name, scored in self._scored().items()])

    def _name_of(self, file: Path) -> str:
        name = folders.as_text(f"{file.absolute().parent.name}/{file.name}")
        if name in self._texts:
            raise InputError(f"expected one file named {name}, found two; give the folder of one split")
        return name

    def _scored(self) -> dict[str, ScoredText]:
        for name, text in self._texts.items():
            if text.scored is None:
                raise InputError(f"expected the truth in {name}, found only OCR; use the files that include it")
        return {name: text.scored for name, text in self._texts.items() if text.scored}

    def _answers(self, submission: Any) -> dict[str, Any]:
        """A file that is left out has nothing flagged."""
        if not isinstance(submission, Mapping):
            raise InputError(f"expected an object of file names, found {type(submission).__name__}; check the JSON")
        given = {str(name).replace("\\", "/"): entries for name, entries in submission.items()}
        if given and given.keys().isdisjoint(self._texts):
            raise InputError(f"expected a name such as {min(self._texts)}, found {min(given)!r}; check the set")
        return {name: answers_in(given.get(name, {}), text.ocr, name) for name, text in self._texts.items()}


def _entries(ocr: str, suspects: "list[Suspect]") -> Entries:
    entries: Entries = {}
    done = -1
    for suspect in suspects:
        start, end = token_around(ocr, suspect.start, suspect.end)
        # A token holds several words where other white space than a plain one parts them.
        if start > done:
            text = ocr[start : suspect.start] + _safest(suspect) + ocr[suspect.end : end]
            entries[place_of(ocr, start, end)], done = {} if text == ocr[start:end] else {text: 1.0}, end
    return entries


def _safest(suspect: "Suspect") -> str:
    """The reading with the least expected distance. The score is linear in the weights, so one takes them all."""
    unknown = suspect.probability - sum(share for _, share in suspect.candidates)
    truths = [*suspect.candidates, (suspect.text, 1 - suspect.probability + unknown * _HARM_OF_A_WRONG_EDIT)]
    return min(
        (text for text, _ in reversed(truths)),
        key=lambda text: sum(share * Levenshtein.distance(text, truth) for truth, share in truths),
    )
