"""Getting the model's edits for passages: many small ones at once, or those of a big file section by section."""

import hashlib
import json
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from hf_ocrpost.correction.files.changes import edits_from, json_line
from hf_ocrpost.correction.files.state import name_digest
from hf_ocrpost.correction.files.writing import is_stream, replacing
from hf_ocrpost.text.composition import own_form
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.passages import PASSAGE_CHARACTERS, Passage
from hf_ocrpost.text.windows import batched_by_size

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Corrector

_DECIMALS = 4


def find_edits(corrector: "Corrector", passages: Sequence[Passage]) -> list[list[Edit]]:
    corrections = corrector.correct_many(passage.text for passage in passages)
    return [_fitted(passage, each.edits) for passage, each in zip(passages, corrections, strict=True)]


class Sections:
    """Keeps the edits of a big file in a hidden folder beside its output, until the output is whole."""

    def __init__(self, target: Path, recipe: str) -> None:
        self._folder = None if is_stream(target) else target.with_name(f".hf-ocrpost-{name_digest(target.name)}.part")
        self._recipe = recipe

    def corrected(self, corrector: "Corrector", passages: Iterable[Passage]) -> Iterator[tuple[Passage, list[Edit]]]:
        for section in batched_by_size(passages, lambda passage: len(passage.text), PASSAGE_CHARACTERS):
            yield from zip(section, self._edits(corrector, section), strict=True)

    def discard(self) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _edits(self, corrector: "Corrector", section: list[Passage]) -> list[list[Edit]]:
        if self._folder is None:
            return find_edits(corrector, section)
        # Named for all that the edits depend on, the format's version included, so a stale file is never found.
        saved = self._folder / f"{hashlib.sha256(json_line([self._recipe, section])).hexdigest()}.json"
        with suppress(FileNotFoundError, ValueError):
            return [edits_from(stored) for stored in json.loads(saved.read_bytes())]
        edits = find_edits(corrector, section)
        with replacing(saved) as stream:
            stream.write(json_line(edits))
        return edits


def _fitted(passage: Passage, edits: list[Edit]) -> list[Edit]:
    text = passage.text
    # The corrector judges the normal form by a smaller stretch, and one of plain ASCII has none.
    form = own_form(text)
    return [
        replace(
            edit,
            after=form(edit.after),
            confidence=round(edit.confidence, _DECIMALS),
        )
        for edit in edits
        # The model takes a cut for the end of a line. A cut falls before a space where there is one.
        if not ((passage.cut_left and edit.start <= 1) or (passage.cut_right and edit.end == len(text)))
    ]
