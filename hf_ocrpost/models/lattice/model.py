"""What the channel and the tagger share: an alphabet, labels, a language model, and the weights that combine them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn
from transformers import PreTrainedModel

from hf_ocrpost.models.checked_config import CheckedConfig
from hf_ocrpost.models.lattice.alphabet import Alphabet
from hf_ocrpost.models.lattice.labels import Labels
from hf_ocrpost.models.lattice.language_model import LanguageModel, Trie, linked
from hf_ocrpost.models.lattice.lexicon import Lexicon
from hf_ocrpost.models.lattice.misreadings import Misreadings

# No place has more edits than this that are worth a search.
MOST_CANDIDATES = 6

Map = Callable[..., Iterable[Any]]


class Guesses(NamedTuple):
    """Candidate edits in order of position, and for every position the log probability that it is right as it is."""

    positions: np.ndarray
    labels: np.ndarray
    log_probabilities: np.ndarray
    log_keeps: np.ndarray


class Hints(NamedTuple):
    """For a network: the ids of the text's factors, the rest of its ensemble, and whether to try long shots too."""

    factors: Sequence[int] = ()
    others: Sequence[Any] = ()
    is_thorough: bool = False


class LatticeConfig(CheckedConfig):
    """`tables` gives the type and shape of each array that is counted and not trained."""

    def __init__(
        self,
        characters: str = "",
        edits: Iterable[Iterable[int | str]] = (),
        tables: Mapping[str, Any] | None = None,
        weights: Mapping[str, float] | None = None,
        unknown_share: float = 1.0,
        **options: Any,
    ) -> None:
        self.characters = characters
        self.edits = [list(edit) for edit in edits]
        self.tables = dict(tables or {})
        self.weights = dict(weights or {})
        self.unknown_share = unknown_share
        super().__init__(**options)


class LatticeModel(PreTrainedModel):
    def __init__(self, config: LatticeConfig) -> None:
        super().__init__(config)
        self.alphabet = Alphabet(config.characters)
        self.labels = Labels(config.edits)
        self.tables = nn.Module()
        for name, (kind, shape) in config.tables.items():
            self.tables.register_buffer(name, torch.empty(shape, dtype=getattr(torch, kind)))

    def guesses(self, ids: np.ndarray, in_parallel: Map, hints: Hints) -> Guesses:
        raise NotImplementedError

    def table(self, name: str) -> np.ndarray:
        values = self.tables.get_buffer(name).cpu()
        return (values.float() if values.is_floating_point() else values).numpy()

    def set_table(self, name: str, values: np.ndarray) -> None:
        self.tables.register_buffer(name, torch.from_numpy(np.ascontiguousarray(values)))
        self.config.tables[name] = [values.dtype.name, list(values.shape)]
        for derived in ("language_model", "lexicon", "misreadings"):
            self.__dict__.pop(derived, None)

    def group(self, kind: Any) -> Any:
        """The tables that make up one named tuple of arrays. Saved models depend on its name and its fields'."""
        return kind(*(self.table(f"{kind.__name__.lower()}_{field}") for field in kind._fields))

    def set_group(self, group: Any) -> None:
        for field, values in group._asdict().items():
            self.set_table(f"{type(group).__name__.lower()}_{field}", values)

    @cached_property
    def language_model(self) -> LanguageModel:
        return linked(self.group(Trie), self.table("roots"), self.alphabet)

    @cached_property
    def lexicon(self) -> Lexicon:
        return self.group(Lexicon)

    @cached_property
    def misreadings(self) -> Misreadings:
        return self.group(Misreadings)

    def _init_weights(self, module: nn.Module) -> None:
        """Layers keep the weights that they were built with."""
