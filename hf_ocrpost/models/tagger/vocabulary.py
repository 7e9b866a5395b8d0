"""The words of the training text as a trie, and the tokens that the word language model reads.

A frequent word has a token of its own. A rare or unknown word has the token of its last two letters, which says much
about its place in a sentence. Each mark has a token, and all numbers share one. Case is ignored.
"""

import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hf_ocrpost.compiling import count_bits, kernel, subroutine
from hf_ocrpost.models.tagger.alphabet import GAP, LINE_END, SPACE, Alphabet
from hf_ocrpost.models.tagger.language_model import NgramTrie, to_running_text

WORD_ORDER = 3
MAX_WORD_LENGTH = 32
# Saved n-grams depend on these numbers, and on `_ending_token`.
_FIRST_ENDING, _FIRST_WORD, TOKEN_COUNT = 256, 1280, 2**15 - 1
# The other tokens are left for the new words of fine-tuning, which must not change the tokens of the old ones.
_TOKENS_AT_FIRST = 29_000
_MIN_COUNT_FOR_TOKEN = 3
_CODES_PER_LOG = 12
_CHUNK_SIZE = 1 << 20
MAX_LOOKAHEAD, LOOKAHEAD_UNIT = 15, 0.25
_EXTRA_LETTER_COST, _EXTRA_WORD_COST = 4.0, 14.0

# The columns that `read_tokens` fills. NODE is the word's node in the trie, or one of the two values below.
TOKEN, NODE, HASH, START, END, LENGTH = range(6)
TOKEN_COLUMNS = 6
UNKNOWN_WORD, NOT_A_WORD = -1, -2
# The columns of `WordTrie.children`. LETTERS has a bit for the `letter_group` of each child.
FIRST_CHILD, LETTERS = range(2)
_SHARED_GROUP = 30
LETTER_GROUPS = _SHARED_GROUP + 1


class WordNgrams(NgramTrie):
    """N-grams of tokens."""

    __slots__ = ()


class Vocabulary(NamedTuple):
    """A trie as it is saved, sorted as `NgramTrie` is.

    `counts` is 0 where no word ends, and otherwise a code for the word's log count. `tokens` has one for each word.
    """

    symbols: np.ndarray
    child_counts: np.ndarray
    counts: np.ndarray
    tokens: np.ndarray

    def extended_with(self, counts: Mapping[str, float], max_words: int) -> "Vocabulary":
        """Returns a copy with the result of `count_words` added. No word's token changes."""
        prefixes = [""]
        parents = np.repeat(np.arange(len(self.symbols)), self.child_counts)
        for parent, symbol in zip(parents.tolist(), self.symbols[1:].tolist(), strict=True):
            prefixes.append(prefixes[parent] + chr(symbol))
        nodes = np.flatnonzero(self.counts)
        tokens = dict(zip([prefixes[node] for node in nodes], self.tokens.tolist(), strict=True))
        totals = Counter(dict(zip(tokens, np.exp(_decode(self.counts[nodes])).tolist(), strict=True)))
        totals.update(counts)
        kept = dict(totals.most_common(max(max_words, len(tokens))))
        free = iter(range(max([_FIRST_WORD - 1, *tokens.values()]) + 1, TOKEN_COUNT if tokens else _TOKENS_AT_FIRST))
        for word, count in kept.items():
            if word not in tokens:
                own = next(free, None) if count >= _MIN_COUNT_FOR_TOKEN else None
                tokens[word] = own or _ending_token(ord(word[-2]) if word[1:] else 0, ord(word[-1]))
        return _build_trie(kept, tokens)


EMPTY_VOCABULARY = Vocabulary(
    np.zeros(1, np.uint8), np.zeros(1, np.uint8), np.zeros(1, np.uint8), np.zeros(0, np.int16)
)


class WordTrie(NamedTuple):
    """A vocabulary for searching. The first seven arrays have an entry for each node, and the rest for each symbol.

    Costs are negative log probabilities. `costs` is that of the word which ends at a node, and `token_costs` that of
    the word given its token. `lookahead[node, n]`, in `LOOKAHEAD_UNIT`s, is that of the best word that could use up n
    more letters. Without the length, short common words would fill the beam and never fit.
    """

    symbols: np.ndarray
    children: np.ndarray
    tokens: np.ndarray
    log_counts: np.ndarray
    costs: np.ndarray
    lookahead: np.ndarray
    token_costs: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_letter: np.ndarray
    is_hyphen: np.ndarray
    digits_as_zero: np.ndarray
    zero: int


def link_vocabulary(vocabulary: Vocabulary, alphabet: Alphabet) -> WordTrie:
    is_word, log_counts = vocabulary.counts > 0, _decode(vocabulary.counts)
    tokens = np.zeros(len(is_word), np.int16)
    tokens[is_word] = vocabulary.tokens
    totals = np.bincount(vocabulary.tokens, np.exp(log_counts[is_word]), TOKEN_COUNT).astype(np.float32)
    costs = np.where(is_word, np.log1p(totals.sum()) - log_counts, np.float32(np.inf))
    symbols, children = vocabulary.symbols.astype(np.int16), np.zeros((len(costs) + 1, 2), np.int32)
    children[:, FIRST_CHILD] = np.cumsum(np.append(1, vocabulary.child_counts), dtype=np.int32)
    lookahead = np.empty((len(costs), MAX_LOOKAHEAD + 1), np.uint8)
    _summarize_children(symbols, costs, children, lookahead)
    return WordTrie(
        symbols,
        children,
        tokens,
        log_counts,
        costs,
        lookahead,
        np.log(totals.clip(1))[tokens] - log_counts,
        _map_case(alphabet, is_upper=False),
        _map_case(alphabet, is_upper=True),
        _find_letters(alphabet),
        alphabet.is_hyphen,
        alphabet.digits_as_zero,
        int(alphabet.encode("0")[0]),
    )


def count_words(text: str, alphabet: Alphabet) -> Counter[str]:
    """Counts the words in lower case, each as a string whose code points are symbol ids."""
    letters = np.where(_find_letters(alphabet), _map_case(alphabet, is_upper=False), 0)
    ids = letters.astype(np.uint16)[to_running_text(alphabet.encode(text + "\n"), alphabet)]
    counts = Counter(ids.astype("<u2").tobytes().decode("utf-16-le").split("\0"))
    return Counter({word: count for word, count in counts.items() if 0 < len(word) <= MAX_WORD_LENGTH})


def tokenize(trie: WordTrie, ids: np.ndarray) -> np.ndarray:
    """Returns the tokens of a text of any length."""
    rows, parts = np.empty((min(len(ids), _CHUNK_SIZE), TOKEN_COLUMNS), np.int64), []
    for start in range(0, len(ids), _CHUNK_SIZE):
        count = read_tokens(trie, ids, start, min(start + _CHUNK_SIZE, len(ids)), rows)
        parts.append(rows[:count, TOKEN].astype(np.int32))
    return np.concatenate(parts)


@kernel()
def read_tokens(trie: WordTrie, ids: np.ndarray, start: int, end: int, rows: np.ndarray) -> int:
    """Fills a row for each token of `ids[start:end]`, and returns their number. A divided word is one token."""
    count, position = 0, start
    while position < end:
        first, symbol = position, ids[position]
        token, node, word_hash, length = min(trie.digits_as_zero[symbol], _FIRST_ENDING - 1), NOT_A_WORD, 0, 0
        if trie.is_letter[symbol]:
            node = last = before_last = 0
            while position < end:
                symbol = ids[position]
                if trie.is_hyphen[symbol] and position + 1 < end and ids[position + 1] == LINE_END:
                    position += 2
                    continue
                if not trie.is_letter[symbol]:
                    break
                before_last, last = last, trie.lower[symbol]
                node = find_child(trie.symbols, trie.children, node, last) if node >= 0 else node
                word_hash, length, position = extend_hash(word_hash, last), length + 1, position + 1
            if node < 0 or trie.costs[node] == np.inf:
                token, node = _ending_token(before_last, last), UNKNOWN_WORD
            else:
                token = trie.tokens[node]
        else:
            position += 1
            is_run = symbol == GAP or token == trie.zero
            while is_run and position < end and trie.digits_as_zero[ids[position]] == token:
                position += 1
            if symbol in (SPACE, LINE_END):
                continue
        rows[count, TOKEN], rows[count, NODE], rows[count, HASH] = token, node, word_hash
        rows[count, START], rows[count, END], rows[count, LENGTH] = first, position, length
        count += 1
    return count


@subroutine(inline=True)
def letter_group(letter: int) -> int:
    """For sets of letters. The alphabet starts with the frequent ones, and all the others share a group."""
    return min(letter, _SHARED_GROUP)


@subroutine(inline=True)
def find_child(symbols: np.ndarray, children: np.ndarray, node: int, symbol: int) -> int:
    """Returns -1 if there is none."""
    letters, bit = children[node, LETTERS], 1 << letter_group(symbol)
    if not letters & bit:
        return -1
    child = children[node, FIRST_CHILD] + count_bits(letters & (bit - 1))
    if symbol < _SHARED_GROUP:
        return child
    while child < children[node + 1, FIRST_CHILD] - 1 and symbols[child] < symbol:
        child += 1
    return child if symbols[child] == symbol else -1


@subroutine(inline=True)
def extend_hash(state: int, symbol: int) -> int:
    return (state * 1_000_003 + symbol) ^ (state >> 31)


@subroutine(inline=True)
def _ending_token(before_last: int, last: int) -> int:
    return _FIRST_ENDING + (before_last * 97 + last) % (_FIRST_WORD - _FIRST_ENDING)


@kernel()
def _summarize_children(symbols: np.ndarray, costs: np.ndarray, children: np.ndarray, table: np.ndarray) -> None:
    """Fills the LETTERS of `children`, and the lookahead `table`."""
    for node in range(len(costs) - 1, -1, -1):
        first, end = children[node, FIRST_CHILD], children[node + 1, FIRST_CHILD]
        for child in range(first, end):
            children[node, LETTERS] |= 1 << letter_group(symbols[child])
        for left in range(MAX_LOOKAHEAD + 1):
            own = (costs[node] if node else 0.0) + min(left * _EXTRA_LETTER_COST, _EXTRA_WORD_COST if node else np.inf)
            lowest = int(min(own / LOOKAHEAD_UNIT, 255))
            for child in range(first, end):
                below = table[child, left - 1] if left else table[child, 0] + int(_EXTRA_LETTER_COST / LOOKAHEAD_UNIT)
                lowest = min(lowest, below)
            table[node, left] = lowest


def _build_trie(counts: Mapping[str, float], tokens: Mapping[str, int]) -> Vocabulary:
    prefixes = sorted(sorted({"", *(word[:end] for word in counts for end in range(1, len(word) + 1))}), key=len)
    children = Counter(prefix[:-1] for prefix in prefixes[1:])
    symbols = np.array([0, *(ord(prefix[-1]) for prefix in prefixes[1:])])
    totals = np.array([counts.get(prefix, 0) for prefix in prefixes], float)
    dtype = np.uint8 if symbols.max() < 256 else np.int16
    return Vocabulary(
        symbols.astype(dtype),
        np.array([children[prefix] for prefix in prefixes], dtype),
        np.where(totals > 0, 1 + (_CODES_PER_LOG * np.log(totals.clip(1))).round().clip(max=254), 0).astype(np.uint8),
        np.array([tokens[prefix] for prefix in prefixes if prefix in counts], np.int16),
    )


def _decode(codes: np.ndarray) -> np.ndarray:
    return (codes.astype(np.float32) - 1).clip(0) / _CODES_PER_LOG


def _find_letters(alphabet: Alphabet) -> np.ndarray:
    return np.array([unicodedata.category(symbol)[0] in "LM" for symbol in alphabet.symbols])


def _map_case(alphabet: Alphabet, *, is_upper: bool) -> np.ndarray:
    ids = {symbol: index for index, symbol in enumerate(alphabet.symbols)}
    return np.array([ids.get(each.upper() if is_upper else each.lower(), ids[each]) for each in ids], np.int32)
