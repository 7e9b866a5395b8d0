"""Beam search over the letters of a word."""

from typing import Protocol

import torch
from torch import Tensor

from hf_ocrpost.models.words.letters import END, FIRST_LETTER


class Decoding(Protocol):
    """Rows of output that are being written."""

    def step(self, letters: Tensor) -> Tensor:
        """The logits of each row's next letter, given its last."""
        ...

    def select(self, rows: Tensor) -> None:
        """Go on with these rows, which may repeat."""
        ...


def likeliest(decoding: Decoding, limits: Tensor, floors: Tensor, beams: int) -> list[tuple[list[int], float] | None]:
    """For each row, the best ids found and their log probability, or None if nothing beats that row's floor.

    A row may have `limits` letters. Probabilities only fall, so a beam that is below its row's best is dropped.
    """
    best: list[tuple[list[int], float] | None] = [None] * len(floors)
    floors = floors.clone()
    owners = torch.arange(len(floors), device=floors.device)
    scores, written = torch.zeros_like(floors), torch.full_like(owners, END)[:, None]
    ranks = torch.zeros_like(owners)
    while len(owners):
        totals = scores[:, None] + decoding.step(written[:, -1]).float().log_softmax(dim=1)
        for beam in torch.nonzero(totals[:, END] > floors[owners]).flatten().tolist():
            owner, total = int(owners[beam]), float(totals[beam, END])
            if total > floors[owner]:
                best[owner], floors[owner] = ([*written[beam, 1:].tolist(), END], total), total
        totals[:, :FIRST_LETTER] = -torch.inf
        totals[limits[owners] < written.shape[1]] = -torch.inf

        table = totals.new_full((len(floors), beams, totals.shape[1]), -torch.inf)
        table[owners, ranks] = totals
        places = owners.new_zeros(len(floors), beams)
        places[owners, ranks] = torch.arange(len(owners), device=owners.device)
        top, choices = table.flatten(1).topk(beams, dim=1)
        owners, ranks = torch.nonzero(top > floors[:, None], as_tuple=True)
        scores, chosen = top[owners, ranks], choices[owners, ranks]
        parents = places[owners, chosen // totals.shape[1]]
        written = torch.cat([written[parents], chosen[:, None] % totals.shape[1]], dim=1)
        decoding.select(parents)
    return best
