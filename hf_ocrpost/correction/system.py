"""A proposer with its settings: the one path from lines of text, through the guard, to edits with confidences."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np

from hf_ocrpost.correction.analysis import TextAnalysis
from hf_ocrpost.correction.guard import Guard, is_confident
from hf_ocrpost.correction.keep import KeepList
from hf_ocrpost.models.calibration import Calibrator, Features
from hf_ocrpost.models.families import FAMILIES, has_lattice, import_class, model_family
from hf_ocrpost.models.pickling import PickledWithoutCaches
from hf_ocrpost.models.proposer import Inspection, Proposal, Proposer
from hf_ocrpost.models.settings import Factors, Settings
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.passages import Passage, Window

logger = logging.getLogger(__name__)

FOREIGN_TEXT = "Some of the text does not look like the model's language, and is left as it is"
_SHORT_TEXT = "A text of a word or so is too short to judge, and is left as it is. Give it with the words around it."
WARNINGS = (FOREIGN_TEXT, _SHORT_TEXT)


@dataclass
class GuardedEdits:
    """Edits in reading order, each with the index of its line, a row of features, and its place in the prose."""

    lines: list[int] = field(default_factory=list)
    edits: list[Edit] = field(default_factory=list)
    prose_edits: list[Edit] = field(default_factory=list)
    features: list[np.ndarray] = field(default_factory=list)
    feature_names: tuple[str, ...] = ()
    is_skipped_as_short: bool = False
    # The lines that the model read.
    prose: Sequence[str] = ()

    def add(self, line: int, edit: Edit, in_prose: Edit, features: np.ndarray) -> None:
        self.lines.append(line)
        self.edits.append(edit)
        self.prose_edits.append(in_prose)
        self.features.append(features)


@dataclass(frozen=True)
class System(PickledWithoutCaches):
    """`warnings` are those that have not been given yet. Copies share the set, so each is given once."""

    proposer: Proposer
    settings: Settings
    keep: KeepList = field(default_factory=KeepList)
    warnings: set[str] = field(default_factory=lambda: set(WARNINGS))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"warnings": set(WARNINGS)}

    @classmethod
    def from_model(
        cls, model: Any, tokenizer: Any = None, *, batch_size: int | None = None, others: Sequence[Any] = ()
    ) -> "System":
        """For a loaded model of any family. `others` are the further models of an ensemble."""
        kind = import_class(FAMILIES[model_family(model.config)].proposer)
        settings = Settings.from_config(model.config)
        proposer = kind.from_model(model.eval(), tokenizer, batch_size=batch_size, others=others)
        if has_lattice(model) and model.lattice.has_word_model:
            from hf_ocrpost.models.tagger.candidates.second_pass import TwoPassProposer

            proposer = TwoPassProposer(proposer, model.config.ranker)
        return cls(proposer, settings)

    @property
    def usage(self) -> dict[str, int] | None:
        """What it has used of a server, if it has one."""
        return None

    def with_settings(self, **changes: Any) -> "System":
        """A value of None changes nothing."""
        given = {name: value for name, value in changes.items() if value is not None}
        return replace(self, settings=replace(self.settings, **given))

    def with_factors(self, factors: Factors) -> "System":
        return replace(self, proposer=self.proposer.with_factors(factors))

    def find_edits(self, texts: Sequence[Passage], foreign: Sequence[np.ndarray] = ()) -> list[GuardedEdits]:
        """`foreign` has each text's `is_foreign`, as for `Guard`."""
        tested = zip_longest(texts, foreign)
        return self._find([Guard(text, self.settings, self.keep, is_foreign) for text, is_foreign in tested])

    def confidences(self, found: GuardedEdits) -> np.ndarray:
        if not found.edits:
            return np.zeros(0)
        features = Features(found.feature_names, np.array(found.features))
        confidences = self.proposer.recalibrate(features, self._calibrator(features))
        # A text that has no sure error may have none at all.
        if (sure := self.settings.sure_confidence) is not None:
            confidences *= min(confidences.max() / sure, 1)
        return confidences

    def score(self, found: GuardedEdits) -> list[tuple[int, Edit]]:
        """Each edit, with its confidence, after the index of its line."""
        scored = map(Edit.with_confidence, found.edits, self.confidences(found).tolist())
        return list(zip(found.lines, scored, strict=True))

    def accept(self, found: GuardedEdits) -> defaultdict[int, list[Edit]]:
        """For each line, the edits that reach the threshold."""
        accepted = defaultdict(list)
        for line, edit, confidence in zip(found.lines, found.edits, self.confidences(found).tolist(), strict=True):
            if confidence >= self.settings.threshold:
                accepted[line].append(edit.with_confidence(confidence))
        return accepted

    def analyse(
        self, text: Passage, found: GuardedEdits | None = None, is_foreign: np.ndarray | None = None
    ) -> "GuardedAnalysis":
        """`found` saves finding the edits of `text` again."""
        guard = Guard(text, self.settings, self.keep, is_foreign)
        blocks = list(self._split(guard))
        passages = [passage for passage, _ in blocks]
        inspections = self.proposer.inspect(passages, unrelated_lines=self.settings.unrelated_lines)
        if found is None:
            proposed = [each.proposals for each in inspections if each.proposals is not None]
            [found] = self._find([guard], proposed)
            self.warn_of_short_text([found])
        scored = zip(self.score(found), found.prose_edits, found.features, strict=True)
        edits = [(line, in_prose.with_confidence(edit.confidence), row[0]) for (line, edit), in_prose, row in scored]
        return GuardedAnalysis(self, guard, edits, blocks, inspections)

    def warn_of_short_text(self, found: Iterable[GuardedEdits]) -> None:
        if _SHORT_TEXT in self.warnings and any(each.is_skipped_as_short for each in found):
            self.warnings.discard(_SHORT_TEXT)
            logger.warning(_SHORT_TEXT)

    @cached_property
    def _calibrator(self) -> Calibrator:
        return Calibrator(self.settings.calibration)

    def _split(self, guard: Guard) -> Iterator[tuple[Passage, list[Window]]]:
        return guard.passage.split_for_model(self.settings.window, copies_apart=self.proposer.reads_copies_apart)

    def _find(self, guards: Sequence[Guard], proposed: Sequence[list[Proposal]] = ()) -> list[GuardedEdits]:
        """`proposed` has the proposals for each block, if they are known already."""
        # This imports numba, which voting without a model does not need.
        from hf_ocrpost.correction.features import edit_features

        found = [GuardedEdits(prose=guard.passage.lines) for guard in guards]
        blocks = [
            (guard, own, *block) for guard, own in zip(guards, found, strict=True) for block in self._split(guard)
        ]
        passages = [passage for _, _, passage, _ in blocks]
        proposed = proposed or self.proposer.propose(passages, unrelated_lines=self.settings.unrelated_lines)
        for (guard, own, passage, windows), proposals in zip(blocks, proposed, strict=True):
            if not (plausible := guard.filter_proposals(self.proposer, passage, windows, proposals)):
                continue
            own.is_skipped_as_short = guard.is_too_short and any(map(is_confident, plausible))
            # An edit that may not be made still shows how noisy its surroundings are.
            own.feature_names, rows = edit_features(passage, plausible, self.proposer.evidence_names)
            for proposal, features in zip(plausible, rows, strict=True):
                window = windows[proposal.line]
                in_prose = proposal.edit.shifted(window.offset)
                if allowed := guard.allowed(window.line, in_prose, follows_sense=proposal.follows_sense):
                    own.add(window.line, allowed, in_prose, features)
        return found


class GuardedAnalysis(TextAnalysis):
    """With what the guard knows of each word."""

    def __init__(
        self,
        system: System,
        guard: Guard,
        edits: Iterable[tuple[int, Edit, float]],
        blocks: Sequence[tuple[Passage, list[Window]]],
        inspections: Sequence[Inspection],
    ) -> None:
        super().__init__(system.proposer, guard.passage, edits)
        self.settings, self._guard, self._blocks = system.settings, guard, blocks
        self.add_inspections([windows for _, windows in blocks], inspections)

    def search_thoroughly(self) -> None:
        """Takes a closer look at the words that seem right."""
        passages = [passage for passage, _ in self._blocks]
        if found := self.proposer.inspect_thoroughly(passages, unrelated_lines=self.settings.unrelated_lines):
            self.add_inspections([windows for _, windows in self._blocks], found)

    def source_span(self, word: int) -> tuple[int, int, int]:
        """Its line, and its start and end in that line of the source, which may have markup."""
        line, start, end = self.span_in_line(word)
        return line, *self._guard.prose.source_span(line, start, end)

    def write(self, text: str, words: str) -> str:
        """Text as the model reads it, in the typography of the source, where it stands for `words`."""
        typography = self._guard.prose.typography
        return typography.rewrite(words, text) if typography else text

    def can_change(self, word: int) -> bool:
        """Whether the guard would let any edit touch it."""
        return self._guard.can_change(*self.span_in_line(word))
