"""The doubtful places of a review: how many are decided, and which one each tab gets next."""

import time
from collections.abc import Iterable
from itertools import chain

from hf_ocrpost.review.lines import ReviewedLine

# How long a place stays reserved for the tab that shows it.
_RESERVED_SECONDS = 300


class Doubts:
    """Places go by their ids. `skipped` has the one that was skipped first at its start."""

    def __init__(self, skipped: Iterable[int] = ()) -> None:
        self.skipped = dict.fromkeys(skipped)
        self._probabilities: dict[int, float] = {}
        self._order: list[int] = []
        self._decided: set[int] = set()
        self._checked: set[int] = set()
        # By line, how many decided words were not doubtful.
        self._others: dict[int, int] = {}
        self._shown: dict[str, tuple[list[int], float]] = {}

    def add(self, probabilities: Iterable[tuple[int, float]]) -> None:
        self._probabilities.update(probabilities)

    def update(self, line: ReviewedLine) -> None:
        self._decided.update(each.id for each in line.places)
        self._decided.difference_update(each.id for each in line.undecided)
        (self._checked.add if line.is_checked else self._checked.discard)(line.indexed.id)
        settled = (line.places_in(span) for span in line.decided)
        self._others[line.indexed.id] = sum(all(each.id not in self._probabilities for each in own) for own in settled)

    def count(self) -> dict[str, int]:
        return {
            "places": len(self._probabilities),
            "decided": len(self._decided & self._probabilities.keys()),
            "others": sum(self._others.values()),
            "checked": len(self._checked),
        }

    def is_decided(self, place: int) -> bool:
        return place in self._decided

    def skip(self, tab: str) -> None:
        for place in self._shown.get(tab, ([], 0))[0]:
            self.skipped.pop(place, None)
            self.skipped[place] = None

    def reserve(self, tab: str, places: Iterable[int]) -> None:
        self._shown[tab] = list(places), time.monotonic()

    def list_reserved(self, tab: str) -> set[int]:
        """For the other tabs."""
        since = time.monotonic() - _RESERVED_SECONDS
        return {id for other, (own, when) in self._shown.items() if other != tab and when > since for id in own}

    def choose(self, tab: str) -> int | None:
        """The likeliest error that is undecided. Skipped places come later, and then those that other tabs show."""
        if len(self._order) < len(self._probabilities):
            self._order = sorted(self._probabilities, key=self._probabilities.__getitem__, reverse=True)
        reserved = self.list_reserved(tab)
        free = chain((id for id in self._order if id not in self.skipped), self.skipped)
        ordered = chain((id for id in free if id not in reserved), sorted(reserved))
        return next((id for id in ordered if id not in self._decided and id in self._probabilities), None)
