"""Encoder-decoders to train from scratch. They are stock mBART, so they load without this package too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from transformers import MBartConfig, MBartForConditionalGeneration, PreTrainedTokenizerFast

from hf_ocrpost.models.seq2seq.copying import start_as_copier
from hf_ocrpost.models.seq2seq.vocabularies import character_tokenizer, sentencepiece_tokenizer, wordpiece_tokenizer

VOCABULARY_SIZE = 3000
MAX_TOKENS = 512
HEADS = 4


@dataclass(frozen=True)
class Preset:
    train_tokenizer: Callable[[Sequence[str], int], PreTrainedTokenizerFast]
    width: int = 512
    feed_forward: int = 2048
    encoder_layers: int = 5
    decoder_layers: int = 5
    dropout: float = 0.1
    learning_rate: float = 1e-3
    batch_size: int = 64
    uses_muon: bool = True

    def model_for(self, tokenizer: PreTrainedTokenizerFast) -> MBartForConditionalGeneration:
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
        start_as_copier(model)
        return model


PRESETS = {
    "char": Preset(character_tokenizer, 128, 384, 3, 2, dropout=0, learning_rate=2e-3, batch_size=32, uses_muon=False),
    # Models 1 and 2 of Jasonarson et al. (2023).
    "wordpiece": Preset(wordpiece_tokenizer),
    "sentencepiece": Preset(sentencepiece_tokenizer),
}
