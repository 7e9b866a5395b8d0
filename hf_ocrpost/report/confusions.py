"""Which of the OCR's errors a correction fixed or missed, and which it introduced."""

from dataclasses import dataclass, field

from hf_ocrpost.report.showing import Change, label, visible_change
from hf_ocrpost.report.tally import Tally
from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.text.edits import Edit


@dataclass
class Confusions:
    """Keys are (wrong, right)."""

    fixed: Tally[Change] = field(default_factory=Tally)
    missed: Tally[Change] = field(default_factory=Tally)
    introduced: Tally[Change] = field(default_factory=Tally)

    def add(self, ocr: str, corrected: str, truth: str) -> None:
        """An error that was changed into another is missed. If it grew, the larger one is introduced as well."""
        before = edits_between(truth, ocr)
        after = before if corrected == ocr else edits_between(truth, corrected)
        error_at = {place: error for error in before for place in _places(error)}
        # For each missed error, how many of its wrong characters no later error has yet been put down to.
        remaining: dict[Edit, int] = {}
        for error in after:
            unexplained = _size(error)
            for earlier in dict.fromkeys(error_at[place] for place in _places(error) if place in error_at):
                spare = remaining.get(earlier, _size(earlier))
                remaining[earlier], unexplained = max(spare - unexplained, 0), max(unexplained - spare, 0)
            if unexplained:
                self.introduced.add(_key(error))
        for error in before:
            (self.missed if error in remaining else self.fixed).add(_key(error))


def _places(error: Edit) -> range:
    """Places in the truth: odd ones are its characters, and even ones the gaps between them."""
    # An alignment may put a dropped or added letter on either side of its twin, so these take in their edges.
    edge = len(error.before) != len(error.after)
    return range(2 * error.start + 1 - edge, 2 * error.end + edge)


def _size(error: Edit) -> int:
    return max(len(error.before), len(error.after))


def _key(error: Edit) -> Change:
    return label(visible_change(error.after)), label(visible_change(error.before))
