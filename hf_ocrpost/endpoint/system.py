"""A system whose edits are a server's answers, behind the guard of `PredictionGuard`."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from hf_ocrpost.correction.options import CorrectorOptions
from hf_ocrpost.correction.prose import Prose
from hf_ocrpost.correction.system import GuardedEdits, System
from hf_ocrpost.endpoint.asking import DEFAULT_PROMPT, DEFAULT_REQUESTS, Reply, ServedModel
from hf_ocrpost.endpoint.client import parse_address, read_key
from hf_ocrpost.endpoint.cutting import cut_passages
from hf_ocrpost.errors import InputError
from hf_ocrpost.predictions.answers import read_answer
from hf_ocrpost.predictions.guarding import PredictionGuard, guarded_corrector
from hf_ocrpost.predictions.proposer import Predictions
from hf_ocrpost.text.passages import Passage

PASSAGE_CHARACTERS = 2000


class Failure(NamedTuple):
    """Lines that got no answer, by their indices in the document."""

    document: str | None
    first: int
    last: int
    reason: str

    def describe(self) -> str:
        lines = f"line {self.first + 1:,}" if self.first == self.last else f"lines {self.first + 1:,}-{self.last + 1:,}"
        return lines + f" of {self.document}" * bool(self.document) + f" ({self.reason})"


@dataclass(frozen=True, kw_only=True)
class ServedSystem(System):
    """With a list of `failures`, a passage that fails is added to it and left as it is. Otherwise it is an error."""

    model: ServedModel
    guard: PredictionGuard
    failures: list[Failure] | None = None

    @classmethod
    def connect(cls, name: object, endpoint: object, answers: object, options: CorrectorOptions) -> System:
        """Sends nothing yet, so that answers that are kept serve without the server."""
        if not isinstance(name, str | os.PathLike) or not os.fspath(name).strip():
            raise InputError(f"expected the name that the server has for the model, found {name!r:.40}")
        if not isinstance(answers, str | os.PathLike | None) or answers == "":
            raise InputError(f"expected a folder to keep the answers in, found {answers!r:.40}")
        read_key()
        model = ServedModel(
            parse_address(endpoint),
            os.fspath(name),
            options.prompt or DEFAULT_PROMPT,
            options.batch_size or DEFAULT_REQUESTS,
            None if answers is None else Path(answers).expanduser().absolute(),
        )
        guard = PredictionGuard(threshold=options.threshold, keep=options.keep)
        idle = guarded_corrector(guard, Predictions([""])).system
        system = cls(idle.proposer, idle.settings, idle.keep, model=model, guard=guard)
        return system.with_settings(unrelated_lines=options.unrelated_lines)

    @property
    def usage(self) -> dict[str, int]:
        return self.model.usage

    def noting(self, failures: list[Failure]) -> "ServedSystem":
        return replace(self, failures=failures)

    def find_edits(self, texts: Sequence[Passage], foreign: Sequence[np.ndarray] = ()) -> list[GuardedEdits]:
        passages = [self._cut(text) for text in texts]
        replies = iter(self.model.ask([passage for own in passages for passage in own]))
        answered = [
            _Answered(text, "".join(own), [reply for _ in own for reply in next(replies)])
            for text, own in zip(texts, passages, strict=True)
        ]
        failures = [failure for each in answered for failure in each.list_failures()]
        if self.failures is not None:
            self.failures.extend(failures)
        elif failures:
            raise InputError(
                f"passages that {self.model.name} did not correct: {len(failures):,}, from {failures[0].describe()}; "
                "the other answers are kept, so the same call asks only for these again"
            )
        return [self._guard_answers(each) for each in answered]

    def analyse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError("finding suspect words needs a model that runs here, and not on a server; name one")

    def _guard_answers(self, answered: "_Answered") -> GuardedEdits:
        system = guarded_corrector(self.guard, answered.predictions()).system
        return system.find_edits([answered.source], [answered.find_unanswered()])[0]

    def _cut(self, source: Passage) -> list[str]:
        """The passages add up to the prose, with a line end after each of its lines."""
        lines = [" ".join(line.split()) + "\n" for line in Prose(source).lines]
        texts = lines if self.settings.unrelated_lines else ["".join(lines)]
        return [passage for text in texts for passage in cut_passages(text, PASSAGE_CHARACTERS)]


class _Answered(NamedTuple):
    source: Passage
    prose: str
    replies: list[Reply]

    def list_failures(self) -> Iterator[Failure]:
        for line, passage, reply in self._walk():
            if reply.failure:
                numbers = self.source.line_numbers[_find_lines(line, passage)]
                yield Failure(self.source.document, numbers[0], numbers[-1], reply.failure)

    def find_unanswered(self) -> np.ndarray:
        """For each line, whether no answer has any part of it."""
        is_unanswered = np.ones(len(self.source), bool)
        for line, passage, reply in self._walk():
            if reply.text is not None:
                is_unanswered[_find_lines(line, passage)] = False
        return is_unanswered

    def predictions(self) -> Predictions:
        """Passages that share a line are aligned as one, in which one that has no answer stands for itself."""
        texts, first_lines, previous = list[str](), list[int](), "\n"
        for line, passage, reply in self._walk():
            text = passage if reply.text is None else reply.text
            if previous.endswith("\n"):
                texts.append(text)
                first_lines.append(self.source.line_numbers[line])
            else:
                texts[-1] = read_answer(texts[-1]) + " " * previous.endswith(" ") + read_answer(text)
            previous = passage
        return Predictions(texts, first_lines)

    def _walk(self) -> Iterator[tuple[int, str, Reply]]:
        """Each reply, after its passage and the line in which that begins."""
        line, spans = 0, pairwise(accumulate((reply.length for reply in self.replies), initial=0))
        for (start, end), reply in zip(spans, self.replies, strict=True):
            yield line, self.prose[start:end], reply
            line += self.prose.count("\n", start, end)


def _find_lines(first: int, passage: str) -> slice:
    """Those that it has text of, if it begins in the line `first`."""
    blank = len(passage) - len(passage.lstrip())
    return slice(first + passage.count("\n", 0, blank), first + passage.rstrip().count("\n") + 1)
