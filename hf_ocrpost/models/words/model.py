"""The correctors that rewrite one word at a time: NATAS and the context model."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.nn.functional import cross_entropy, pad

from hf_ocrpost.models.checked_config import CheckedConfig
from hf_ocrpost.models.packed import PackedModel
from hf_ocrpost.models.words.context import ContextNetwork
from hf_ocrpost.models.words.letters import END, PAD, Letters
from hf_ocrpost.models.words.natas import NatasNetwork

SPELLINGS = ("keep", "modernise")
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
