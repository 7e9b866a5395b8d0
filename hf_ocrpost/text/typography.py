"""Reading a text without its typography, and writing corrections in it.

The long s, the umlaut with a small e and the shapes of quotation marks are a printer's choice. A model that reads their
plain forms needs to know each word only once, and cannot change one form into another.
"""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, lru_cache

from hf_ocrpost.text.distance import editops
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.lines import TRANSCRIBED_HYPHENS, is_hyphenated

_PLAIN_FORMS = {
    **{"ſ": "s", "ꝛ": "r"},
    **{letter + "\u0364": umlaut for letter, umlaut in zip("aouAOU", "äöüÄÖÜ", strict=True)},
    **dict.fromkeys("‘’‚‛ʼ", "'"),
    **dict.fromkeys("“”„‟", '"'),
}
_SINGLE_QUOTES = "'‘’‚‛ʼ"
_VARIANT = re.compile("|".join(_PLAIN_FORMS))
_ANY_FORM = re.compile(f"{_VARIANT.pattern}|[{''.join(set(_PLAIN_FORMS.values()))}]")
_DASH_AT_END, _HYPHEN_AT_END = (re.compile(rf"(?<=[^\W\d_])[{marks}]$") for marks in ("—–", TRANSCRIBED_HYPHENS))
_J_FOR_I, _PLAIN_I = (
    re.compile(rf"\b{i}(?=[bcdghklmnprstz]{{2}}|[mn]\b|[dlmnrt][aeiou])|(?<=[VX{i}]){i}|{i}(?={i})") for i in "JI"
)
_QUOTES, _DASHES = "\"'`´«»‹›", TRANSCRIBED_HYPHENS + "–—"
_QUOTES_AND_DASHES = re.compile(f"([{_QUOTES}]+)|[{re.escape(_DASHES)}]+")
# Printers differ in whether they set these off with a space.
_SPACED_MARKS = frozenset(';:!?"«»‹›—–')
# Early printers spaced these freely too. A text does so if this share of its commas, and so many, are spaced oddly.
_FREELY_SPACED_MARKS, _ODD_COMMA = (
    frozenset(",()"),
    re.compile(r",(?:(?<=[^\W\d_] ,)|(?<=[^\W\d_]{2},)(?=[^\W\d_]{2}))"),
)
_MIN_ODD_SHARE, _MIN_ODD_COMMAS = 0.1, 3
_NEVER_INTRODUCED = frozenset("`´«»‹›—–¬⸗=")


def fold_typography(text: str) -> str:
    return _VARIANT.sub(lambda match: _PLAIN_FORMS[match[0]], text)


def fold_lines(lines: Sequence[str]) -> list[str]:
    return list(map(fold_typography, lines) if _VARIANT.search("".join(lines)) else lines)


class Typography:
    """`lines` are those of `source` in their plain forms."""

    def __init__(self, source: Sequence[str]) -> None:
        self._source, self.lines = source, fold_lines(source)
        dashes, hyphens = (
            sum(bool(pattern.search(line, max(len(line) - 1, 0))) for line in self.lines if not line[-1:].isalpha())
            for pattern in (_DASH_AT_END, _HYPHEN_AT_END)
        )
        self.lines = [
            _HYPHEN_AT_END.sub("-", line) if line[-1:] in TRANSCRIBED_HYPHENS else line for line in self.lines
        ]
        # Some engines read the double hyphen of blackletter as a dash.
        if dashes > hyphens:
            self.lines = [_DASH_AT_END.sub("-", line) for line in self.lines]
        # Blackletter has one capital for I and J, and some transcribe it as J throughout.
        text = "\n".join(self.lines)
        if (count := _count_matches(_J_FOR_I, text, "J")) > 1 and count > _count_matches(_PLAIN_I, text, "I"):
            self.lines = [_J_FOR_I.sub("I", line) for line in self.lines]

    def source_column(self, line: int, column: int) -> int:
        text = self._source[line]
        if len(text) != len(self.lines[line]):
            for match in _VARIANT.finditer(text):
                column += len(match[0]) - 1 if match.start() < column else 0
        return column

    def source_edit(self, line: int, edit: Edit) -> Edit | None:
        """An edit of `lines` as one of the source, or None if it would only change the style."""
        text = self.lines[line]
        if _is_restyling(text, edit, self._spaced_marks):
            return None
        if not self._marks.issuperset(_NEVER_INTRODUCED.intersection(edit.after)):
            return None
        start, end = self.source_column(line, edit.start), self.source_column(line, edit.end)
        after = self.write(edit.after, text[max(edit.start - 1, 0) : edit.start], text[edit.end : edit.end + 1])
        if edit.end == len(text) and after.endswith("-"):
            after = after[:-1] + self._usual_hyphen
        before = self._source[line][start:end]
        is_same = start == edit.start and before == edit.before and after == edit.after
        return edit if is_same else Edit(start, end, before, after, edit.confidence)

    def write(self, text: str, preceding: str = "", following: str = "") -> str:
        """Gives each plain form the shape that the source mostly has in such a place."""
        return "".join(self._shape(text, preceding, following)) if self._usual_forms else text

    def rewrite(self, words: str, text: str) -> str:
        """Writes a reading of these `words` of the source. Their own apostrophes keep their shapes."""
        written, plain = self._shape(text), re.sub(f"[{_SINGLE_QUOTES}]", "'", words)
        for block in editops(plain, text).as_matching_blocks() if "'" in plain else ():
            for step in (step for step in range(block.size) if plain[block.a + step] == "'"):
                written[block.b + step] = words[block.a + step]
        return "".join(written)

    def _shape(self, text: str, preceding: str = "", following: str = "") -> list[str]:
        whole = preceding + text + following
        return [
            self._usual_forms.get((character, _opens(whole, start, start + 1)), character)
            for start, character in enumerate(text, start=len(preceding))
        ]

    @cached_property
    def _marks(self) -> frozenset[str]:
        return frozenset("".join(self._source))

    @cached_property
    def _spaced_marks(self) -> frozenset[str]:
        text = "\n".join(self._source)
        is_free = len(_ODD_COMMA.findall(text)) >= max(_MIN_ODD_SHARE * text.count(","), _MIN_ODD_COMMAS)
        return _SPACED_MARKS | _FREELY_SPACED_MARKS if is_free else _SPACED_MARKS

    @cached_property
    def _usual_hyphen(self) -> str:
        ends = Counter(old[-1] for old, new in zip(self._source, self.lines, strict=True) if is_hyphenated(new))
        return max(ends, key=ends.__getitem__, default="-")

    @cached_property
    def _usual_forms(self) -> dict[tuple[str, bool], str]:
        if not _VARIANT.search(text := "\n".join(self._source)):
            return {}
        counts = Counter((match[0], _opens(text, *match.span())) for match in _ANY_FORM.finditer(text))
        return {(fold_typography(form), place): form for (form, place), _ in reversed(counts.most_common())}


def _count_matches(pattern: re.Pattern[str], text: str, letter: str) -> int:
    """For a pattern that matches only that letter, which is far quicker to find."""
    return sum(bool(pattern.match(text, found.start())) for found in re.finditer(letter, text))


def _opens(text: str, start: int, end: int) -> bool:
    """Whether a letter follows. An apostrophe within a word has the shape of a mark that closes."""
    is_apostrophe = text[start] in _SINGLE_QUOTES and text[max(start - 1, 0) : start].isalpha()
    return text[end : end + 1].isalpha() and not is_apostrophe


def _is_restyling(text: str, edit: Edit, spaced_marks: frozenset[str]) -> bool:
    """Whether it changes only the kind of a quotation mark, a dash or a sharp s, or the space beside a mark."""
    if _without_style(edit.before) != _without_style(edit.after):
        return False
    if edit.before.count(" ") == edit.after.count(" "):
        return True
    return not spaced_marks.isdisjoint(text[max(edit.start - 1, 0) : edit.end + 1])


@lru_cache(maxsize=4096)
def _without_style(text: str) -> str:
    text = text.replace(" ", "").replace("ß", "ss")
    return _QUOTES_AND_DASHES.sub(lambda match: '"' if match[1] else "-", text)
