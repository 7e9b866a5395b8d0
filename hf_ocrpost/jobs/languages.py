"""Which lines of a file each model got and which none did, and the notices that say so."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, starmap
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from hf_ocrpost.documents.document import Document
from hf_ocrpost.documents.sources import describe_path
from hf_ocrpost.models.locations import packaged_names
from hf_ocrpost.text.lines import count_line_ends, split_lines
from hf_ocrpost.text.passages import Chunk
from hf_ocrpost.text.ranges import LineRanges

if TYPE_CHECKING:
    from hf_ocrpost.correction.routing import Router

logger = logging.getLogger(__name__)

# In place of a model's name. Both are stored in job state.
OTHER_LANGUAGE, NO_WORDS = "(another language)", "(no words)"
_FILES_NAMED, _FILES_WARNED_OF = 20, 10


class Share(NamedTuple):
    """The lines of a file that one model got. It is stored in job state.

    Attributes:
        model: A packaged model's name, `OTHER_LANGUAGE`, or nothing for the model that was named.
        lines: As a notice gives them, or nothing if the model got them all.
    """

    model: str
    lines: str


class LanguageTally:
    """Identifies the lines of one file as they are read. `shares` is complete once they all have been."""

    def __init__(self, router: "Router", document: Document) -> None:
        from hf_ocrpost.models.language import FOREIGN, WORDLESS

        self._router, self._document = router, document
        self._names = {FOREIGN: OTHER_LANGUAGE, WORDLESS: NO_WORDS, **dict(enumerate(router.names))}
        self._ranges: defaultdict[str, LineRanges] = defaultdict(LineRanges)
        self.shares: list[Share] = []

    @property
    def name(self) -> str:
        """Of the packaged models that the file has got so far."""
        models = ", ".join(model for model in self._ranges if model != OTHER_LANGUAGE)
        return models or next(iter(self._ranges), NO_WORDS)

    def read(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """Yields them with their `languages`, so that the corrector need not find those again."""
        from hf_ocrpost.correction.corrector import split_blocks

        line, last = 0, None
        for chunk in chunks:
            lines = split_lines(chunk.text)
            languages = [
                each for block in split_blocks(lines) for each in self._router.identify(block.passage).tolist()
            ]
            for (content, ending), language in zip(lines, languages, strict=True):
                if (model := self._names[language]) != NO_WORDS and any(map(str.isalpha, content)):
                    self._ranges[model].add(line, continues=model == last)
                    last = model
                line += count_line_ends(ending)
            yield chunk._replace(languages=languages)
        self.shares = self._list_shares()

    def _list_shares(self) -> list[Share]:
        """Numbering a table's rows reads it again, so that is done only for a notice."""
        if len(self._ranges) < 2 and OTHER_LANGUAGE not in self._ranges:
            return [Share(model, "") for model in self._ranges]
        wanted = {line for ranges in self._ranges.values() for ends in ranges.shown for line in ends}
        numbers = enumerate(islice(self._document.line_numbers(), max(wanted) + 1))
        found = {line: number for line, number in numbers if line in wanted}
        return [Share(model, ranges.describe(self._document.unit, found)) for model, ranges in self._ranges.items()]


def describe_models(shares: Sequence[Share]) -> str:
    """For those of one file. It is empty if none went to a packaged model."""
    used = [_with_lines(each.model, each) for each in shares if each.model not in ("", OTHER_LANGUAGE)]
    return f"using the model{'s' * (len(used) > 1)} {' and '.join(used)}" if used else ""


def describe_mismatch(*, is_auto: bool) -> str:
    if is_auto:
        return f"does not read as any of {', '.join(packaged_names())}"
    return "does not look like the model's language"


@dataclass
class ChoiceLog:
    """Says which models the first few files got, and at the end sums up, with the first few lines that got none."""

    is_auto: bool
    counts: Counter[str] = field(default_factory=Counter)
    other_language: list[Path] = field(default_factory=list)
    _named: int = 0
    _left_alone: list[str] = field(default_factory=list)
    _more_left_alone: int = 0

    def note(self, source: Path, stored: Iterable[Sequence[str]]) -> None:
        """`stored` has the fields of each `Share`."""
        name, shares = describe_path(source), list(starmap(Share, stored))
        self.counts.update(share.model for share in shares if share.model not in ("", OTHER_LANGUAGE))
        if self.is_auto and [share.model for share in shares] == [OTHER_LANGUAGE]:
            self.other_language.append(source)
        if used := describe_models(shares):
            self._named += 1
            if self._named <= _FILES_NAMED:
                logger.info(f"{name}: {used}")
        for share in (each for each in shares if each.model == OTHER_LANGUAGE):
            if len(self._left_alone) < _FILES_WARNED_OF:
                self._left_alone.append(_with_lines(name, share))
            else:
                self._more_left_alone += 1

    def finish(self) -> None:
        if self._named > _FILES_NAMED:
            logger.info(
                "files by model: " + "; ".join(f"{name} {count:,}" for name, count in self.counts.most_common())
            )
        if self._left_alone:
            more = f"; and lines of {self._more_left_alone:,} more files" * bool(self._more_left_alone)
            advice = "For" if self.is_auto else "--model auto gives each passage its own packaged model. For"
            logger.warning(
                f"Left as it is, since it {describe_mismatch(is_auto=self.is_auto)}: "
                f"{'; '.join(self._left_alone)}{more}.\n{advice} another language, train a model on clean text:\n"
                "  hf-ocrpost train --clean TEXT --print TESSERACT_LANGUAGE -o my-model"
            )


def _with_lines(name: str, share: Share) -> str:
    return f"{name} ({share.lines})" if share.lines else name
