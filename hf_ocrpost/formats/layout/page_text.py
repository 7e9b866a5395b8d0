"""The text of one PAGE element."""

import re
from collections.abc import Sequence

from hf_ocrpost.formats.layout.base import on_one_line
from hf_ocrpost.formats.layout.order import main_reading
from hf_ocrpost.formats.layout.patch import Patch, escape
from hf_ocrpost.formats.layout.tree import Node, joined
from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.text.edits import Edit

_SPACE = re.compile(r"\s*")
# Transkribus marks names, styles and the like in `custom`, by their place in the text.
_TAG = re.compile(r"\{[^{}]*\}")
_PLACE = re.compile(r"(?<![^\s{;])((offset|length)\s*:\s*)(\d{1,9})\b")


def read_text(node: Node) -> str:
    reading = main_reading(node)
    holders = reading.named("Unicode") + reading.named("PlainText") if reading else []
    return next((text for holder in holders if (text := joined(holder.texts()))), "")


def write_text(patch: Patch, node: Node, text: str, *, custom: str | None = None) -> None:
    """`custom` is a new value for that attribute, before its tags are moved with the text."""
    reading = main_reading(node)
    holders = [holder for holder in reading.named("Unicode", "PlainText") if holder.texts()] if reading else []
    for holder in holders:
        patch.set_text(holder.texts(), text)
    if not holders:
        _add_reading(patch, node, reading, text)
    edits = edits_between(read_text(node), text)
    moved = _TAG.sub(lambda tag: _moved_tag(tag[0], edits), custom or node.get("custom"))
    if moved != node.get("custom"):
        patch.set_attribute(node, "custom", moved)


def gaps_between(parts: Sequence[str], text: str) -> list[str] | None:
    """The white space before each part and after the last. None if `text` holds anything else."""
    flat = on_one_line(text)
    gaps = []
    position = 0
    for part in [*parts, ""]:
        start = next(_SPACE.finditer(flat, position)).end()
        if not flat.startswith(part, start):
            return None
        gaps.append(text[position:start])
        position = start + len(part)
    return gaps if position == len(text) else None


def _add_reading(patch: Patch, word: Node, reading: Node | None, text: str) -> None:
    """For a word that had its text only in its glyphs."""
    prefix = word.prefix
    if reading and (unicode := reading.child("Unicode")):
        return patch.append(unicode, escape(text))
    markup = f"<{prefix}Unicode>{escape(text)}</{prefix}Unicode>"
    if reading:
        return patch.append(reading, markup)
    last = word.named("Glyph")[-1]
    # The schema of 2010 demands a PlainText, and later ones allow it.
    markup = f"<{prefix}TextEquiv><{prefix}PlainText/>{markup}</{prefix}TextEquiv>"
    return patch.insert(last.end, last.indentation + markup)


def _moved_tag(tag: str, edits: Sequence[Edit]) -> str:
    place = {found[2]: int(found[3]) for found in _PLACE.finditer(tag)}
    if "offset" not in place:
        return tag
    start, end = place["offset"], place["offset"] + place.get("length", 0)
    new_start, new_end = start, end
    for edit in edits:
        growth = len(edit.after) - len(edit.before)
        # An edit that straddles an edge of the span is taken into it.
        new_start += growth if edit.end <= start else min(0, edit.start - start)
        new_end += growth + max(0, edit.end - end) if edit.start < end else 0
    place = {"offset": new_start, "length": max(0, new_end - new_start)}
    return _PLACE.sub(lambda found: f"{found[1]}{place[found[2]]}", tag)
