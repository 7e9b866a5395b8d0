"""Models that correct one word at a time, and their beam search.

They are the context model of Duong et al. (2020) and NATAS (Hämäläinen and Hengchen 2019).
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from transformers import MBartConfig, MBartForConditionalGeneration

from hf_ocrpost.models import config_checks as checks
from hf_ocrpost.models.base import PACKED_CHECKS, CheckedConfig, PackedModel
from hf_ocrpost.models.config_checks import WINDOW_SIZES
from hf_ocrpost.models.generative.tokens import pad_rows
from hf_ocrpost.text.words import lowercase

# END is also the decoder's start token. NEXT_WORD and OTHER_SIDE are <sep> and <ctx> in Duong et al. (2020).
PAD, END, UNKNOWN, NEXT_WORD, OTHER_SIDE = range(5)
FIRST_LETTER = 5
# A longer word is not corrected, and is truncated to this length when it is context.
MAX_WORD_LENGTH = 40
_MAX_LETTERS = 1000

_MAX_DISTANCE = 8
SPELLINGS = ("keep", "modernise")


class WordWindow(NamedTuple):
    """A word with its neighbours on each side."""

    word: str
    left: tuple[str, ...] = ()
    right: tuple[str, ...] = ()

    @classmethod
    def at(cls, words: Sequence[str], index: int, size: int) -> "WordWindow":
        radius = size // 2
        left, right = words[max(index - radius, 0) : index], words[index + 1 : index + 1 + radius]
        return cls(words[index], tuple(left), tuple(right))

    @property
    def lengths(self) -> tuple[int, int]:
        """A sort key that groups windows so that both their inputs and their outputs need little padding."""
        return len(self.word) // 3, len(self.word) + sum(map(len, self.left + self.right))


def collect_letters(texts: Iterable[str]) -> str:
    counts: Counter[str] = Counter()
    for text in texts:
        counts.update(text)
    return "".join(sorted({lowercase(each) for each, _ in counts.most_common(_MAX_LETTERS) if not each.isspace()}))


class Letters:
    """The character vocabulary of a word-level model."""

    def __init__(self, characters: str) -> None:
        self._characters = characters
        self._ids = {character: index for index, character in enumerate(characters, FIRST_LETTER)}

    def __len__(self) -> int:
        return FIRST_LETTER + len(self._characters)

    def can_spell(self, word: str) -> bool:
        return len(word) <= MAX_WORD_LENGTH and self._ids.keys() >= set(word)

    def words(self, words: Iterable[str]) -> Tensor:
        return self.windows(map(WordWindow, words))

    def windows(self, windows: Iterable[WordWindow]) -> Tensor:
        """Encodes windows. The word comes first, so its letters have the same positions in the input and output."""
        rows = []
        for word, left, right in windows:
            context = [*self._encode_joined(left), OTHER_SIDE, *self._encode_joined(right)] if left or right else []
            rows.append([*self._encode_joined([word]), END, *context])
        return pad_rows(rows, PAD)

    def decode(self, row: Sequence[int]) -> str | None:
        """Returns the word, or None if it is empty or has no end token."""
        length = row.index(END) if END in row else 0
        return "".join(self._characters[index - FIRST_LETTER] for index in row[:length]) or None

    def _encode_joined(self, words: Iterable[str]) -> list[int]:
        rows = ([NEXT_WORD, *(self._ids.get(letter, UNKNOWN) for letter in word[:MAX_WORD_LENGTH])] for word in words)
        return [index for row in rows for index in row][1:]


class WordsConfig(CheckedConfig):
    """`shape` holds the keyword arguments of the network's constructor."""

    model_type = "ocrpost-words"
    value_checks: ClassVar = {
        **PACKED_CHECKS,
        "network": checks.one_of("context", "natas"),
        "shape": checks.mapping(
            checks.ValueCheck("a size", lambda v: isinstance(v, bool) or checks.number(0, 16_384).accepts(v))
        ),
        "characters": checks.TEXT,
        "window_words": checks.one_of(*WINDOW_SIZES),
        "post_filter": checks.FLAG,
        "spelling": checks.one_of(*SPELLINGS),
        "beams": checks.integer(1, 100),
    }

    def __init__(
        self,
        network: str = "context",
        shape: Mapping[str, Any] | None = None,
        characters: str = "",
        window_words: int = 1,
        post_filter: bool = False,
        spelling: str = "keep",
        beams: int = 3,
        **options: Any,
    ) -> None:
        self.network = network
        self.shape = dict(shape or {})
        self.characters = characters
        self.window_words = window_words
        self.post_filter = post_filter
        self.spelling = spelling
        self.beams = beams
        super().__init__(**options)


class WordsModel(PackedModel):
    config_class = WordsConfig
    accepts_loss_kwargs = False

    def __init__(self, config: WordsConfig) -> None:
        super().__init__(config)
        self.letters = Letters(config.characters)
        self.network = _NETWORKS[config.network](len(self.letters), **config.shape)
        self.post_init()
        # transformers collects tied weights only from direct children, and the mBART is one level deeper.
        self.all_tied_weights_keys = self.get_expanded_tied_weights_keys(all_submodels=True)

    def log_probabilities(self, input_ids: Tensor, words: Tensor) -> Tensor:
        """Returns the log probability of each row of `words`, including its end token."""
        logits = self.network(input_ids, pad(words[:, :-1], (1, 0), value=END)).float()
        losses = cross_entropy(logits.flatten(0, 1), words.flatten(), ignore_index=PAD, reduction="none")
        return -losses.view_as(words).sum(dim=1)

    def forward(self, input_ids: Tensor, labels: Tensor) -> dict[str, Tensor]:
        return {"loss": -self.log_probabilities(input_ids, labels).sum() / (labels != PAD).sum()}


class DecoderState(Protocol):
    """The decoder's state for a batch of partial outputs."""

    def step(self, letters: Tensor) -> Tensor:
        """Returns the logits of each row's next letter, given its last letter."""
        ...

    def select(self, rows: Tensor) -> None:
        """Keeps only these rows, which may repeat."""
        ...


def beam_search(
    state: DecoderState, limits: Tensor, min_scores: Tensor, beams: int
) -> list[tuple[list[int], float] | None]:
    """Returns each row's best ids and their log probability, or None if no output scores above the row's minimum.

    `limits` gives the maximum number of letters for each row. A hypothesis can only lose probability as it grows, so it
    is dropped once it is below its row's best finished output.
    """
    best: list[tuple[list[int], float] | None] = [None] * len(min_scores)
    min_scores = min_scores.clone()
    rows = torch.arange(len(min_scores), device=min_scores.device)
    scores, outputs = torch.zeros_like(min_scores), torch.full_like(rows, END)[:, None]
    ranks = torch.zeros_like(rows)
    while len(rows):
        totals = scores[:, None] + state.step(outputs[:, -1]).float().log_softmax(dim=1)
        for beam in torch.nonzero(totals[:, END] > min_scores[rows]).flatten().tolist():
            row, total = int(rows[beam]), float(totals[beam, END])
            if total > min_scores[row]:
                best[row], min_scores[row] = ([*outputs[beam, 1:].tolist(), END], total), total
        totals[:, :FIRST_LETTER] = -torch.inf
        totals[limits[rows] < outputs.shape[1]] = -torch.inf

        table = totals.new_full((len(min_scores), beams, totals.shape[1]), -torch.inf)
        table[rows, ranks] = totals
        beam_indices = rows.new_zeros(len(min_scores), beams)
        beam_indices[rows, ranks] = torch.arange(len(rows), device=rows.device)
        top, choices = table.flatten(1).topk(beams, dim=1)
        rows, ranks = torch.nonzero(top > min_scores[:, None], as_tuple=True)
        scores, chosen = top[rows, ranks], choices[rows, ranks]
        parents = beam_indices[rows, chosen // totals.shape[1]]
        outputs = torch.cat([outputs[parents], chosen[:, None] % totals.shape[1]], dim=1)
        state.select(parents)
    return best


class ContextNetwork(nn.Module):
    """The Transformer of Duong et al. (2020)."""

    def __init__(self, letters: int, *, width: int, feed_forward: int, layers: int, heads: int, dropout: float) -> None:
        super().__init__()
        sizes = {"layers": layers, "ffn_dim": feed_forward, "attention_heads": heads}
        config = MBartConfig(
            vocab_size=letters,
            d_model=width,
            dropout=dropout,
            activation_function="relu",
            init_std=0.34 / width**0.5,
            max_position_embeddings=max(WINDOW_SIZES) * (MAX_WORD_LENGTH + 2),
            pad_token_id=PAD,
            eos_token_id=END,
            bos_token_id=None,
            forced_eos_token_id=None,
            **{f"{side}_{name}": value for side in ("encoder", "decoder") for name, value in sizes.items()},
        )
        self.transformer = MBartForConditionalGeneration(config)

    def forward(self, input_ids: Tensor, previous: Tensor) -> Tensor:
        return self.transformer(input_ids, input_ids != PAD, decoder_input_ids=previous, use_cache=False).logits

    def start_decoding(self, input_ids: Tensor) -> "_ContextDecoderState":
        return _ContextDecoderState(self.transformer, input_ids)


class _ContextDecoderState:
    def __init__(self, network: MBartForConditionalGeneration, input_ids: Tensor) -> None:
        self._network, self._is_text = network, input_ids != PAD
        self._memory = network.get_encoder()(input_ids, self._is_text).last_hidden_state
        self._cache: Any = None

    def step(self, letters: Tensor) -> Tensor:
        output = self._network(
            encoder_outputs=(self._memory,),
            attention_mask=self._is_text,
            decoder_input_ids=letters[:, None],
            cache=self._cache,
            use_cache=True,
        )
        self._cache = output.cache
        return output.logits[:, 0]

    def select(self, rows: Tensor) -> None:
        self._memory, self._is_text = self._memory[rows], self._is_text[rows]
        if self._cache is not None:
            self._cache.reorder_cache(rows)


class NatasNetwork(nn.Module):
    """The LSTM encoder-decoder of NATAS, with attention and input feeding."""

    def __init__(self, letters: int, *, embedding: int, width: int, layers: int, dropout: float, guided: bool) -> None:
        super().__init__()
        self.read = nn.Embedding(letters, embedding)
        self.written = nn.Embedding(letters, embedding)
        layer_dropout = dropout if layers > 1 else 0
        self.encoder = nn.LSTM(
            embedding, width // 2, layers, batch_first=True, dropout=layer_dropout, bidirectional=True
        )
        self.decoder = nn.ModuleList(nn.LSTMCell(width + (0 if i else embedding), width) for i in range(layers))
        self.attention = LuongAttention(width, guided=guided)
        self.attended = nn.Linear(2 * width, width, bias=False)
        self.dropout = nn.Dropout(dropout)
        self.output = nn.Linear(width, letters)

    def forward(self, input_ids: Tensor, previous: Tensor) -> Tensor:
        state = self.start_decoding(input_ids)
        return torch.stack([state.step(letters) for letters in previous.T], dim=1)

    def start_decoding(self, input_ids: Tensor) -> "_NatasDecoderState":
        return _NatasDecoderState(self, input_ids)


class _NatasDecoderState:
    def __init__(self, model: NatasNetwork, input_ids: Tensor) -> None:
        self._model, self._is_padding, self._position = model, input_ids == PAD, 0
        lengths = (~self._is_padding).sum(dim=1).cpu()
        packed = pack_padded_sequence(model.read(input_ids), lengths, batch_first=True, enforce_sorted=False)
        # With CUDA, autocast would run it in fp16 even in a bf16 run, which has no loss scaling.
        with torch.autocast(input_ids.device.type, enabled=False):
            memory, last = model.encoder(packed)
        self._memory = pad_packed_sequence(memory, batch_first=True, total_length=input_ids.shape[1])[0]
        self._states = list(zip(*(torch.cat([each[0::2], each[1::2]], dim=2) for each in last), strict=True))
        self._input_feed = torch.zeros_like(self._memory[:, 0])

    def step(self, letters: Tensor) -> Tensor:
        model = self._model
        layer_input = torch.cat([model.written(letters), self._input_feed], dim=1)
        for depth, cell in enumerate(model.decoder):
            self._states[depth] = cell(model.dropout(layer_input) if depth else layer_input, self._states[depth])
            layer_input = self._states[depth][0]
        context = model.attention(layer_input, self._memory, self._is_padding, self._position)
        self._input_feed = model.dropout(model.attended(torch.cat([context, layer_input], dim=1)).tanh())
        self._position += 1
        return model.output(self._input_feed)

    def select(self, rows: Tensor) -> None:
        self._memory, self._is_padding, self._input_feed = (
            self._memory[rows],
            self._is_padding[rows],
            self._input_feed[rows],
        )
        self._states = [(hidden[rows], cell[rows]) for hidden, cell in self._states]


class LuongAttention(nn.Module):
    """The global attention of Luong et al. (2015).

    With `guided`, it adds a learned bias for the distance from the output position. The bias initially favours the same
    position, so the network learns to copy in about a hundred steps instead of thousands.
    """

    def __init__(self, width: int, *, guided: bool) -> None:
        super().__init__()
        self.query = nn.Linear(width, width, bias=False)
        self.nearness = nn.Parameter(-1.5 * torch.arange(-_MAX_DISTANCE, _MAX_DISTANCE + 1).abs()) if guided else None

    def forward(self, state: Tensor, memory: Tensor, is_padding: Tensor, position: int) -> Tensor:
        scores = (memory * self.query(state)[:, None]).sum(dim=2)
        if self.nearness is not None:
            distances = torch.arange(memory.shape[1], device=memory.device) - position
            scores = scores + self.nearness[distances.clamp(-_MAX_DISTANCE, _MAX_DISTANCE) + _MAX_DISTANCE]
        weights = scores.masked_fill(is_padding, -torch.inf).softmax(dim=1)
        return (weights[:, :, None] * memory).sum(dim=1)


_NETWORKS = {"context": ContextNetwork, "natas": NatasNetwork}
