"""The correctors that rewrite one word at a time, and their beam search.

They are the context model of Duong et al. (2020) and NATAS (Hämäläinen and Hengchen 2019).
"""

from collections.abc import Mapping
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from transformers import MBartConfig, MBartForConditionalGeneration

from hf_ocrpost.models.base import CheckedConfig, PackedModel
from hf_ocrpost.models.words.letters import END, FIRST_LETTER, LONGEST_WORD, PAD, WINDOWS, Letters

_REACH = 8


SPELLINGS = ("keep", "modernise")


class Attention(nn.Module):
    """The global attention of Luong et al. (2015).

    A `guided` one adds a learned score for the distance from the position being written. That starts out favouring
    the same position, so the network copies within a hundred steps and not thousands.
    """

    def __init__(self, width: int, *, guided: bool) -> None:
        super().__init__()
        self.query = nn.Linear(width, width, bias=False)
        self.nearness = nn.Parameter(-1.5 * torch.arange(-_REACH, _REACH + 1).abs()) if guided else None

    def forward(self, state: Tensor, memory: Tensor, is_padding: Tensor, position: int) -> Tensor:
        scores = (memory * self.query(state)[:, None]).sum(dim=2)
        if self.nearness is not None:
            distances = torch.arange(memory.shape[1], device=memory.device) - position
            scores = scores + self.nearness[distances.clamp(-_REACH, _REACH) + _REACH]
        weights = scores.masked_fill(is_padding, -torch.inf).softmax(dim=1)
        return (weights[:, :, None] * memory).sum(dim=1)


class ContextNetwork(nn.Module):
    def __init__(self, letters: int, *, width: int, feed_forward: int, layers: int, heads: int, dropout: float) -> None:
        super().__init__()
        each_side = {"layers": layers, "ffn_dim": feed_forward, "attention_heads": heads}
        shape = MBartConfig(
            vocab_size=letters,
            d_model=width,
            dropout=dropout,
            activation_function="relu",
            init_std=0.34 / width**0.5,
            max_position_embeddings=max(WINDOWS) * (LONGEST_WORD + 2),
            pad_token_id=PAD,
            eos_token_id=END,
            bos_token_id=None,
            forced_eos_token_id=None,
            **{f"{side}_{name}": value for side in ("encoder", "decoder") for name, value in each_side.items()},
        )
        self.transformer = MBartForConditionalGeneration(shape)

    def forward(self, input_ids: Tensor, previous: Tensor) -> Tensor:
        return self.transformer(input_ids, input_ids != PAD, decoder_input_ids=previous, use_cache=False).logits

    def decoding(self, input_ids: Tensor) -> "_ContextDecoding":
        return _ContextDecoding(self.transformer, input_ids)


class _ContextDecoding:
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
    def __init__(self, letters: int, *, embedding: int, width: int, layers: int, dropout: float, guided: bool) -> None:
        super().__init__()
        self.read = nn.Embedding(letters, embedding)
        self.written = nn.Embedding(letters, embedding)
        between = dropout if layers > 1 else 0
        self.encoder = nn.LSTM(embedding, width // 2, layers, batch_first=True, dropout=between, bidirectional=True)
        self.decoder = nn.ModuleList(nn.LSTMCell(width + (0 if i else embedding), width) for i in range(layers))
        self.attention = Attention(width, guided=guided)
        self.attended = nn.Linear(2 * width, width, bias=False)
        self.dropout = nn.Dropout(dropout)
        self.output = nn.Linear(width, letters)

    def forward(self, input_ids: Tensor, previous: Tensor) -> Tensor:
        decoding = self.decoding(input_ids)
        return torch.stack([decoding.step(letters) for letters in previous.T], dim=1)

    def decoding(self, input_ids: Tensor) -> "_NatasDecoding":
        return _NatasDecoding(self, input_ids)


class _NatasDecoding:
    def __init__(self, model: NatasNetwork, input_ids: Tensor) -> None:
        self._model, self._is_padding, self._position = model, input_ids == PAD, 0
        lengths = (~self._is_padding).sum(dim=1).cpu()
        packed = pack_padded_sequence(model.read(input_ids), lengths, batch_first=True, enforce_sorted=False)
        memory, last = model.encoder(packed)
        self._memory = pad_packed_sequence(memory, batch_first=True, total_length=input_ids.shape[1])[0]
        self._states = list(zip(*(torch.cat([each[0::2], each[1::2]], dim=2) for each in last), strict=True))
        self._fed = torch.zeros_like(self._memory[:, 0])

    def step(self, letters: Tensor) -> Tensor:
        model = self._model
        below = torch.cat([model.written(letters), self._fed], dim=1)
        for depth, cell in enumerate(model.decoder):
            self._states[depth] = cell(model.dropout(below) if depth else below, self._states[depth])
            below = self._states[depth][0]
        context = model.attention(below, self._memory, self._is_padding, self._position)
        self._fed = model.dropout(model.attended(torch.cat([context, below], dim=1)).tanh())
        self._position += 1
        return model.output(self._fed)

    def select(self, rows: Tensor) -> None:
        self._memory, self._is_padding, self._fed = self._memory[rows], self._is_padding[rows], self._fed[rows]
        self._states = [(hidden[rows], cell[rows]) for hidden, cell in self._states]


class Decoding(Protocol):
    """Rows of output that are being written."""

    def step(self, letters: Tensor) -> Tensor:
        """The logits of each row's next letter, given its last."""
        ...

    def select(self, rows: Tensor) -> None:
        """Go on with these rows, which may repeat."""
        ...


def beam_search(decoding: Decoding, limits: Tensor, floors: Tensor, beams: int) -> list[tuple[list[int], float] | None]:
    """For each row, the best ids found and their log probability, or None if nothing beats that row's floor.

    A row may have `limits` letters. Probabilities only fall, so a beam that is below its row's best is dropped.
    """
    best: list[tuple[list[int], float] | None] = [None] * len(floors)
    floors = floors.clone()
    owners = torch.arange(len(floors), device=floors.device)
    scores, written = torch.zeros_like(floors), torch.full_like(owners, END)[:, None]
    ranks = torch.zeros_like(owners)
    while len(owners):
        totals = scores[:, None] + decoding.step(written[:, -1]).float().log_softmax(dim=1)
        for beam in torch.nonzero(totals[:, END] > floors[owners]).flatten().tolist():
            owner, total = int(owners[beam]), float(totals[beam, END])
            if total > floors[owner]:
                best[owner], floors[owner] = ([*written[beam, 1:].tolist(), END], total), total
        totals[:, :FIRST_LETTER] = -torch.inf
        totals[limits[owners] < written.shape[1]] = -torch.inf

        table = totals.new_full((len(floors), beams, totals.shape[1]), -torch.inf)
        table[owners, ranks] = totals
        places = owners.new_zeros(len(floors), beams)
        places[owners, ranks] = torch.arange(len(owners), device=owners.device)
        top, choices = table.flatten(1).topk(beams, dim=1)
        owners, ranks = torch.nonzero(top > floors[:, None], as_tuple=True)
        scores, chosen = top[owners, ranks], choices[owners, ranks]
        parents = places[owners, chosen // totals.shape[1]]
        written = torch.cat([written[parents], chosen[:, None] % totals.shape[1]], dim=1)
        decoding.select(parents)
    return best


_NETWORKS = {"context": ContextNetwork, "natas": NatasNetwork}


class WordsConfig(CheckedConfig):
    """`shape` has the keywords of the network."""

    model_type = "ocrpost-words"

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
        # transformers gathers these from a model's children, and the mBART is a grandchild.
        self.all_tied_weights_keys = self.get_expanded_tied_weights_keys(all_submodels=True)

    def log_probabilities(self, input_ids: Tensor, words: Tensor) -> Tensor:
        """Of writing each row of `words`, up to and with its end."""
        logits = self.network(input_ids, pad(words[:, :-1], (1, 0), value=END)).float()
        losses = cross_entropy(logits.flatten(0, 1), words.flatten(), ignore_index=PAD, reduction="none")
        return -losses.view_as(words).sum(dim=1)

    def forward(self, input_ids: Tensor, labels: Tensor) -> dict[str, Tensor]:
        return {"loss": -self.log_probabilities(input_ids, labels).sum() / (labels != PAD).sum()}
