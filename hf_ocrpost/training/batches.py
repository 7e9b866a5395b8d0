"""An endless stream of batches that can be entered at any point, so that a resumed run sees what it would have seen."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import torch
from torch.utils.data import IterableDataset, get_worker_info

from hf_ocrpost.training.learners.base import Learner
from hf_ocrpost.training.material import PASSAGE_LINES, Material

# Batches are made this many at a time, so that lines of like length can go together.
ROUND = 4 * PASSAGE_LINES


@dataclass(eq=False)
class Batches(IterableDataset):
    """Each process takes whole rounds of its own."""

    material: Material
    learner: Learner
    lines: int
    injected_share: float
    process: int
    processes: int
    first: int = 0

    def __iter__(self) -> Iterator[dict[str, torch.Tensor]]:
        worker = get_worker_info()
        worker_index, workers = (worker.id, worker.num_workers) if worker else (0, 1)
        held, batches = -1, []
        for index in count(self.first + worker_index, workers):
            if held != index // ROUND:
                held = index // ROUND
                batches = self._round(held * self.processes + self.process)
            yield self.learner.collate(batches[index % ROUND])

    def _round(self, number: int) -> list:
        size = ROUND * self.lines // PASSAGE_LINES
        numbers = range(number * size, (number + 1) * size)
        passages = [self.material.passage(each, self.injected_share) for each in numbers]
        return self.learner.batched(passages, self.lines, random.Random(f"{self.material.seed} round {number}"))
