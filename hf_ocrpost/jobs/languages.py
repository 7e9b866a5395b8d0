"""Which lines of a file each model got and which none did, and the notices that say so."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, starmap
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from hf_ocrpost.documents.archive_document import ArchiveDocument
from hf_ocrpost.documents.document import Document, Numbering
from hf_ocrpost.documents.inputs import STANDARD_STREAM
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
        member: In an archive, what follows the archive's own path in the file's.
        model: A packaged model's name, `OTHER_LANGUAGE`, or nothing for the model that was named.
        lines: As a notice gives them, or nothing if the model got them all.
    """

    member: str
    model: str
    lines: str


class _Part:
    """The lines so far of a file, or of a file in an archive, by their model."""

    def __init__(self, member: str, numbering: Numbering) -> None:
        self.ranges: defaultdict[str, LineRanges] = defaultdict(LineRanges)
        self._member, self._numbering, self._line = member, numbering, 0
        self._last: str | None = None

    def add(self, content: str, ending: str, model: str) -> None:
        if model != NO_WORDS and any(map(str.isalpha, content)):
            self.ranges[model].add(self._line, continues=model == self._last)
            self._last = model
        self._line += count_line_ends(ending)

    def finish(self) -> list[Share]:
        """Numbering a table's rows reads it again, so that is done only for a notice."""
        if len(self.ranges) < 2 and OTHER_LANGUAGE not in self.ranges:
            return [Share(self._member, model, "") for model in self.ranges]
        wanted = {line for ranges in self.ranges.values() for ends in ranges.shown for line in ends}
        unit, numbers = self._numbering
        found = {line: number for line, number in enumerate(islice(numbers, max(wanted) + 1)) if line in wanted}
        return [Share(self._member, model, ranges.describe(unit, found)) for model, ranges in self.ranges.items()]


class LanguageTally:
    """Identifies the lines of one file as they are read. `shares` is complete once they all have been."""

    def __init__(self, router: "Router", source: Path, document: Document) -> None:
        from hf_ocrpost.models.language import FOREIGN, WORDLESS

        self._router, self._source, self._document = router, source, document
        self._names = {FOREIGN: OTHER_LANGUAGE, WORDLESS: NO_WORDS, **dict(enumerate(router.names))}
        self._models: dict[str | None, list[str]] = {}
        self.shares: list[Share] = []

    def read(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """Yields them with their `languages`, so that the corrector need not find those again."""
        part = None
        for chunk in chunks:
            if part is None or chunk.document not in self._models:
                self.shares += part.finish() if part else []
                part = self._begin(chunk.document or "")
            yield self._identify(chunk, part)
        self.shares += part.finish() if part else []

    def name(self, document: str | None = None) -> str:
        """Of the packaged models that a document has got so far, or else that the whole file has."""
        lists = self._models.values() if document is None else [self._models.get(document, [])]
        models = dict.fromkeys(model for own in lists for model in own)
        return ", ".join(model for model in models if model != OTHER_LANGUAGE) or next(iter(models), NO_WORDS)

    def _begin(self, name: str) -> _Part:
        member = name.removeprefix(str(self._source)) if isinstance(self._document, ArchiveDocument) else ""
        return _Part(member, self._document.numbering(name))

    def _identify(self, chunk: Chunk, part: _Part) -> Chunk:
        from hf_ocrpost.correction.corrector import split_blocks

        lines = split_lines(chunk.text)
        languages = [each for block in split_blocks(lines) for each in self._router.identify(block.passage).tolist()]
        for (content, ending), language in zip(lines, languages, strict=True):
            part.add(content, ending, self._names[language])
        self._models[chunk.document] = list(part.ranges)
        return chunk._replace(languages=languages)


def describe_models(shares: Sequence[Share]) -> str:
    """For those of one file, or of one file in an archive. It is empty if none went to a packaged model."""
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
        by_member = defaultdict(list)
        for share in starmap(Share, stored):
            by_member[share.member].append(share)
        models = dict.fromkeys(share.model for shares in by_member.values() for share in shares)
        self.counts.update(model for model in models if model not in ("", OTHER_LANGUAGE))
        if self.is_auto and list(models) == [OTHER_LANGUAGE]:
            self.other_language.append(source)
        for member, shares in by_member.items():
            self._note_part(("standard input" if source == STANDARD_STREAM else str(source)) + member, shares)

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

    def _note_part(self, name: str, shares: Sequence[Share]) -> None:
        if used := describe_models(shares):
            self._named += 1
            if self._named <= _FILES_NAMED:
                logger.info(f"{name}: {used}")
        for share in (each for each in shares if each.model == OTHER_LANGUAGE):
            if len(self._left_alone) < _FILES_WARNED_OF:
                self._left_alone.append(_with_lines(name, share))
            else:
                self._more_left_alone += 1


def _with_lines(name: str, share: Share) -> str:
    return f"{name} ({share.lines})" if share.lines else name
