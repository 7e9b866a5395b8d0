"""Tokenizers trained on the user's text. Each gives any text back unchanged, by falling back on bytes."""

import json
from collections import Counter
from collections.abc import Sequence

from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import PreTrainedTokenizerFast

PAD, END, UNKNOWN = _CONTROL = ["<pad>", "</s>", "<unk>"]
_BYTES = [f"<0x{byte:02X}>" for byte in range(256)]
# Marks stand alone, so no text can spell a control token, a byte token, or WordPiece's `##`.
_WORD = Regex(r" ?[\p{L}\p{M}]{1,20}| ?\S|\s")


def character_tokenizer(texts: Sequence[str], size: int) -> PreTrainedTokenizerFast:
    counts: Counter[str] = Counter()
    for text in texts:
        counts.update(text)
    characters = [character for character, _ in counts.most_common(size - len(_CONTROL) - len(_BYTES))]
    vocabulary = {token: index for index, token in enumerate(_CONTROL + characters + _BYTES)}
    tokenizer = Tokenizer(models.BPE(vocabulary, [], unk_token=UNKNOWN, byte_fallback=True))
    tokenizer.decoder = decoders.Sequence([decoders.ByteFallback(), decoders.Fuse()])
    return _finished(tokenizer)


def sentencepiece_tokenizer(texts: Sequence[str], size: int) -> PreTrainedTokenizerFast:
    """SentencePiece's unigram model, with spaces kept as spaces."""
    tokenizer = Tokenizer(models.Unigram())
    tokenizer.pre_tokenizer = pre_tokenizers.Split(_WORD, "isolated")
    pieces = max(size - len(_CONTROL) - len(_BYTES), len(set().union(*texts)) + 1)
    tokenizer.train_from_iterator(texts, trainers.UnigramTrainer(vocab_size=pieces, show_progress=False))
    learned = [(piece, score) for piece, score in json.loads(tokenizer.to_str())["model"]["vocab"]]
    vocabulary = [(token, 0.0) for token in _CONTROL] + learned + [(byte, -100.0) for byte in _BYTES]
    tokenizer.model = models.Unigram(vocabulary, unk_id=_CONTROL.index(UNKNOWN), byte_fallback=True)
    tokenizer.decoder = decoders.Sequence([decoders.ByteFallback(), decoders.Fuse()])
    return _finished(tokenizer)


def wordpiece_tokenizer(texts: Sequence[str], size: int) -> PreTrainedTokenizerFast:
    """WordPiece over bytes, since it has no fallback for characters that it never saw."""
    tokenizer = Tokenizer(models.WordPiece(unk_token=UNKNOWN))
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(
        [pre_tokenizers.Split(_WORD, "isolated"), pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)]
    )
    tokenizer.train_from_iterator(texts, trainers.WordPieceTrainer(vocab_size=size, show_progress=False))
    learned = tokenizer.get_vocab()
    all_bytes = [mark + byte for mark in ("", "##") for byte in sorted(pre_tokenizers.ByteLevel.alphabet())]
    pieces = list(dict.fromkeys(_CONTROL + all_bytes + sorted(learned, key=learned.__getitem__)))[:size]
    tokenizer.model = models.WordPiece({piece: index for index, piece in enumerate(pieces)}, unk_token=UNKNOWN)
    tokenizer.decoder = decoders.Sequence([decoders.Replace(Regex("^##"), ""), decoders.ByteLevel()])
    return _finished(tokenizer)


def _finished(tokenizer: Tokenizer) -> PreTrainedTokenizerFast:
    tokenizer.post_processor = processors.TemplateProcessing(
        single=f"$A {END}", special_tokens=[(END, _CONTROL.index(END))]
    )
    return PreTrainedTokenizerFast(
        tokenizer_object=tokenizer,
        pad_token=PAD,
        eos_token=END,
        unk_token=UNKNOWN,
        split_special_tokens=True,
        clean_up_tokenization_spaces=False,
        model_input_names=["input_ids", "attention_mask"],
    )
