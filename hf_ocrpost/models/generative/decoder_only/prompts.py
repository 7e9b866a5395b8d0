"""A decoder-only model's prompt for a line, and the correction in its answer, for training and decoding.

An answer may also have a preamble, quotes, code fences or repetitions.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import regex
from rapidfuzz.distance import Levenshtein
from transformers import PreTrainedTokenizerBase

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.config_checks import PROMPT_FIELD
from hf_ocrpost.models.generative.decoder_only.chat import find_answer_prefix, render_turn
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.edits import MAX_PAIR_DISTANCE, are_far_apart

_CHAT_PROMPT = (
    "Correct the OCR errors in this line of text. Keep its language, spelling and punctuation, and do not complete it. "
    "Reply with the corrected line only.\n\n{text}"
)
# A model with no chat template follows examples, and not instructions.
_PLAIN_PROMPT = (
    "Lines of OCR text, each followed by its correction.\n\n"
    "OCR: tbe rnorning was flne, and we set out\nCorrect: the morning was fine, and we set out\n\n"
    "OCR: at the house of Mr. Gray, on the 4th of\nCorrect: at the house of Mr. Gray, on the 4th of\n\n"
    "OCR: Nothing rnore w as heard ofthe sh1p.\nCorrect: Nothing more was heard of the ship.\n\n"
    "OCR: {text}\nCorrect:"
)
# Fine-tuning makes instructions needless, and every step would have to read them.
_SHORT_CHAT_PROMPT, _SHORT_PLAIN_PROMPT = "Correct the OCR errors.\n\n{text}", "OCR: {text}\nCorrect:"

_PIECE = regex.compile(r"[\p{L}\p{M}\p{N}]+|\S")
_LINE = regex.compile(r".+")
_WRAPPING = "\"'`*“”„«»"
Span = tuple[int, int]


def default_prompt(tokenizer: PreTrainedTokenizerBase, *, for_training: bool) -> str:
    if tokenizer.chat_template:
        return _SHORT_CHAT_PROMPT if for_training else _CHAT_PROMPT
    return _SHORT_PLAIN_PROMPT if for_training else _PLAIN_PROMPT


class PromptFormat:
    """A prompt inside the tokenizer's chat template, if it has one. `settings` are the model's.

    `request` is all that the model reads before it answers, and `end` is the token that closes an answer.
    """

    def __init__(self, tokenizer: PreTrainedTokenizerBase, prompt: str, settings: Settings | None = None) -> None:
        self._tokenizer, self.is_chat = tokenizer, bool(tokenizer.chat_template)
        # A model that was trained here answers at the place where it learned to.
        self.answer_prefix = (
            settings.answer_prefix if settings and settings.prompt else find_answer_prefix(tokenizer, prompt)
        )
        special = {token.content for token in tokenizer.added_tokens_decoder.values() if token.special}
        special |= set(tokenizer.all_special_tokens)
        # Surrogates stand for undecodable bytes, and no tokenizer accepts them.
        self._unreadable = re.compile("|".join([*map(re.escape, special), "[\ud800-\udfff]"]))
        if self.is_chat:
            request, gap, closing = render_turn(tokenizer, prompt, self.answer_prefix)
        else:
            request, gap, closing = prompt, "" if prompt[-1].isspace() else " ", ""
        # A space belongs to the token of the word after it.
        self.request = request.rstrip(" ")
        self._gap = request[len(self.request) :] + gap
        self._anchor = self.request.rpartition(PROMPT_FIELD)[2]
        ends = [token for token in self._encode([closing])[0] if tokenizer.convert_ids_to_tokens(token) in special]
        self.end: int = ends[0] if ends else tokenizer.eos_token_id
        if self.end is None:
            raise InputError(f"the tokenizer of {tokenizer.name_or_path} has no end token; set its eos_token")
        starts_with_bos = not self.is_chat and tokenizer("a")["input_ids"][0] == tokenizer.bos_token_id
        self._start = [tokenizer.bos_token_id] if starts_with_bos else []

    def can_read(self, line: str) -> bool:
        """Text that spells a special token could end the user's turn, so the model never gets it."""
        return not self._unreadable.search(line)

    def encode_prompts(self, lines: Sequence[str]) -> list[list[int]]:
        return [self._start + row for row in self._encode([self.request.replace(PROMPT_FIELD, x) for x in lines])]

    def encode_answers(self, texts: Sequence[str]) -> list[list[int]]:
        """Returns the tokens that each text has after a prompt, and then `end`."""
        anchor, *rows = self._encode([self._anchor, *(self._anchor + self._gap + text for text in texts)])
        return [
            [*(row[len(anchor) :] if row[: len(anchor)] == anchor else self._encode([self._gap + text])[0]), self.end]
            for text, row in zip(texts, rows, strict=True)
        ]

    def _encode(self, texts: list[str]) -> list[list[int]]:
        options = {"add_special_tokens": False, "split_special_tokens": False, "verbose": False}
        return self._tokenizer(texts, **options)["input_ids"] if texts else []


def find_correction(line: str, answer: str, *, is_complete: bool) -> Span | None:
    """Returns the span of `answer` that is nearest to `line`, or None if no part of it resembles the line.

    The span is within one line of the answer, and cuts no word. If the answer was cut off, the span must end before it.
    """
    slack = 2 + MAX_PAIR_DISTANCE * len(line)
    spans = [(start, end) for start, end in _list_spans(answer) if abs(end - start - len(line)) <= slack]
    if not spans:
        return None
    start, end = min(spans, key=lambda span: _rank(line, answer[slice(*span)]))
    is_cut = not is_complete and end == len(answer.rstrip())
    return None if is_cut or are_far_apart(line, answer[start:end]) else (start, end)


def _list_spans(answer: str) -> Iterator[Span]:
    for row in _LINE.finditer(answer):
        pieces = [piece.span() for piece in _PIECE.finditer(answer, *row.span())]
        yield from ((first[0], last[1]) for first, last in combinations_with_replacement(pieces, 2))


def _rank(line: str, text: str) -> tuple[int, int, int]:
    """In a tie, a quote or an asterisk at an edge is more likely the answer's wrapping than a correction."""
    return (
        Levenshtein.distance(line, text),
        (text[0] in _WRAPPING) + (text[-1] in _WRAPPING),
        abs(len(text) - len(line)),
    )
