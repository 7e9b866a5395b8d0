"""Files of readings: plain text, tables, ALTO, PAGE and hOCR."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hf_ocrpost.data.columns import read_table_with, unlabelled_column
from hf_ocrpost.data.folders import summarize
from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.layout import LayoutDocument, is_layout, read_layout
from hf_ocrpost.formats.layout.provenance import Step
from hf_ocrpost.formats.layout.readings import readings_in, with_readings
from hf_ocrpost.formats.markup import MARKUP_SUFFIXES
from hf_ocrpost.formats.plain import decode_plain_text
from hf_ocrpost.formats.tables import is_table
from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.text.encodings import DecodedText, read_bytes
from hf_ocrpost.text.lines import split_lines
from hf_ocrpost.text.voting import Reading
from hf_ocrpost.voting.tables import Carried, carried_columns, other_columns, readings_in_column, table_of

logger = logging.getLogger(__name__)

_RECORDS, _PLAIN = (".jsonl", ".ndjson"), (".txt", ".text")


@dataclass
class Voter:
    name: str
    lines: list[Reading]
    plain: DecodedText | None = None
    layout: LayoutDocument | None = None
    carried: Carried = field(default_factory=dict)
    others: dict[str, list[Any]] = field(default_factory=dict)
    suffix: str = ""

    @property
    def is_table(self) -> bool:
        return self.plain is None and self.layout is None

    def in_order_of(self, first: "Voter") -> list[Reading]:
        """By id, or by document and id where ids repeat. Rows that neither tells apart stay as they stand."""
        for key in (["id"], ["document", "id"]):
            own, wanted = self._keys(key), first._keys(key)
            if own != wanted and (shared := set(own) & set(wanted)) and len(set(own)) == len(own):
                if lost := [str(each[-1]) for each in own if each not in shared]:
                    logger.warning(f"Left out rows of {self.name} that {first.name} lacks: {summarize(lost)}")
                by_key = dict(zip(own, self.lines, strict=True))
                return [by_key.get(each, Reading("")) for each in wanted]
        return self.lines

    def rewritten(self, lines: Sequence[Reading], output: Path, model: str) -> bytes:
        """In its own format, unless the name of `output` asks for records or for plain text."""
        if wants_records(output) or (self.is_table and not wants_plain_text(output)):
            # Parquet is no format for a terminal.
            own = self.suffix if self.suffix != ".parquet" else ".jsonl"
            suffix = output.suffix.lower() if is_table(output) else own
            return table_of(lines, self.carried | self.others, suffix)
        if self.plain:
            old = split_lines(self.plain.text)
            return self.plain.encode("".join(line.text + ending for line, (_, ending) in zip(lines, old, strict=True)))
        if self.layout is None or wants_plain_text(output):
            return "".join(f"{line.text}\n" for line in lines).encode()
        nodes = [line.node for line in self.layout.format.lines]
        if all(node.name == "TextLine" for node in nodes):
            return with_readings(self.layout, dict(zip(nodes, lines, strict=True)), Step("voting", model))
        edits = [edits_between(old, new.text) for old, new in zip(self.layout.lines, lines, strict=True)]
        return self.layout.rewritten(edits, model=model, activity="voting").data

    def _keys(self, columns: list[str]) -> list[tuple[str | None, ...]]:
        return list(zip(*(self.carried.get(column, []) for column in columns), strict=False))


def wants_plain_text(output: Path) -> bool:
    return output.suffix.lower() in _PLAIN


def wants_records(output: Path) -> bool:
    return output.suffix.lower() in _RECORDS


def check_output_name(output: Path, *, has_layout: bool, has_table: bool = False) -> None:
    """A file must not be named for a format that it will not be in."""
    if is_table(output) and not wants_records(output) and not has_table:
        raise InputError(f"expected .jsonl for a table of readings, found {output.name}; use that, or .txt")
    if output.suffix.lower() in MARKUP_SUFFIXES and not has_layout:
        raise InputError(f"expected a page layout to write into {output.name}, found only lines; use .txt or .jsonl")


def voters_in(path: Path, columns: Sequence[str], encoding: str | None) -> list[Voter]:
    """One for each of `columns` in a table, and otherwise one."""
    if is_table(path):
        wanted = [unlabelled_column(name, option="--columns") for name in columns or [None]]  # type: ignore[list-item]
        table, is_alone = read_table_with(path, wanted, encoding=encoding), len(wanted) == 1
        return [
            Voter(
                table.name if is_alone else f"column {column.given} of {table.name}",
                readings_in_column(table, column, is_alone=is_alone),
                carried=carried_columns(table, column),
                others=other_columns(table, wanted),
                suffix=path.suffix.lower(),
            )
            for column in wanted
        ]
    # A pipe can be read only once.
    if is_layout(data := read_bytes(path)):
        return [layout_voter(data, str(path))]
    plain = decode_plain_text(data, path, encoding=encoding)
    return [Voter(str(path), [Reading(text) for text, _ in split_lines(plain.text)], plain)]


def layout_voter(data: bytes, name: str) -> Voter:
    layout = read_layout(data, name=name)
    return Voter(name, readings_in(layout), layout=layout)
