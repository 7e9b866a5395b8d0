"""Encoder-decoders to train from scratch, and their tokenizers, which encode unknown characters as bytes.

The models are standard mBART, so they also load without this package.
"""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import MBartConfig, MBartForConditionalGeneration, PreTrainedTokenizerFast

from hf_ocrpost.models.generative.seq2seq.copying import init_copying_weights

PAD, END, UNKNOWN = _SPECIAL_TOKENS = ["<pad>", "</s>", "<unk>"]
_BYTES = [f"<0x{byte:02X}>" for byte in range(256)]
# Each punctuation mark is split off, so no text can match a special token, a byte token or WordPiece's `##`.
_WORD = Regex(r" ?[\p{L}\p{M}]{1,20}| ?\S|\s")

VOCABULARY_SIZE = 3000
MAX_TOKENS = 512
HEADS = 4


@dataclass(frozen=True)
class Preset:
    """The tokenizer, model size and training defaults of one method."""

    train_tokenizer: Callable[[Sequence[str], int], PreTrainedTokenizerFast]
    width: int = 512
    feed_forward: int = 2048
    encoder_layers: int = 5
    decoder_layers: int = 5
    dropout: float = 0.1
    learning_rate: float = 1e-3
    batch_size: int = 64
    uses_muon: bool = True

    def build_model(self, tokenizer: PreTrainedTokenizerFast) -> MBartForConditionalGeneration:
        config = MBartConfig(
            vocab_size=len(tokenizer),
            d_model=self.width,
            encoder_layers=self.encoder_layers,
            decoder_layers=self.decoder_layers,
            encoder_ffn_dim=self.feed_forward,
            decoder_ffn_dim=self.feed_forward,
            encoder_attention_heads=HEADS,
            decoder_attention_heads=HEADS,
            dropout=self.dropout,
            activation_function="relu",
            init_std=0.34 / self.width**0.5,
            max_position_embeddings=MAX_TOKENS,
            pad_token_id=tokenizer.pad_token_id,
            eos_token_id=tokenizer.eos_token_id,
            decoder_start_token_id=tokenizer.eos_token_id,
            bos_token_id=None,
            forced_eos_token_id=None,
        )
        model = MBartForConditionalGeneration(config)
        init_copying_weights(model)
        return model


def train_character_tokenizer(texts: Sequence[str], size: int) -> PreTrainedTokenizerFast:
    counts: Counter[str] = Counter()
    for text in texts:
        counts.update(text)
    characters = [character for character, _ in counts.most_common(size - len(_SPECIAL_TOKENS) - len(_BYTES))]
    vocabulary = {token: index for index, token in enumerate(_SPECIAL_TOKENS + characters + _BYTES)}
    tokenizer = Tokenizer(models.BPE(vocabulary, [], unk_token=UNKNOWN, byte_fallback=True))
    tokenizer.decoder = decoders.Sequence([decoders.ByteFallback(), decoders.Fuse()])
    return _wrap_tokenizer(tokenizer)


def train_sentencepiece_tokenizer(texts: Sequence[str], size: int) -> PreTrainedTokenizerFast:
    """Trains SentencePiece's unigram model. Spaces are kept as spaces."""
    tokenizer = Tokenizer(models.Unigram())
    tokenizer.pre_tokenizer = pre_tokenizers.Split(_WORD, "isolated")
    pieces = max(size - len(_SPECIAL_TOKENS) - len(_BYTES), len(set().union(*texts)) + 1)
    tokenizer.train_from_iterator(texts, trainers.UnigramTrainer(vocab_size=pieces, show_progress=False))
    learned = [(piece, score) for piece, score in json.loads(tokenizer.to_str())["model"]["vocab"]]
    vocabulary = [(token, 0.0) for token in _SPECIAL_TOKENS] + learned + [(byte, -100.0) for byte in _BYTES]
    tokenizer.model = models.Unigram(vocabulary, unk_id=_SPECIAL_TOKENS.index(UNKNOWN), byte_fallback=True)
    tokenizer.decoder = decoders.Sequence([decoders.ByteFallback(), decoders.Fuse()])
    return _wrap_tokenizer(tokenizer)


def train_wordpiece_tokenizer(texts: Sequence[str], size: int) -> PreTrainedTokenizerFast:
    """Trains WordPiece on bytes, because WordPiece has no fallback for unseen characters."""
    tokenizer = Tokenizer(models.WordPiece(unk_token=UNKNOWN))
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(
        [pre_tokenizers.Split(_WORD, "isolated"), pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)]
    )
    tokenizer.train_from_iterator(texts, trainers.WordPieceTrainer(vocab_size=size, show_progress=False))
    learned = tokenizer.get_vocab()
    all_bytes = [prefix + byte for prefix in ("", "##") for byte in sorted(pre_tokenizers.ByteLevel.alphabet())]
    pieces = list(dict.fromkeys(_SPECIAL_TOKENS + all_bytes + sorted(learned, key=learned.__getitem__)))[:size]
    tokenizer.model = models.WordPiece({piece: index for index, piece in enumerate(pieces)}, unk_token=UNKNOWN)
    tokenizer.decoder = decoders.Sequence([decoders.Replace(Regex("^##"), ""), decoders.ByteLevel()])
    return _wrap_tokenizer(tokenizer)


def _wrap_tokenizer(tokenizer: Tokenizer) -> PreTrainedTokenizerFast:
    tokenizer.post_processor = processors.TemplateProcessing(
        single=f"$A {END}", special_tokens=[(END, _SPECIAL_TOKENS.index(END))]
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


PRESETS = {
    "char": Preset(
        train_character_tokenizer, 128, 384, 3, 2, dropout=0, learning_rate=2e-3, batch_size=32, uses_muon=False
    ),
    # Models 1 and 2 of Jasonarson et al. (2023).
    "wordpiece": Preset(train_wordpiece_tokenizer),
    "sentencepiece": Preset(train_sentencepiece_tokenizer),
}
