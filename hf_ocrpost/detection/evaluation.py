"""Scoring a detector: on pairs, and in the two tasks of the ICDAR 2017 competition."""

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from datasets import Dataset
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.data import hub
from hf_ocrpost.detection.detector import Detector
from hf_ocrpost.documents import folders
from hf_ocrpost.documents.icdar import (
    IcdarMetadata,
    Submission,
    SubmissionEntries,
    format_position,
    has_truth,
    is_icdar_file,
    parse_aligned,
    parse_answers,
    parse_ocr_line,
    widen_to_tokens,
)
from hf_ocrpost.documents.registry import read_plain_text
from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.icdar import IcdarScores, ScoredText, compute_icdar_scores
from hf_ocrpost.metrics.word_scores import DetectionScores, compute_detection_scores
from hf_ocrpost.models.settings import factors_by_row
from hf_ocrpost.text.conventions import Convention, undo_conventions
from hf_ocrpost.text.words import WordSpans, find_changed_words

if TYPE_CHECKING:
    from hf_ocrpost.detection.detector import Detector, Suspect


# Where no candidate is the truth, an edit more often adds an error than corrects one, by this much.
_HARM_OF_A_WRONG_EDIT = 0.3


def score_detection(detector: Detector, pairs: Dataset, *, ignored: Sequence[Convention] = ()) -> DetectionScores:
    """A word that differs from the truth only by `ignored` conventions is not scored, whether it is flagged or not."""
    return compute_detection_scores(_flagged_and_wrong(detector, pairs, ignored))


def _flagged_and_wrong(
    detector: Detector, pairs: Dataset, ignored: Sequence[Convention]
) -> Iterator[tuple[set[int], set[int]]]:
    factors = factors_by_row(pairs, detector.corrector.factor_names)
    rows = zip(pairs["document"][:], factors, pairs["ocr"][:], pairs["truth"][:], strict=True)
    for (_, own), group in groupby(rows, lambda row: row[:2]):
        lines, different, wrong, before = [], set(), set(), 0
        for _, _, ocr, truth in group:
            lines.append(ocr)
            changed = find_changed_words(ocr, truth)
            different |= {before + word for word in changed}
            if ignored:
                changed = find_changed_words(ocr, undo_conventions(ocr, truth, ignored))
            wrong |= {before + word for word in changed}
            before += len(WordSpans(ocr, splits_unspaced=True))
        words = WordSpans("\n".join(lines), splits_unspaced=True)
        suspects = detector.with_factors(dict(own)).detect(words.text)
        flagged = {word for suspect in suspects for word in words.overlapping(suspect.start, suspect.end)}
        yield flagged - (different - wrong), wrong


class _Text(NamedTuple):
    ocr: str
    scored: ScoredText | None
    metadata: dict[str, str]


class IcdarCompetition:
    """The two tasks of the ICDAR 2017 post-OCR competition: makes submissions, and scores them by its rules.

    Args:
        sources: Files in the competition's format, or folders of them.
        encoding: For those files that are not UTF-8 or UTF-16.
    """

    def __init__(self, *sources: str | os.PathLike[str], encoding: str | None = None) -> None:
        paths, metadata = list(map(hub.require_path, sources)), IcdarMetadata()
        files = (
            file
            for path in paths
            for file in (folders.without_pipes(folders.list_files(path)) if path.is_dir() else [path])
        )
        self._texts: dict[str, _Text] = {}
        for file in filter(is_icdar_file, files):
            text = read_plain_text(file, encoding=encoding)
            scored = ScoredText(parse_aligned(text, name=str(file))) if has_truth(text) else None
            ocr = scored.text if scored else parse_ocr_line(text, name=str(file))
            self._texts[self._name_of(file)] = _Text(ocr, scored, metadata.of(file))
        if not self._texts:
            where = folders.summarize(list(map(str, paths))) or "the sources"
            raise InputError(f"expected files of the ICDAR competitions in {where}, found none; check the path")

    @property
    def has_truth(self) -> bool:
        """Whether every file includes its ground truth, which scoring needs."""
        return all(text.scored for text in self._texts.values())

    def detect(self, detector: "Detector") -> Submission:
        """Runs the first task: finding the wrong tokens.

        Args:
            detector: A `Detector`.

        Returns:
            A submission, ready for `json.dump`. A flagged token also has a correction, where one is worth making.
        """
        return {
            name: _to_entries(text.ocr, detector.with_factors(text.metadata).detect(text.ocr))
            for name, text in self._texts.items()
        }

    def correct(self, detector: "Detector", positions: Mapping[str, Any] | None = None) -> Submission:
        """Runs the second task: correcting tokens that are known to be wrong.

        Args:
            detector: A `Detector`.
            positions: The wrong tokens, in the form of a submission. By default they come from the ground truth.

        Returns:
            A submission, ready for `json.dump`.
        """
        if positions is None:
            spans = {name: scored.errors() for name, scored in self._with_truth().items()}
        else:
            spans = {name: [answer[:2] for answer in own] for name, own in self._answers(positions).items()}
        return {
            name: _to_entries(text.ocr, detector.with_factors(text.metadata).suggest(text.ocr, spans[name]))
            for name, text in self._texts.items()
        }

    def score(self, submission: Mapping[str, Any]) -> IcdarScores:
        """Scores any system's submission.

        Args:
            submission: In the competition's form: `{"set/1.txt": {"offset:tokens": {"candidate": weight}}}`.

        Returns:
            The scores of both tasks.
        """
        answers = self._answers(submission)
        return compute_icdar_scores([(scored, answers[name]) for name, scored in self._with_truth().items()])

    def _name_of(self, file: Path) -> str:
        name = folders.as_text(f"{file.absolute().parent.name}/{file.name}")
        if name in self._texts:
            raise InputError(f"two files are named {name}; give the folder of one split")
        return name

    def _with_truth(self) -> dict[str, ScoredText]:
        for name, text in self._texts.items():
            if text.scored is None:
                raise InputError(f"{name} has only OCR, and no ground truth; use the files that include it")
        return {name: text.scored for name, text in self._texts.items() if text.scored}

    def _answers(self, submission: Any) -> dict[str, Any]:
        """A file that is left out has nothing flagged."""
        if not isinstance(submission, Mapping):
            raise InputError(f"expected an object of file names, found {type(submission).__name__}; check the JSON")
        given = {str(name).replace("\\", "/"): entries for name, entries in submission.items()}
        if given and given.keys().isdisjoint(self._texts):
            raise InputError(f"expected a name such as {min(self._texts)}, found {min(given)!r}; check the set")
        return {name: parse_answers(given.get(name, {}), text.ocr, name) for name, text in self._texts.items()}


def _to_entries(ocr: str, suspects: "list[Suspect]") -> SubmissionEntries:
    entries: SubmissionEntries = {}
    done = -1
    for suspect in suspects:
        start, end = widen_to_tokens(ocr, suspect.start, suspect.end)
        # A token holds several words where other white space than a plain one parts them.
        if start > done:
            text = ocr[start : suspect.start] + _minimum_risk_reading(suspect) + ocr[suspect.end : end]
            entries[format_position(ocr, start, end)], done = {} if text == ocr[start:end] else {text: 1.0}, end
    return entries


def _minimum_risk_reading(suspect: "Suspect") -> str:
    """The reading with the least expected distance. The score is linear in the weights, so one takes them all."""
    unknown = suspect.probability - sum(weight for _, weight in suspect.candidates)
    truths = [*suspect.candidates, (suspect.text, 1 - suspect.probability + unknown * _HARM_OF_A_WRONG_EDIT)]
    return min(
        (text for text, _ in reversed(truths)),
        key=lambda text: sum(weight * Levenshtein.distance(text, truth) for truth, weight in truths),
    )
