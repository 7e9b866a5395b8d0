"""The prose of a text, which is all that a model reads, and the way back from it to the text."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate

from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.text.typography import Typography

# In place of a column, for a space that stands for markup.
_NOWHERE = -9
# In a line whose markup has one of these, another could open or close something.
_SYNTAX = frozenset('"\\|<>{}[]')


class Prose:
    """`lines` are those of `source`, the passage's own, without their markup. Both are in NFC.

    With `keeps_typography`, they also have plain forms in place of the long s and the like.
    """

    def __init__(self, passage: Passage, *, keeps_typography: bool = False) -> None:
        source = passage.lines
        self.source, self.lines = source, list(source)
        self._text = "\n".join(source)
        self._starts = list(accumulate((len(line) + 1 for line in source), initial=0))
        # For each line that has markup, the column in the source of each character of its prose.
        self._columns: dict[int, list[int]] = {}
        self._syntax: dict[int, frozenset[str]] = {}
        hidden: dict[int, list[tuple[int, int, bool]]] = {}
        for start, end, is_delimiter in passage.markup:
            for line, first, stop in self.by_line([(start, end)]):
                hidden.setdefault(line, []).append((first, stop, is_delimiter))
        for line, spans in hidden.items():
            columns = self._columns[line] = _visible_columns(source[line], spans)
            self._syntax[line] = _SYNTAX.intersection("".join(source[line][start:end] for start, end, _ in spans))
            self.lines[line] = "".join(" " if column == _NOWHERE else source[line][column] for column in columns)
        self.typography = Typography(self.lines) if keeps_typography else None
        if self.typography:
            self.lines = self.typography.lines

    @property
    def source_text(self) -> str:
        return self._text

    def by_line(self, spans: Iterable[tuple[int, int]]) -> Iterator[tuple[int, int, int]]:
        """Spans of `source_text` as (line, start, end)."""
        for start, end in spans:
            for line in range(bisect_right(self._starts, start) - 1, bisect_right(self._starts, end - 1)):
                offset = self._starts[line]
                yield line, max(start - offset, 0), min(end - offset, len(self.source[line]))

    def source_span(self, line: int, start: int, end: int) -> tuple[int, int]:
        """Of a span that begins and ends within words."""
        if self.typography:
            start, end = self.typography.source_column(line, start), self.typography.source_column(line, end)
        columns = self._columns.get(line)
        return (start, end) if columns is None else (columns[start], columns[end - 1] + 1)

    def source_edit(self, line: int, edit: Edit) -> Edit | None:
        """None if it would disturb markup or typography."""
        unfolded = self.typography.source_edit(line, edit) if self.typography else edit
        return unfolded and self._place_among_markup(line, unfolded)

    def _place_among_markup(self, line: int, edit: Edit) -> Edit | None:
        """Beside markup, a letter may only become another."""
        if (columns := self._columns.get(line)) is None:
            return edit
        if not self._syntax[line].isdisjoint(edit.after) or self._closes_up_after_markup(line, edit):
            return None
        # With the ends of the line as the neighbours of its first and last characters.
        padded = [-1, *columns, len(self.source[line])]
        left, *inside, right = padded[edit.start : edit.end + 2]
        start = inside[0] if inside else left + 1
        if start < 0 or inside != list(range(start, start + len(inside))):
            return None
        for is_beside, edge in ((left + 1 != start, slice(None, 1)), (right != start + len(inside), slice(-1, None))):
            if is_beside and not (edit.before[edge].isalnum() and edit.after[edge].isalnum()):
                return None
        return edit.shifted(start - edit.start)

    def _closes_up_after_markup(self, line: int, edit: Edit) -> bool:
        """Without its markup, `$x$, and` begins with a comma that seems to have its space on the wrong side."""
        if not edit.before.startswith(" ") or edit.start < 2:
            return False
        previous, mark = self._columns[line][edit.start - 2 : edit.start]
        return mark != previous + 1 and not self.source[line][max(mark, 0)].isalnum()


def _visible_columns(line: str, hidden: list[tuple[int, int, bool]]) -> list[int]:
    columns: list[int] = []
    done = 0
    for start, end, is_delimiter in hidden:
        columns += range(done, start)
        done = max(done, end)
        follows_a_space = not columns or columns[-1] == _NOWHERE or line[columns[-1]].isspace()
        if follows_a_space:
            done += len(line[done:]) - len(line[done:].lstrip())
        elif not is_delimiter and done < len(line) and (line[done].isalnum() or line[done - 1].isspace()):
            columns.append(_NOWHERE)
    return [*columns, *range(done, len(line))]
