"""Finds the parts of a text that are not prose: Markdown, codes, column separators, and identifiers such as URLs."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from hf_ocrpost.text.codes import find_codes, find_record_fields
from hf_ocrpost.text.columns import BAR, find_column_separators

T = TypeVar("T")

_DOMAINS = (
    "com|org|net|edu|gov|int|info|io|eu|uk|us|ca|au|nz|ie|de|at|ch|fr|be|nl|lu|es|pt|it|is|no|dk|se|fi|ee|lv|lt|pl|cz|"
    "sk|hu|ro|gr|ru|ua|tr|il|cn|jp|kr|tw|br|ar|mx|za|co|dev|app|ai"
)
_SUFFIXES = (
    "txt|md|pdf|docx?|odt|rtf|xlsx?|csv|tsv|jsonl?|xml|html?|hocr|png|jpe?g|jp2|tiff?|gif|svg|zip|gz|tar|py|js|css|sh|"
    "ya?ml|toml|ini|cfg|log|exe|mp[34]|wav|epub|djvu|tex|bib"
)
# Repeats are bounded or possessive, since a line may be megabytes of one character.
# Each pattern is matched against a whole token, without the punctuation around it.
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
# What follows the start of a token that may be an identifier.
_TOKEN_END = re.compile(r"[\d@#_/\\:.]\S+")
_OPENING, _CLOSING = "([{<\"'“„«»‘‚*", ")]}>\"'”“»«’‘*.,;:!?"
_MAX_IDENTIFIER_LENGTH, _MAX_FENCED_LENGTH = 2000, 200_000

_FENCE = re.compile(r"^[ \t>]*+(?:(?P<code>`{3,}+(?=[^`]*+$)|~{3,})|(?P<maths>\$\$|\\\[|\\\])\s*$)")
# The text between two delimiters must stay within one paragraph.
_WITHIN = r"(?:[^\n]|\n(?![ \t]*\n)){0,500}?"
_DESTINATION = r"\((?:[^()\n]|\([^()\n]*\)){0,2000}\)"
_VERBATIM = re.compile(
    "|".join(
        (
            r"\A---\n(?=[\w-]+:)(?:.*\n){1,200}?---$",
            r"<!--(?s:.{0,5000}?)-->|<(?P<tag>code|pre|math)\b[^<>]*>(?s:.{0,5000}?)</(?P=tag)>",
            r"^ {0,3}\[(?!\^)[^\]\n]+\]:[ \t]*+\S.*$",
            r"^ {0,3}(?:(?:[-*_][ \t]*){3,}|={3,}[ \t]*)$",
            r"(?<!`)(?P<ticks>`+)(?!`)[^\n]{1,500}?(?<!`)(?P=ticks)(?!`)",
            rf"\$\$(?:{_WITHIN})\$\$|\$(?![\s$])[^$\n]{{1,300}}(?<!\s)\$(?!\d)|\\\({_WITHIN}\\\)|\\\[{_WITHIN}\\\]",
            r"\\begin\{(?P<environment>[\w*]+)\}(?s:.{0,5000}?)\\end\{(?P=environment)\}",
            r"\\(?!N)[a-zA-Z]+(?:\{[^{}\n]*\})+|&(?:[a-zA-Z]{2,8}|#\d{1,7}|#x[\da-fA-F]{1,6});",
            r"\[\^[^\]\s]{1,100}+\]:?|<(?:br|hr|img|/?t[dhr]|/?p|/?li)\b[^<>\n]*>",
        )
    ),
    re.MULTILINE,
)
_LINE_MARKERS = re.compile(
    r"^[ \t]*+(?:(?:>[ \t]?(?=[ \t>]|$)|>(?<=>>)|(?:[-*+]|[1-9]\d{0,2}[.)])[ \t]++(?:\[[ xX]\][ \t]++)?(?=\S))[ \t]*+)+"
    r"(?:#{1,6}[ \t]+)?|^ {0,3}#{1,6}[ \t]+|(?<![ \t])[ \t]++(?:#++|\{#[\w-]+\})$",
    re.MULTILINE,
)
_LINK = re.compile(rf"(!?\[)(?=((?:[^\[\]]|\[[^\[\]\n]*\]){{0,500}})(\](?:{_DESTINATION}|\[[^\[\]\n]*\])))")
_EMPHASIS = re.compile(
    rf"(?=(?P<open>(?<![*\\])\*{{2,3}}|(?<![\w*\\])\*|(?<![\w\\])_{{1,3}}|(?<!~)~~)(?![\s_]|\*$)"
    rf"{_WITHIN}(?<=[^\s\\])(?P<close>(?P=open))(?![*_]))"
)
_TABLE_RULE = re.compile(r"[ \t]*+\|?(?:[ \t]*+:?-++:?[ \t]*+\|)++(?:[ \t]*+:?-++:?[ \t]*+)?")
# These resemble OCR noise and indentation, so they count only in a text with other signs of Markdown.
_ONLY_IN_MARKDOWN = re.compile(
    r"(?<=\n\n)(?:(?: {4}|\t)(?![-*+] |\d+[.)] ).*(?:\n|\Z))+|\\[^\w\s]|\\$|^>+", re.MULTILINE
)
_SIGN_OF_MARKDOWN = re.compile(
    r"^#{1,6} \w|\*\*\w[^*\n]*\*\*|\]\([^\s)]{1,500}+\)|^```|^\|[^-\n]*+-.*\|$", re.MULTILINE
)
# Characters at or just before which each of those patterns can begin. Trying it only there is several times as fast.
_BEFORE_VERBATIM = re.compile(r"[<`$\\&\[\n](?:(?<!\n)|(?=[-*_= \[]))")
_BEFORE_LINE_MARKERS = re.compile(r"\n(?=[ \t]*+[->*+#1-9])")
_BEFORE_MARKDOWN = re.compile(r"[*\]\n](?:(?<!\n)|(?=[#`|]))")
_HEADING_END = re.compile(r"#(?:[\w-]+\})?$", re.MULTILINE)
_BEFORE_EMPHASIS, _BEFORE_LINK = re.compile("[*_~]"), re.compile(r"[!\[]")


class Markup(NamedTuple):
    """A span that is not prose. A delimiter may touch a word without ending it, like the asterisks of `**bold**`."""

    start: int
    end: int
    is_delimiter: bool = False


def find_markup(text: str) -> list[Markup]:
    """The markup spans, in order and without overlaps. `text` must use line feeds as its only line ending."""
    found = list(_find_fenced_blocks(text))
    for find in (
        _find_verbatim,
        _find_record_fields,
        _find_table_syntax,
        _find_line_markers,
        _find_links,
        _find_codes,
        _find_emphasis,
        _find_identifiers,
    ):
        # Mask the markup found so far, so that it cannot open or close other markup.
        found += find(_mask(text, found) if found else text)
    found += (Markup(*span) for span in find_column_separators(text))
    return _merge_spans(found)


def remove_codes(text: str) -> str:
    """The text without its codes, record fields and column separators. A space stands for each that ends a word."""
    found = [*_find_codes(text), *_find_record_fields(text), *(Markup(*span) for span in find_column_separators(text))]
    pieces, position = [], 0
    for start, end, is_delimiter in _merge_spans(found):
        pieces += [text[position:start], "" if is_delimiter else " "]
        position = end
    return "".join([*pieces, text[position:]])


def group_fenced_lines(lines: Iterable[T], get_text: Callable[[T], str]) -> Iterator[list[T]]:
    """Groups lines so that a text can be cut between groups: each fenced block is one, and so is each other line."""
    run: list[T] = []
    fences, size = FenceTracker(), 0
    for line in lines:
        text = get_text(line)
        if not run and not _FENCE.match(text):
            yield [line]
            continue
        fences.read(text)
        run.append(line)
        size += len(text)
        if not fences.is_open or size > _MAX_FENCED_LENGTH:
            yield run
            fences, run, size = FenceTracker(), [], 0
    if run:
        yield run


class FenceTracker:
    """Tracks whether the current line is inside a fenced block of code or maths."""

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


def _mask(text: str, found: list[Markup]) -> str:
    pieces, position = [], 0
    for start, end, is_delimiter in _merge_spans(found):
        pieces += [text[position:start], re.sub("[^\n]", " " if is_delimiter else "\0", text[start:end])]
        position = end
    return "".join([*pieces, text[position:]])


def _merge_spans(found: list[Markup]) -> list[Markup]:
    merged: list[Markup] = []
    for each in sorted(found):
        if merged and each.start <= (last := merged[-1]).end:
            merged[-1] = Markup(last.start, max(last.end, each.end), last.is_delimiter and each.is_delimiter)
        elif each.start < each.end:
            merged.append(each)
    return merged


def _find_all(pattern: re.Pattern[str], text: str, signs: re.Pattern[str]) -> Iterator[re.Match[str]]:
    """As `finditer`, for a pattern that begins only at the start or at `signs`. A line feed marks the next line."""
    end = 0
    for start in dict.fromkeys([0, *(sign.start() + (sign[0] == "\n") for sign in signs.finditer(text))]):
        if start >= end and (found := pattern.match(text, start)):
            end = found.end()
            yield found


def _iter_lines(text: str) -> Iterator[tuple[int, str]]:
    start = 0
    for line in text.split("\n"):
        yield start, line
        start += len(line) + 1


def _find_fenced_blocks(text: str) -> Iterator[Markup]:
    """An unclosed `~~~` is taken for a misread rule, and unclosed backticks for code that the page's end cut off."""
    if not any(mark in text for mark in ("```", "~~~", "$$", "\\[")):
        return
    fences, opened = FenceTracker(), 0
    for start, line in _iter_lines(text):
        was_open = fences.is_open
        fences.read(line)
        if fences.is_open and not was_open:
            opened = start
        elif was_open and not fences.is_open:
            yield Markup(opened, start + len(line))
    if fences.is_open and text[opened:].lstrip().startswith("`"):
        yield Markup(opened, len(text))


def _find_verbatim(text: str) -> Iterator[Markup]:
    yield from (Markup(*found.span()) for found in _find_all(_VERBATIM, text, _BEFORE_VERBATIM))
    if _is_markdown(text) or "\0" in text:
        yield from (Markup(*found.span()) for found in _ONLY_IN_MARKDOWN.finditer(text))


def _find_record_fields(text: str) -> Iterator[Markup]:
    return (Markup(*span) for span in find_record_fields(text))


def _find_codes(text: str) -> Iterator[Markup]:
    return (Markup(*code) for code in find_codes(text))


def _find_table_syntax(text: str) -> Iterator[Markup]:
    if "|" not in text:
        return
    for rows in re.finditer(r"(?:^.*\|.*(?:\n|\Z))+", text, re.MULTILINE):
        lines = [(rows.start() + start, line) for start, line in _iter_lines(rows[0])]
        has_rule = any(_TABLE_RULE.fullmatch(line.rstrip()) for _, line in lines)
        for start, line in lines:
            if _TABLE_RULE.fullmatch(line.rstrip()):
                yield Markup(start, start + len(line))
            elif has_rule or re.fullmatch(r"\s*\|.*\|\s*", line):
                yield from (Markup(start + bar.start(), start + bar.end()) for bar in BAR.finditer(line))


def _find_line_markers(text: str) -> Iterator[Markup]:
    is_markdown = _is_markdown(text)
    markers = (
        _LINE_MARKERS.finditer(text)
        if _HEADING_END.search(text)
        else _find_all(_LINE_MARKERS, text, _BEFORE_LINE_MARKERS)
    )
    # In OCR, a number or a dash with a wide gap after it is more often a column of a table.
    return (Markup(*found.span()) for found in markers if is_markdown or not found[0].endswith("  "))


def _is_markdown(text: str) -> bool:
    return any(_find_all(_SIGN_OF_MARKDOWN, text, _BEFORE_MARKDOWN))


def _find_links(text: str) -> Iterator[Markup]:
    for found in _find_all(_LINK, text, _BEFORE_LINK):
        yield from (Markup(*found.span(1), True), Markup(*found.span(3), True))


def _find_emphasis(text: str) -> Iterator[Markup]:
    for found in _find_all(_EMPHASIS, text, _BEFORE_EMPHASIS):
        yield from (Markup(*found.span("open"), True), Markup(*found.span("close"), True))


def _find_identifiers(text: str) -> Iterator[Markup]:
    text = text.replace("\0", " ")
    for found in _TOKEN_END.finditer(text):
        start = found.start()
        while start and not text[start - 1].isspace():
            start -= 1
        token = text[start : found.end()].lstrip(_OPENING)
        start, core = found.end() - len(token), token.rstrip(_CLOSING)
        if _IDENTIFIER.fullmatch(core[:_MAX_IDENTIFIER_LENGTH]):
            yield Markup(start, start + len(core))
        # A URL may have lost the space before it.
        elif address := re.search(r"(?:https?|ftp)://|www\.|(?<![\d.])10\.\d{4,9}/", core):
            yield Markup(start + address.start(), start + len(core))
