"""The text in an answer as a chat model gives it: after its reasoning, in JSON, beside the original, in Markdown."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from hf_ocrpost.predictions.running_text import read_running_text
from hf_ocrpost.text.lines import normalized_lines

# A terminal's colour codes, and control characters that are not white space.
_CONTROL = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0e-\x1b\x7f\ud800-\udfff]")
_THINKING = "(?:seed:)?(?:think|thinking|thought|reasoning|analysis|scratchpad)"
# Tags, and the marks of Magistral, Kimi, gpt-oss (with and without its special tokens) and Ollama.
_REASONING_MARK = re.compile(
    rf"(?P<opens><{_THINKING}>|\[THINK\]|◁think▷|<\|channel\|>analysis|^Thinking\.\.\.$(?=\n))"
    rf"|</{_THINKING}>|\[/THINK\]|◁/think▷|<\|channel\|>final<\|message\|>|assistantfinal|^\.\.\.done thinking\.$",
    re.MULTILINE | re.IGNORECASE,
)
_REASONING_FIELD = re.compile(r'"(?:reasoning|reasoning_content|thinking)": ?"[^"]')
_SPECIAL_TOKEN = re.compile(r"<[|｜]\S{1,30}?[|｜]>|</s>|<end_of_turn>|\[end of text\]")

_JSON_START = re.compile(r'(?:^|(?<=:))[ \t]*+(?=\{\s*"|\[\s*["{])|\A\s*(?="[^\n]*\\[nu"])', re.MULTILINE)
# What an answer that was cut short may lack.
_JSON_ENDINGS = ("", '"', '"}', '"]', '"]}', '"}]', '"}]}')
_MAX_BROKEN_VALUES, _MAX_DEPTH = 3, 10
_CORRECTED = r"(?:corrected|correction|fixed|revised|cleaned|output|after|corrigée?|korrigierte?r?|korrektur)"
_ORIGINAL = r"(?:original|originaltext|uncorrected|ocr|input|source|raw|before)"
_ASIDE_KEY = re.compile(
    rf"^{_ORIGINAL}(?!.*{_CORRECTED})|reason|think|thought|expla|note|comment|change|edit|error|corrections|prompt|^role$"
)
_ANSWER_KEYS = (re.compile(_CORRECTED), re.compile("answer|result|response|choices|message|content|text|lines"))

_LABEL = (
    r"(?:(?:the|ocr|texte) )?(?:{})(?: (?:ocr|text|version|line|passage|sentence|input|output)){{0,2}}(?: \d+)?"
    r"(?: \([^()\n]{{1,30}}\))?[*_]*+(?: ?:[*_]*+|[ \t]*+$)"
)
_SECTION = re.compile(
    rf"^[ \t#>*_\d.-]{{0,12}}+(?:(?P<original>{_LABEL.format(_ORIGINAL)})|{_LABEL.format(_CORRECTED)})",
    re.MULTILINE | re.IGNORECASE,
)
_TABLE = re.compile(
    rf"^\|((?:[^|\n]*+\|)+?)[ *]*+{_CORRECTED}.*\n\|[-:| ]+\n((?:\|.*\n?)+)", re.MULTILINE | re.IGNORECASE
)

_FENCE_OR_RULE = re.compile(r"(?:```|~~~)\S*|[-*_]{3,}")
_LINE_MARKERS = re.compile(r"^ *(?:(?:>|#{1,6}|[-*+]|[1-9]\d{0,2}[.)]) (?! ))+")
_STRUCK_OUT = re.compile(r"~~(?=\w)[^~]{1,100}(?<=\S)~~ ?")
_EMPHASIS = re.compile(r"(\*\*|(?<![\w*\\])[*_`])(?=[^\s*_])(.{1,500}?)(?<=[^\s\\])\1(?:(?<=\*\*)|(?!\w))")
_ESCAPE = re.compile(r"\\(?=[*_#.\[\]()!$-])")


def read_answer(answer: str) -> str:
    """Returns the corrected text in a model's answer for one passage, as one line with its divided words joined.

    It is empty if the model never got past its reasoning. Any preamble or afterword is left for the alignment to drop.
    """
    text = _clean(answer)
    # A server's whole response has the reasoning inside its JSON, and a model's own JSON comes after the reasoning.
    text = _unwrap_json(_drop_reasoning(_unwrap_json(text, is_whole=True)), is_whole=False)
    text = _drop_originals(_TABLE.sub(_take_corrected_column, _SPECIAL_TOKEN.sub("", text)))
    # The OCR that it is aligned with has lost its markup too.
    lines = (_LINE_MARKERS.sub("", line) for line in text.split("\n") if not _FENCE_OR_RULE.fullmatch(line.strip()))
    text = _STRUCK_OUT.sub("", read_running_text("\n".join(lines)))
    # Emphasis may be nested once.
    return _ESCAPE.sub("", _EMPHASIS.sub(r"\2", _EMPHASIS.sub(r"\2", text)))


def is_only_reasoning(answer: str) -> bool:
    return bool(_REASONING_MARK.search(_clean(answer)) or _REASONING_FIELD.search(answer)) and not read_answer(answer)


def _clean(text: str) -> str:
    return "\n".join(normalized_lines(_CONTROL.sub("", text)))


def _drop_reasoning(text: str) -> str:
    """A chat template may have opened the reasoning in the prompt, so that the answer only closes it."""
    kept, start, is_open = [], 0, False
    for index, mark in enumerate(_REASONING_MARK.finditer(text)):
        if not is_open and (mark["opens"] or index):
            kept.append(text[start : mark.start()])
        start, is_open = mark.end(), bool(mark["opens"])
    return "\n".join(kept if is_open else [*kept, text[start:]])


def _unwrap_json(text: str, *, is_whole: bool) -> str:
    """Puts its text in place of each JSON value, if they are most of the answer."""
    if is_whole and not text.lstrip().startswith(("{", "[{")):
        return text
    pieces, done, length, broken = [], 0, 0, 0
    for found in _JSON_START.finditer(text):
        if found.start() < done:
            continue
        if (decoded := _decode(text, found.end())) is None:
            if (broken := broken + 1) > _MAX_BROKEN_VALUES:
                break
            continue
        pieces += [text[done : found.end()], _clean("\n".join(_list_texts(decoded[0])))]
        done, length = decoded[1], length + decoded[1] - found.end()
    return "\n".join([*pieces, text[done:]]) if 2 * length > len(text) else text


def _decode(text: str, start: int) -> tuple[Any, int] | None:
    # Models often leave the line ends in a string unescaped.
    decoder = json.JSONDecoder(strict=False)
    for ending in _JSON_ENDINGS:
        with suppress(ValueError, RecursionError):
            return decoder.raw_decode(text.rstrip("\\") + ending if ending else text, start)
    return None


def _list_texts(value: Any, depth: int = 0) -> Iterator[str]:
    """Of an object, only the fields whose names are likeliest to be the answer's."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict) and depth < _MAX_DEPTH:
        # A server sends null as the content if the model never got past its reasoning.
        keys = [key for key in value if isinstance(value[key], str | list | dict) or key == "content"]
        keys = [key for key in keys if not _ASIDE_KEY.search(key.lower())] or keys[-1:]
        named = ([key for key in keys if pattern.search(key.lower())] for pattern in _ANSWER_KEYS)
        yield from _list_texts([value[key] for key in next(filter(None, named), keys)], depth)
    elif isinstance(value, list) and depth < _MAX_DEPTH:
        for each in value:
            yield from _list_texts(each, depth + 1)


def _take_corrected_column(table: re.Match[str]) -> str:
    column = table[1].count("|") + 1
    return "".join("".join(row.split("|")[column : column + 1]) + "\n" for row in table[2].splitlines())


def _drop_originals(text: str) -> str:
    """Drops each section that is headed as the original, if a corrected one follows it."""
    pieces, done, original = [], 0, None
    for label in _SECTION.finditer(text):
        if label["original"]:
            original = original or label
        elif original:
            pieces.append(text[done : original.start()])
            done, original = label.end(), None
    return "".join([*pieces, text[done:]])
