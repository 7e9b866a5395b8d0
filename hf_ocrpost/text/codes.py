"""Finds what programs and editors put among the words: tags, escapes, time codes, and the fields of a record."""

import re
from collections.abc import Iterator

import regex

# Without this list, `\times` would be read as a tab and a word.
_TEX_LIKE_ESCAPES = (
    "times|theta|tau|to|top|tan|tanh|tilde|text[a-z]{0,2}|tab|neq?|nu|nabla|not|newline|newpage|noindent|right|"
    "rightarrow|rho|rm|rtf|hat|hbar|hfill|hline"
)
_ATTRIBUTES = r"""(?:\s+[\w:-]+=(?:"[^"<>]*"|'[^'<>]*'|[\w#%.-]+)|\s+(?:checked|selected|disabled|hidden|open))*"""
NUMERIC_ESCAPE = r"\\(?:[0-3][0-7]{2}|[x'][\da-fA-F]{2}|u[\da-fA-F]{4}|U[\da-fA-F]{8})"
# Each alternative begins with a literal character, which lets the search skip to it.
_BETWEEN_WORDS = (
    # The tokens of vision models, with their boxes and labels.
    r"<\|(?P<token>\w+)\|>(?:[a-z_]{1,30}|[\d\s,.()\[\]]{1,500})<\|/(?P=token)\|>",
    r"<[|｜][^<>\s]{1,60}[|｜]>",
    r"\[\[[\d\s,.\[\]]{1,500}\]\]",
    # XML's declarations, and TEI's breaks.
    r"<\?[a-z][^<>]{0,500}\?>|<!(?:DOCTYPE|ENTITY)[^<>]{0,500}>|<!\[CDATA\[|\]\]>",
    rf"<(?:[lpc]b|/?(?:l|note|cell|item|head)){_ATTRIBUTES}\s*/?>",
    # Subtitles' and lyrics' times and voices.
    r"<(?:v|lang)[ .][^<>\n]{1,60}>|<\d[\d:]{3,8}\.\d{2,3}>|\[\d\d:\d\d[\d:.]{0,7}\]|\{\d+\}",
    # Templates and placeholders.
    r"\{\{[^{}\n]{1,200}\}\}|\{%[^{}\n]{1,200}%\}|\$\{\w+\}|\{[a-z_]{2,30}\}|%\(\w+\)[sdf]|%(?<!\S%)[sd]\b",
    r"\{[^{}\n]{1,200}\}@[\w.-]+\w",
    # The links and the code in Perl's manuals.
    *(rf"{letter}<(?<!\w..)[\w$@%/][^<>\n]{{1,60}}>" for letter in "CLF"),
    # Proofreaders' notes, and OCRmyPDF's.
    r"\[\*\*[^\[\]\n*]{0,200}\](?![(\[])|\[OCR skipped on page[^\[\]\n]{0,30}\]",
    # Escapes, and the commands of TeX and RTF. In OCR, `\v` is a misread w.
    rf"\\(?:{_TEX_LIKE_ESCAPES})\d*\b|{NUMERIC_ESCAPE}|\\[nrtNh\"\\]",
    r"\\(?<!\w\\)(?![vV]|f[BIRP])[a-zA-Z]{2,30}\d*",
    r"\^\{[^{}\n]{1,30}\}|_\{[^{}\n]{1,30}\}",
)
_AROUND_WORDS = (
    rf"</?[a-zA-Z][\w:.-]*{_ATTRIBUTES}\s*/?>",
    # The styles of subtitles, BBCode, troff and terminals.
    r"\{\\[^{}\n]{1,500}\}|\{[a-zA-Z]:[^{}\s]{1,40}\}",
    r"\[/?(?:[bius]|url|quote|code|color|size|font|center|img)(?:=[^\[\]\n]{1,200})?\]",
    r"\\f[BIRP]|\x1b\[[\d;]{0,20}[a-zA-Z]",
)
_SEPARATOR, _CODE = re.compile("|".join(_BETWEEN_WORDS)), re.compile("|".join(_BETWEEN_WORDS + _AROUND_WORDS))
# The letters that an editor supplies, as in `rec[eive]d`, are read as part of their word.
_SUPPLIED_LETTERS = re.compile(r"\[(?:(?<=[^\W\d_]\[)[^\W\d_]{1,20}\]|[^\W\d_]{1,20}\](?=[^\W\d_]))")

_TIME = r"(?:\d+:)?\d\d:\d\d[.,]\d{2,3}"
_RECORD = re.compile(
    "^(?:{})".format(
        "|".join(
            (
                # SubRip, WebVTT and SubViewer.
                rf"(?:\d+\n)?{_TIME}(?: *--> *|,){_TIME}.*|WEBVTT\b.*",
                # SubStation Alpha: its sections of settings, and the fields before the text.
                r"\[(?:Script Info|V4\+? Styles\+?|Events|Fonts|Graphics|Aegisub [\w ]+)\]$(?:\n(?!Dialogue:).+)*",
                r"(?:Dialogue|Comment): ?(?:Marked=)?\d+,(?:[^,\n]*,){8}",
                # The scripts of djvused.
                r"[ \t]*+\((?:page|column|region|para|line|word|char)(?: -?\d+){4}"
                r'(?:\s+"(?P<text>(?:[^"\\\n]|\\.)*+)")?\)*',
                r'select(?:;| ["\d]).*|(?:set|remove)-(?:txt|ant|meta)$|(?:(?<=\)\)\n)|(?<=\)\)\n\n))\.$',
                # Page separators, ruled lines, and the marks around proofreaders' blocks.
                r"-----File: .*|[-=]{3,}+ ?(?i:page) ?\d+ ?[-=]{3,}$|[ \t]*+\+[-=+]{3,}+[ \t]*$|(?:/[*#]|[*#]/)$",
            )
        )
    ),
    re.MULTILINE,
)

_LONGEST_NAME = 60
_NAME = re.compile(r"[A-Za-z_][A-Za-z\d_.]{3,}")
# OCR has stray underscores, and `__word__` may be bold, so one such sign alone is too little.
_SIGNS_OF_A_NAME_IN_CODE = regex.compile(
    r"\((?:(?<=(?:[a-z][_.][a-z]+|__)\()|(?<=\w\()\))|_(?:(?<=[.*\"']_)_\w+__|(?<=[a-z]{2}_)[a-z]{2,}_[a-z]{2})"
)


def find_names_in_code(text: str) -> Iterator[tuple[int, int]]:
    """The identifiers of a program, such as `sys.exc_info` before a bracket, or `__init__` after a full stop."""
    for sign in _SIGNS_OF_A_NAME_IN_CODE.finditer(text):
        near = _NAME.finditer(text, max(sign.start() - _LONGEST_NAME, 0), sign.end() + _LONGEST_NAME)
        yield from (name.span() for name in near if name.start() < sign.end() and sign.start() <= name.end())


def find_record_fields(text: str) -> Iterator[tuple[int, int]]:
    """All but the text of subtitles and of similar files."""
    for found in _RECORD.finditer(text):
        if found["text"]:
            yield from ((found.start(), found.start("text")), (found.end("text"), found.end()))
        else:
            yield found.span()


def find_codes(text: str) -> Iterator[tuple[int, int, bool]]:
    """Each span, and whether it may stand within a word, as a change of style may."""
    for found in _CODE.finditer(text):
        yield *found.span(), not _SEPARATOR.fullmatch(text, *found.span())
    for found in _SUPPLIED_LETTERS.finditer(text):
        yield from ((place, place + 1, True) for place in (found.start(), found.end() - 1))
