"""NATAS (Hämäläinen and Hengchen 2019): a character BiLSTM with global attention and input feeding."""

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

from hf_ocrpost.models.words.attention import Attention
from hf_ocrpost.models.words.letters import PAD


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

    def decoding(self, input_ids: Tensor) -> "_Decoding":
        return _Decoding(self, input_ids)


class _Decoding:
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
