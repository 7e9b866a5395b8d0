"""The edits of each token's best path."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from math import log1p

from hf_ocrpost.models.proposer import Passage, Proposal
from hf_ocrpost.models.rules.counting import TOKEN
from hf_ocrpost.models.rules.model import RulesModel
from hf_ocrpost.text.alignment import edits_between

# Log-odds, for turning a string that the lexicon lacks into a word.
_MAKES_A_WORD = 3.0


class RulesProposer:
    def __init__(self, model: RulesModel, *, batch_size: int | None = None) -> None:
        self._transducer = model.transducer

    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        return [
            [
                proposal
                for index, line in enumerate(passage)
                for token in TOKEN.finditer(line)
                for proposal in self._proposals(token[0], index, token.start())
            ]
            for passage in passages
        ]

    def _proposals(self, token: str, line: int, offset: int) -> Iterator[Proposal]:
        reading, lexicon = self._transducer.reading(token), self._transducer.lexicon
        if reading.text == token:
            return
        was_known = lexicon is not None and token in lexicon
        bonus = _MAKES_A_WORD * (reading.is_known and not was_known)
        whole = (sum(arc.log_odds for arc in reading.arcs), was_known, reading.is_known, log1p(reading.rank))
        for is_changed, run in groupby(range(len(token)), lambda place: reading.arcs[place].output != token[place]):
            if is_changed:
                start, *rest = run
                end = start + 1 + len(rest)
                arcs = reading.arcs[start:end]
                _, _, log_odds, count, context_size = weakest = min(arcs, key=lambda arc: arc.log_odds)
                evidence = (log_odds + bonus, log_odds, weakest.weight, log1p(count), context_size, *whole)
                for edit in edits_between(token[start:end], "".join(arc.output for arc in arcs)):
                    yield Proposal(line, edit.shifted(offset + start), evidence)
