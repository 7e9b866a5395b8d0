"""What in a text is not prose: Markdown, and identifiers such as addresses and paths."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

T = TypeVar("T")


class Markup(NamedTuple):
    """A span that is not prose. A `delimiter` may touch a word without ending it, as the stars of `**bold**` do."""

    start: int
    end: int
    is_delimiter: bool = False


_DOMAINS = (
    "com|org|net|edu|gov|int|info|io|eu|uk|us|ca|au|nz|ie|de|at|ch|fr|be|nl|lu|es|pt|it|is|no|dk|se|fi|ee|lv|lt|pl|cz|"
    "sk|hu|ro|gr|ru|ua|tr|il|cn|jp|kr|tw|br|ar|mx|za|co|dev|app|ai"
)
_SUFFIXES = (
    "txt|md|pdf|docx?|odt|rtf|xlsx?|csv|tsv|jsonl?|xml|html?|hocr|png|jpe?g|jp2|tiff?|gif|svg|zip|gz|tar|py|js|css|sh|"
    "ya?ml|toml|ini|cfg|log|exe|mp[34]|wav|epub|djvu|tex|bib"
)
# Repeats are bounded or possessive, since a line may be megabytes of one character.
# Each is tried on a whole token, less the punctuation around it.
_IDENTIFIER = re.compile(
    "|".join(
        (
            r"[a-zA-Z][\w+.-]+://\S+",
            r"(?i:www\.|(?:urn|ark|hdl|doi|arxiv|isbn|issn|oclc|orcid|mailto|tel|file):)\S+",
            r"[\w.%+-]+@[\w-]+(?:\.[\w-]+)+",
            r"10\.\d{4,9}/\S+",
            rf"(?:[\w-]{{2,}}\.)+(?:{_DOMAINS})(?:[:/?#]\S*)?",
            r"(?:[\w-]+\.)+[a-z]{2,}/\w\S*",
            rf"\S*\w\.(?i:{_SUFFIXES})",
            r"(?:~|\.\.?)/\w\S*|/?[\w.-]{2,}(?:/[\w.-]+){2,}/?|/[\w.-]{2,}/[\w.-]*|[\w.-]{2,}/[\w.-]{2,}/",
            r"[A-Za-z]:[\\/]\S+|\\\\\w+\\\S+|\w{2,}(?:\\[\w.-]{2,}){2,}",
            r"[a-zA-Z\d]{2,}(?:_[a-zA-Z\d]+)+|[@#][^\W\d_]\w{2,}",
            r"(?=.*\d)(?=.*[a-f])[\da-f]{7,}(?:-[\da-f]{4,})*",
            r"(?=(?:.*\d){2})(?=.*[A-Z]{2}|[A-Z]-?\d+$)[A-Z\d]+(?:[-./:][A-Za-z\d]+)*",
        )
    )
)
_TOKEN = re.compile(r"(?<!\S)\S*?[\d@#_/\\:.]\S+")
_OPENING, _CLOSING = "([{<\"'“„«»‘‚*", ")]}>\"'”“»«’‘*.,;:!?"
_LONGEST_IDENTIFIER, _LONGEST_FENCED = 2000, 200_000

_FENCE = re.compile(r"^[ \t>]*+(?:(?P<code>`{3,}+(?=[^`]*+$)|~{3,})|(?P<maths>\$\$|\\\[|\\\])\s*$)")
# The stretch between two delimiters stays within a paragraph.
_WITHIN = r"(?:[^\n]|\n(?![ \t]*\n)){0,500}?"
_DESTINATION = r"\((?:[^()\n]|\([^()\n]*\)){0,2000}\)"
_OPAQUE = re.compile(
    "|".join(
        (
            r"\A---\n(?=[\w-]+:)(?:.*\n){1,200}?---$",
            r"<!--(?s:.{0,5000}?)-->|<(?P<tag>code|pre|math)\b[^<>]*>(?s:.{0,5000}?)</(?P=tag)>",
            r"^ {0,3}\[(?!\^)[^\]\n]+\]:[ \t]*+\S.*$",
            r"^ {0,3}(?:(?:[-*_][ \t]*){3,}|={3,}[ \t]*)$",
            r"(?<!`)(?P<ticks>`+)(?!`)[^\n]{1,500}?(?<!`)(?P=ticks)(?!`)",
            rf"\$\$(?:{_WITHIN})\$\$|\$(?![\s$])[^$\n]{{1,300}}(?<!\s)\$(?!\d)|\\\({_WITHIN}\\\)|\\\[{_WITHIN}\\\]",
            r"\\begin\{(?P<environment>[\w*]+)\}(?s:.{0,5000}?)\\end\{(?P=environment)\}",
            r"\\[a-zA-Z]+(?:\{[^{}\n]*\})+|&(?:[a-zA-Z]{2,8}|#\d{1,7}|#x[\da-fA-F]{1,6});",
            r"\[\^[^\]\s]{1,100}+\]:?|<(?:br|hr|img|/?t[dhr]|/?p|/?li)\b[^<>\n]*>",
        )
    ),
    re.MULTILINE,
)
_LINE_MARKS = re.compile(
    r"^[ \t]*+(?:(?:>[ \t]?(?=[ \t>]|$)|>(?<=>>)|(?:[-*+]|[1-9]\d{0,2}[.)])[ \t]++(?:\[[ xX]\][ \t]++)?(?=\S))[ \t]*+)+"
    r"(?:#{1,6}[ \t]+)?|^ {0,3}#{1,6}[ \t]+|(?<![ \t])[ \t]++(?:#++|\{#[\w-]+\})$",
    re.MULTILINE,
)
_LINK = re.compile(rf"(!?\[)(?=((?:[^\[\]]|\[[^\[\]\n]*\]){{0,500}})(\](?:{_DESTINATION}|\[[^\[\]\n]*\])))")
_TAG = re.compile(r"""</?[a-zA-Z][\w-]*(?:\s+[\w:-]+=(?:"[^"<>]*"|'[^'<>]*'|[\w#%.-]+))*\s*/?>""")
_EMPHASIS = re.compile(
    rf"(?=(?P<open>(?<![*\\])\*{{2,3}}|(?<![\w*\\])\*|(?<![\w\\])_{{1,3}}|(?<!~)~~)(?![\s_]|\*$)"
    rf"{_WITHIN}(?<=[^\s\\])(?P<close>(?P=open))(?![*_]))"
)
_TABLE_RULE = re.compile(r"[ \t]*+\|?(?:[ \t]*+:?-++:?[ \t]*+\|)++(?:[ \t]*+:?-++:?[ \t]*+)?")
_BAR = re.compile(r"(?:(?<![ \t])[ \t]++)?(?<!\\)\|[ \t]*")
# These are too like the specks and indentation of OCR to count in a text that shows no other sign of Markdown.
_ONLY_IN_MARKDOWN = re.compile(
    r"(?<=\n\n)(?:(?: {4}|\t)(?![-*+] |\d+[.)] ).*(?:\n|\Z))+|\\[^\w\s]|\\$|^>+", re.MULTILINE
)
_SIGN_OF_MARKDOWN = re.compile(
    r"^#{1,6} \w|\*\*\w[^*\n]*\*\*|\]\([^\s)]{1,500}+\)|^```|^\|[^-\n]*+-.*\|$", re.MULTILINE
)


class Fences:
    """Follows the blocks of code and maths through a text's lines."""

    def __init__(self) -> None:
        self._opening = ""

    @property
    def is_open(self) -> bool:
        return bool(self._opening)

    def read(self, line: str) -> None:
        if not (found := _FENCE.match(line)):
            return
        mark = found["code"] or found["maths"]
        if not self._opening:
            self._opening = "" if mark == "\\]" else mark.replace("[", "]")
        elif mark.startswith(self._opening) and not line[found.end() :].strip():
            self._opening = ""


def between_fences(lines: Iterable[T], text_of: Callable[[T], str]) -> Iterator[list[T]]:
    """Runs of lines that a long text may be cut between: each line alone, but a fenced block whole."""
    fences, run, size = Fences(), [], 0
    for line in lines:
        fences.read(text := text_of(line))
        run.append(line)
        size += len(text)
        if not fences.is_open or size > _LONGEST_FENCED:
            yield run
            fences, run, size = Fences(), [], 0
    if run:
        yield run


def markup_in(text: str) -> list[Markup]:
    """In order, and without overlaps. Lines end with a line feed alone."""
    found = list(_fenced(text))
    for find in (_opaque, _tables, _line_marks, _links, _emphasis, _identifiers):
        # What is already known to be markup cannot begin or end any other.
        found += find(_blanked(text, found))
    return _merged(found)


def _blanked(text: str, found: list[Markup]) -> str:
    pieces, done = [], 0
    for start, end, is_delimiter in _merged(found):
        pieces += [text[done:start], re.sub("[^\n]", " " if is_delimiter else "\0", text[start:end])]
        done = end
    return "".join([*pieces, text[done:]])


def _merged(found: list[Markup]) -> list[Markup]:
    merged: list[Markup] = []
    for each in sorted(found):
        if merged and each.start <= (last := merged[-1]).end:
            merged[-1] = Markup(last.start, max(last.end, each.end), last.is_delimiter and each.is_delimiter)
        elif each.start < each.end:
            merged.append(each)
    return merged


def _lines(text: str) -> Iterator[tuple[int, str]]:
    start = 0
    for line in text.split("\n"):
        yield start, line
        start += len(line) + 1


def _fenced(text: str) -> Iterator[Markup]:
    """Tildes that nothing closes are a misread rule. Backticks are code that the page's end cut off."""
    if not any(mark in text for mark in ("```", "~~~", "$$", "\\[")):
        return
    fences, opened = Fences(), 0
    for start, line in _lines(text):
        was_open = fences.is_open
        fences.read(line)
        if fences.is_open and not was_open:
            opened = start
        elif was_open and not fences.is_open:
            yield Markup(opened, start + len(line))
    if fences.is_open and text[opened:].lstrip().startswith("`"):
        yield Markup(opened, len(text))


def _opaque(text: str) -> Iterator[Markup]:
    yield from (Markup(*found.span()) for found in _OPAQUE.finditer(text))
    if _is_markdown(text) or "\0" in text:
        yield from (Markup(*found.span()) for found in _ONLY_IN_MARKDOWN.finditer(text))


def _tables(text: str) -> Iterator[Markup]:
    if "|" not in text:
        return
    for rows in re.finditer(r"(?:^.*\|.*(?:\n|\Z))+", text, re.MULTILINE):
        lines = [(rows.start() + start, line) for start, line in _lines(rows[0])]
        has_rule = any(_TABLE_RULE.fullmatch(line.rstrip()) for _, line in lines)
        for start, line in lines:
            if _TABLE_RULE.fullmatch(line.rstrip()):
                yield Markup(start, start + len(line))
            elif has_rule or re.fullmatch(r"\s*\|.*\|\s*", line):
                yield from (Markup(start + bar.start(), start + bar.end()) for bar in _BAR.finditer(line))


def _line_marks(text: str) -> Iterator[Markup]:
    is_markdown = _is_markdown(text)
    # In OCR, a number or a dash with a wide gap after it is more often a column of a table.
    return (Markup(*found.span()) for found in _LINE_MARKS.finditer(text) if is_markdown or not found[0].endswith("  "))


def _is_markdown(text: str) -> bool:
    return bool(_SIGN_OF_MARKDOWN.search(text))


def _links(text: str) -> Iterator[Markup]:
    for found in _LINK.finditer(text):
        yield from (Markup(*found.span(1), True), Markup(*found.span(3), True))
    yield from (Markup(*found.span(), True) for found in _TAG.finditer(text))


def _emphasis(text: str) -> Iterator[Markup]:
    if any(mark in text for mark in ("*", "_", "~~")):
        for found in _EMPHASIS.finditer(text):
            yield from (Markup(*found.span("open"), True), Markup(*found.span("close"), True))


def _identifiers(text: str) -> Iterator[Markup]:
    for token in _TOKEN.finditer(text.replace("\0", " ")):
        start = token.start() + len(token[0]) - len(token[0].lstrip(_OPENING))
        core = token[0].lstrip(_OPENING).rstrip(_CLOSING)
        if _IDENTIFIER.fullmatch(core[:_LONGEST_IDENTIFIER]):
            yield Markup(start, start + len(core))
        # An address may have lost the space before it.
        elif address := re.search(r"(?:https?|ftp)://|www\.|(?<![\d.])10\.\d{4,9}/", core):
            yield Markup(start + address.start(), start + len(core))
