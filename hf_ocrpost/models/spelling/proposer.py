"""Keep, change or delete: what becomes of each word of a line."""

from collections.abc import Iterator, Sequence
from math import log

import regex

from hf_ocrpost.lexicon.words import is_divided
from hf_ocrpost.models.proposer import Passage, Proposal, whole_word_edit
from hf_ocrpost.models.spelling.model import SpellingModel
from hf_ocrpost.models.spelling.speller import Suggestion
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.word_edits import lowered, recased

_TOKEN = regex.compile(r"\S+")
_LONGEST_WORD = 60
# Log-odds. Lexicons lack names, and the ends of words that an unseen line began.
_MAY_BE_A_NAME, _MAY_BE_AN_END = -1.5, -1.5
_STRAY = Suggestion("", log_odds=1.0, distance=0, log_count=0.0, share_of_nearest=1.0, log_novelty=0.0)


class SpellingProposer:
    def __init__(self, model: SpellingModel, *, batch_size: int | None = None) -> None:
        self._speller, self._shortest = model.speller, model.config.shortest_word
        self._marks = model.config.stray_marks
        self._without_marks = str.maketrans("", "", self._marks)
        letters = r"[\p{L}\p{M}]+"
        self._word = regex.compile(rf"{letters}(?:[\s{regex.escape(self._marks)}]+{letters})*")

    def propose(self, passages: Sequence[Passage], *, unrelated_lines: bool) -> list[list[Proposal]]:
        return [
            [
                Proposal(index, edit, evidence)
                for index, line in enumerate(passage)
                for edit, evidence in self._edits(line, passage[index - 1] if index and not unrelated_lines else None)
            ]
            for passage in passages
        ]

    def _edits(self, line: str, previous: str | None) -> Iterator[tuple[Edit, tuple[float, ...]]]:
        taken = 0
        for token in _TOKEN.finditer(line):
            if len(token[0]) == 1 and token[0] in self._marks:
                # With one of its spaces, or a wide gap would be left.
                start, end = token.span()
                start, end = (start, end + 1) if end < len(line) else (max(start - 1, taken), end)
                taken = end
                yield Edit(start, end, line[start:end], ""), (*_STRAY[1:], 0, 0, 0, 1)
            elif not any(map(str.isdigit, token[0])) and token[0] not in self._speller.lexicon:
                for word in self._word.finditer(line, *token.span()):
                    is_begun = word.start() == 0 and previous is not None and is_divided(previous)
                    is_unfinished = word.end() == len(line) - 1 and is_divided(line)
                    if not is_begun and not is_unfinished:
                        yield from self._mended(word[0], word.start(), may_be_an_end=previous is None)

    def _mended(self, word: str, start: int, *, may_be_an_end: bool) -> Iterator[tuple[Edit, tuple[float, ...]]]:
        letters = word.translate(self._without_marks)
        if not self._shortest <= len(letters) <= _LONGEST_WORD:
            return
        suggested = None if letters in self._speller.lexicon else self._speller.suggestion(lowered(letters))
        found, mended = (suggested, recased(letters, suggested.word)) if suggested else (_STRAY, letters)
        if mended == word:
            return
        may_be_an_end = may_be_an_end and start == 0 and word[0].islower()
        log_odds = found.log_odds + _MAY_BE_A_NAME * word[0].isupper() + _MAY_BE_AN_END * may_be_an_end
        edit = whole_word_edit(word, mended)
        head, tail = edit.start, len(word) - edit.end
        yield edit.shifted(start), (log_odds, *found[2:], may_be_an_end, log(1 + tail), log(1 + head), letters != word)
