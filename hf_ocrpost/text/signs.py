"""Finds the signs and brackets that carry meaning. OCR makes the same characters of specks, so their place decides."""

import re
from collections.abc import Iterator

import regex

from hf_ocrpost.text.codes import NUMERIC_ESCAPE
from hf_ocrpost.text.hashes import CharacterMap, code_points

_ALONE_BEFORE, _ALONE_AFTER = r"(?<![^\s(\[])", r"(?![^\s)\],;:.])"
# Engines write the others for rules, blots and hyphens.
_SYMBOL = r"[[\p{Sm}\p{Sc}\p{So}§¶%‰#&/′″]--[|¦~¬<>■□▪●♦◆►▲▼\ufffd]]"
_SIGN = regex.compile(
    # This rules out a lone full stop or hyphen at once, and changes no match.
    r"(?V1)(?!(?<!\. {{2,8}})\.(?! {{0,8}}\.)|(?<=\p{{L}})-(?!-))(?:{})".format(
        "|".join(
            (
                r"[@†‡×÷±−≤≥≠≈→←™♪♫\p{No}\u2500-\u257f]",
                rf"{_ALONE_BEFORE}{_SYMBOL}{{1,2}}{_ALONE_AFTER}",
                r"(?<=\w )(?:[<>]=?|!=|->|<-|=>)(?= \w)",
                # An operator between quotation marks, or between two letters that stand alone.
                r"(?<!\w)(?:\"[<>=!^*+|&%/]{1,3}\"|'[<>=!^*+|&%/]{1,3}'|‘[<>=!^*+|&%/]{1,3}’)(?!\w)",
                r"(?<=\b[a-z] )[*^](?= [a-z]\b)",
                # &c., R&D and C++.
                r"(?<!\p{L})&c\b|(?<=\p{Lu})&(?=\p{Lu})|(?<=\p{Ll}{2})&(?=\p{Lu}\p{Ll})|(?<=\p{Lu})(?:\+\+?|#)(?!\w)",
                # and/or, c/o, x=y and a+b.
                r"(?<=\p{L}{2}\.?)/(?=\p{L}{2}|\d)|(?<=\b\p{L})/(?=\p{L}{1,2}\b)|(?<=\b\p{L}{2,3})/(?=\p{L}\b)",
                r"(?<=\b\p{L})[+=<>](?=[a-zA-Z\d](?!\S\w)\b)|(?<=\p{L})[+=](?=\d)|(?<=\p{L})[®©](?!\w)",
                # After a number, and before one.
                rf"(?<=\d)(?:/[-=]|{_SYMBOL}|(?<!\d{{4}})[*'’\"”]{{1,2}}(?!\p{{L}}{{2}}))|(?<=\d )[-–*~<>](?= )",
                rf"(?<![\w|])(?:{_SYMBOL}{{1,2}}|[*'’<>~])(?=\d)|(?<!\S)[-–*~<>](?= \d)",
                # Leaders, an ellipsis, a typed dash and a bullet.
                r"\.(?: ?\.){2,}+|(?<=\. {2,8})\.(?!\S)|\.(?= {2,8}\.(?!\S))|…+|_{4,}+",
                r"(?<=\p{L}{2}[,.;:!?]?)--(?=[\p{L}?!])|(?<=(?m:^) {0,8})[•◦‣](?= +\p{Lu})",
                # A footnote's mark after punctuation, a raised letter, and a list's label.
                r"(?<=\p{Ll}{2}[.,;:!?][\"'”’]?)\*{1,3}(?!\S)|(?<=\b\p{Lu})\^c\p{L}*|(?<=\b\p{L})\^[a-z]{1,2}\b(?!\^)",
                r"(?<=(?<!\S)(?:\p{Ll}|\d\d?))\)(?= )",
            )
        )
    )
)
# Trying it only at these characters is several times as fast.
_may_begin_a_sign = CharacterMap(lambda each: not (each.isalpha() or each.isspace() or each in ",;:?0123456789"))
_WORD_WITH_AN_ESCAPE = regex.compile(rf"(?<!\p{{L}})\p{{L}}*+(?:(?:{NUMERIC_ESCAPE}|&\w{{2,8}};)\p{{L}}*+)+")
_VIRGULE = regex.compile(r"/(?<=\p{L}\p{M}?/)(?!\S)")
_STAR_OF_A_NOTE = regex.compile(r"(?m)^[ \t]*+\K\*{1,3}(?=\)? ?\p{Lu}\p{L}*+[.,]? \w)")
_STAR_OF_A_REFERENCE = regex.compile(r"\*(?<=\p{L}{2} ?\*)\*{0,2}\)?(?![^\s.,;:])")
# Proofreaders star both halves of a word whose hyphen may belong to it.
_STARRED_HALF = regex.compile(r"(?m)(?<!\p{L})\p{L}++-\*(?:\p{Ll}+|$)|^\*\p{Ll}+")
# In a text that has commas, a slash in place of one is misread, unless there is one for every so many.
_COMMAS_PER_VIRGULE = 4

_OPENING_OF = {")": "(", "]": "[", "}": "{", "⟩": "⟨", "〉": "〈", "⟧": "⟦", ">": "<"}
_BRACKET = re.compile(f"[{re.escape(''.join([*_OPENING_OF, *_OPENING_OF.values()]))}]")
# How far apart two brackets may be anywhere, and if they stand at the outer edges of words.
_NEAR, _FAR = 30, 2000
# Specks are read as < and >, so over a distance they must enclose whole words of one line.
_PLACEHOLDER = regex.compile(r"(?<![^\s\"'(])<\p{L}{2,}+ [\p{L}\d ,.'’-]{1,80}(?<! )>(?![^\s\"'),.;:])")
_MISREAD_LETTER = regex.compile(r"(?<=\p{L}).\p{Ll}|[)\]}][\p{Ll}>]")
# What is this short, such as `[?]`, `[sic]` or `(s)`, is no word to be corrected.
_SHORT_NOTE = regex.compile(r"\((?:[a-z]{1,3}|[?!*]+)\)|[^(]\S{1,4}")
_BEFORE_SIC = regex.compile(r"(?<!\S)\S{1,40}+ ?(?=[\[(]sic\b)|(?<!\p{L})\p{L}++(?=[\[(]sic\b)")


def find_signs(text: str) -> Iterator[tuple[int, int]]:
    """The spans whose spacing matters too. They are in no order, and may overlap."""
    end = 0
    for start in _may_begin_a_sign(code_points(text)).nonzero()[0].tolist():
        if start >= end and (sign := _SIGN.match(text, start)):
            end = sign.end()
            yield start, end
    patterns = [_WORD_WITH_AN_ESCAPE] * ("\\" in text or "&" in text) + [_BEFORE_SIC] * ("sic" in text)
    patterns += [_STARRED_HALF] * ("-*" in text)
    if "*" in text and _STAR_OF_A_NOTE.search(text):
        patterns += [_STAR_OF_A_NOTE, _STAR_OF_A_REFERENCE]
    if "/" in text and len(_VIRGULE.findall(text)) * _COMMAS_PER_VIRGULE >= text.count(","):
        patterns.append(_VIRGULE)
    yield from (found.span() for pattern in patterns for found in pattern.finditer(text))
    for first, last in _find_pairs(text):
        if _SHORT_NOTE.fullmatch(text, first, last + 1):
            yield first, last + 1
        elif text[first] != "(":
            yield from ((first, first + 1), (last, last + 1))


def find_brackets(text: str) -> Iterator[tuple[int, int]]:
    """The brackets that pair, in one line or over several."""
    return ((place, place + 1) for pair in _find_pairs(text) for place in pair)


def _find_pairs(text: str) -> Iterator[tuple[int, int]]:
    opened: dict[str, list[int]] = {bracket: [] for bracket in _OPENING_OF.values()}
    for found in _BRACKET.finditer(text):
        place = found.start()
        if found[0] in opened:
            opened[found[0]].append(place)
            continue
        waiting = opened[_OPENING_OF[found[0]]]
        if waiting and _can_pair(text, waiting[-1], place):
            yield waiting.pop(), place


def _can_pair(text: str, first: int, last: int) -> bool:
    if text[first] == "<":
        is_short = last - first <= _NEAR and text[first + 1 : last].replace(" ", "").isalpha()
        return is_short or bool(_PLACEHOLDER.match(text, first))
    is_within_a_word = _MISREAD_LETTER.match(text, first) or _MISREAD_LETTER.match(text, last)
    is_lopsided = text[first + 1] == " " and text[last - 1] != " "
    return last - first <= (_NEAR if is_within_a_word or is_lopsided else _FAR)
