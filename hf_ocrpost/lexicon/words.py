"""Where the words of a text are, and the one form in which a lexicon keeps them."""

import unicodedata
from collections import Counter

import regex

HYPHENS = "-\u2010\u2011\u00ad¬⸗"
# In Persian and in the scripts of India, the zero-width non-joiner and joiner are part of a word's spelling.
_LETTERS = r"\p{L}(?:[\u200c\u200d]*[\p{L}\p{M}])*+"
_CORE = regex.compile(r"[\p{L}\p{N}](?:.*[\p{L}\p{M}\p{N}])?", regex.DOTALL)
_WORD = regex.compile(rf"(?<![\p{{L}}\p{{M}}\p{{N}}]){_LETTERS}(?:['’:-]{_LETTERS})*+(?!\p{{N}})")
_BROKEN = regex.compile(rf"(?<=[\p{{L}}\p{{M}}])[{HYPHENS}][ \t]*\n[ \t]*(?=\p{{Ll}})")


def parted(token: str) -> tuple[str, str, str]:
    """The marks before a word, the word, and the marks after it."""
    core = _CORE.search(token)
    return (token[: core.start()], core[0], token[core.end() :]) if core else (token, "", "")


def folded(word: str) -> str:
    # Not casefold, which would make ſ an s and ß two.
    return unicodedata.normalize("NFC", word.lower()).replace("’", "'")


def has_letters(token: str) -> bool:
    return any(map(str.isalpha, token))


def is_divided(line: str) -> bool:
    """Whether the last word of a stripped line goes on in the next."""
    return line[-2:-1].isalpha() and line[-1] in HYPHENS


def unbroken(text: str) -> str:
    """With the words that a line end divides made whole."""
    return _BROKEN.sub("", text)


def words_in(text: str) -> list[str]:
    return _WORD.findall(folded(text))


def counted_words(text: str) -> Counter[str]:
    return Counter(words_in(unbroken(text)))
