"""Square brackets around a cell, so that a spreadsheet neither trims it nor takes it for a number or a formula."""

import re

_ESCAPE = re.compile(r"\\(\\|t|u[0-9a-fA-F]{4}|U00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4})")


def add_brackets(text: str) -> str:
    return "[" + "".join(map(_escape, text)) + "]"


def remove_brackets(cell: str) -> str:
    text = cell.strip() or cell
    if len(text) < 2 or text[0] != "[" or text[-1] != "]":
        return text
    return _ESCAPE.sub(lambda match: {"\\": "\\", "t": "\t"}.get(match[1]) or chr(int(match[1][1:], 16)), text[1:-1])


def _escape(character: str) -> str:
    if character in "\\\t":
        return "\\\\" if character == "\\" else "\\t"
    if character.isprintable():
        return character
    return f"\\u{ord(character):04x}" if ord(character) <= 0xFFFF else f"\\U{ord(character):08x}"
