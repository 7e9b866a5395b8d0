from collections import Counter
from collections.abc import Hashable
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)


class Tally(Generic[Key]):
    """A counter in bounded memory: when full, it forgets its rarer half. A key that then returns counts as new."""

    def __init__(self, capacity: int = 50_000) -> None:
        self.total = 0
        self.distinct = 0
        self.has_forgotten = False
        self._capacity = capacity
        self._counts: Counter[Key] = Counter()

    def add(self, key: Key, count: int = 1) -> None:
        if key not in self._counts:
            self.distinct += 1
            if len(self._counts) >= self._capacity:
                self._counts = Counter(dict(self._counts.most_common(self._capacity // 2)))
                self.has_forgotten = True
        self._counts[key] += count
        self.total += count

    def most_common(self, number: int) -> list[tuple[Key, int]]:
        return self._counts.most_common(number)
