"""An error injector that uses a trained neural error generator."""

import logging
import os
import random
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.baselines.error_generator.model import GENERATOR_FORMAT, GeneratorConfig, GeneratorModel
from hf_ocrpost.baselines.words.model import MAX_WORD_LENGTH, collect_letters
from hf_ocrpost.errors import InputError, check_integer, check_range
from hf_ocrpost.models.loading import explain_load_errors, load_verified, without_progress_bars
from hf_ocrpost.models.locations import locate
from hf_ocrpost.noise.extraction import read_line_pairs
from hf_ocrpost.noise.injector import Injector
from hf_ocrpost.text.edits import are_far_apart
from hf_ocrpost.text.words import align_words, find_words, lowercase, match_case, replace_words
from hf_ocrpost.training.checkpoints import OutputFolder, write_model

logger = logging.getLogger(__name__)

DEFAULT_SHARE = 0.5
_MAX_EDIT_DISTANCE = 4
_BATCH_WORDS, _SORTED_BATCHES, _SAMPLING_BATCH_SIZE = 64, 10, 512
_CARD = """---
library_name: transformers
tags: [ocr, error-generator, hf-ocrpost]
---

# An OCR error generator

A GRU encoder-decoder after Duong et al. (2020), trained on {words:,} misread words. It does not correct text: it puts
errors into clean text, to train a corrector on. Load it with `hf_ocrpost.LearnedInjector.from_pretrained`.
"""


class _Size(NamedTuple):
    shape: dict[str, Any]
    learning_rate: float
    steps: int


_SIZES = {
    "cpu": _Size({"embedding_width": 32, "width": 96, "attends": True}, 6e-3, 2000),
    "paper": _Size({}, 1e-3, 20_000),
}


class LearnedInjector(Injector):
    """Injects errors with the neural error generator of Duong et al. (2020).

    Make one with `from_pairs` or `from_pretrained`, and use it like `ErrorInjector`.

    Args:
        model: A trained generator.
        share: The fraction of words that are passed to the generator.
        seed: The seed of the injected errors.
        text_column: The column that holds the clean text, when the injector is given to `Dataset.map`.
    """

    def __init__(
        self,
        model: GeneratorModel,
        *,
        share: float = DEFAULT_SHARE,
        seed: int = 0,
        text_column: str = "text",
    ) -> None:
        if not isinstance(model, GeneratorModel):
            raise InputError(f"expected a generator, found {model!r:.60}; use from_pairs or from_pretrained")
        self._share = _check_share(share)
        # Stored as plain values, so that equal generators get the same `datasets` fingerprint.
        self._config = {name: getattr(model.config, name) for name in GeneratorConfig.FIELDS}
        self._weights = safetensors.torch.save(model.state_dict())
        super().__init__(seed=seed, text_column=text_column)

    @classmethod
    def from_pairs(
        cls,
        pairs: Any,
        *,
        size: str = "cpu",
        steps: int | None = None,
        share: float = DEFAULT_SHARE,
        seed: int = 0,
        text_column: str = "text",
    ) -> "LearnedInjector":
        """Trains a generator on the misread words in pairs of OCR and ground truth.

        Args:
            pairs: A data set whose columns ocr and truth hold words or lines.
            size: "cpu" for a small network, or "paper" for the network of the paper, which needs a GPU.
            steps: The number of training steps. By default 2,000 for "cpu" and 20,000 for "paper".
            seed: The seed of training and of the injected errors.
            share, text_column: As for `LearnedInjector`.

        Returns:
            An injector with the trained generator.
        """
        if size not in _SIZES:
            raise InputError(f"expected the size 'cpu' or 'paper', found {size!r}; leave it out for 'cpu'")
        steps = _SIZES[size].steps if steps is None else check_integer(steps, "steps", least=1)
        seed = check_integer(seed, "seed")
        _check_share(share)
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            model = _train_generator(_find_misread_words(pairs), _SIZES[size], steps, random.Random(seed))
        return cls(model, share=share, seed=seed, text_column=text_column)

    @classmethod
    def from_pretrained(
        cls,
        name: str | os.PathLike[str],
        *,
        share: float = DEFAULT_SHARE,
        seed: int = 0,
        text_column: str = "text",
        **hub: Any,
    ) -> "LearnedInjector":
        """Loads a generator that `save_pretrained` saved.

        Args:
            name: A folder or a Hub id.
            share, seed, text_column: As for `LearnedInjector`.
            hub: `revision`, and the Hub options of `Corrector.from_pretrained`.

        Returns:
            An injector with that generator.
        """
        location = locate(name, hub)
        with explain_load_errors(location):
            stored = GeneratorConfig.get_config_dict(location, **hub)[0]
            if (kind := stored.get("model_type")) != GeneratorConfig.model_type:
                raise InputError(f"expected an error generator in {name}, found a {kind} model; train one on pairs")
            stored = GENERATOR_FORMAT.migrate(stored)
            model = load_verified(
                GeneratorModel, location, GeneratorConfig.from_dict(stored), use_safetensors=True, **hub
            )
        return cls(model, share=share, seed=seed, text_column=text_column)

    def save_pretrained(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Saves the generator and a model card. `share` and `seed` are not saved.

        Args:
            folder: Where to save it.
            overwrite: Whether to replace a model that is already there.
        """

        def write(staging: Path) -> None:
            with without_progress_bars():
                self._model.save_pretrained(staging)
            (staging / "README.md").write_text(_CARD.format(words=self._config["misread_words"]), encoding="utf-8")

        write_model(OutputFolder(str(Path(folder).expanduser()), overwrite=overwrite).folder, write)

    @cached_property
    def _model(self) -> GeneratorModel:
        # The meta device skips random initialization, which would consume random numbers of a training run.
        with torch.device("meta"):
            model = GeneratorModel(GeneratorConfig(**self._config))
        model.load_state_dict(safetensors.torch.load(self._weights), assign=True)
        return model.eval()

    def _add_errors(self, texts: list[str], indices: Sequence[int]) -> list[str]:
        found = [find_words(text) for text in texts]
        written = [[word[0] for word in words] for words in found]
        chosen = []
        for row, index in enumerate(indices):
            rng = self._make_rng(index)
            for position, word in enumerate(map(lowercase, written[row])):
                if rng.random() < self._share and self._model.letters.can_spell(word):
                    chosen.append(
                        (row, position, word, [rng.random() for _ in range(len(word) + _MAX_EDIT_DISTANCE + 1)])
                    )
        chosen.sort(key=lambda each: len(each[2]))
        for start in range(0, len(chosen), _SAMPLING_BATCH_SIZE):
            rows, positions, words, draws = zip(*chosen[start : start + _SAMPLING_BATCH_SIZE], strict=True)
            for row, position, misread in zip(rows, positions, self._sample_errors(words, draws), strict=True):
                if misread is not None:
                    written[row][position] = match_case(written[row][position], misread)
        return list(map(replace_words, texts, found, written))

    def _sample_errors(self, words: Sequence[str], draws: Sequence[list[float]]) -> list[str | None]:
        """Returns a misreading of each word, or None if the output is empty, unchanged or too far from the word."""
        letters, longest = self._model.letters, max(map(len, draws))
        rows = self._model.sample(
            letters.words(words), torch.tensor([row + [0] * (longest - len(row)) for row in draws])
        )
        misread = [letters.decode(row[: len(word_draws)]) for row, word_draws in zip(rows, draws, strict=True)]
        return [
            new if new and new != word and Levenshtein.distance(word, new) <= _MAX_EDIT_DISTANCE else None
            for word, new in zip(words, misread, strict=True)
        ]


def _check_share(share: float) -> float:
    return check_range(1, share, "share", "0.5 is every other word")


def _find_misread_words(pairs: Any) -> list[tuple[str, str]]:
    words = (pair for line in read_line_pairs(pairs) for pair in align_words(*map(lowercase, line)))
    misread = [
        (ocr, truth)
        for ocr, truth in words
        if truth and ocr != truth and not are_far_apart(ocr, truth) and max(len(ocr), len(truth)) <= MAX_WORD_LENGTH
    ]
    if not misread:
        raise InputError("expected pairs with misread words, found none; give both sides, or pairs from mine_pairs")
    return misread


def _train_generator(words: list[tuple[str, str]], size: _Size, steps: int, rng: random.Random) -> GeneratorModel:
    characters = collect_letters(side for pair in words for side in pair)
    config = GeneratorConfig(
        characters, **size.shape, misread_words=len(words), format_version=GENERATOR_FORMAT.version
    )
    model = GeneratorModel(config).to("cuda" if torch.cuda.is_available() else "cpu")
    optimizer = torch.optim.Adam(model.parameters(), lr=size.learning_rate)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(1, 2 * (1 - step / steps)))
    batches: list[list[tuple[str, str]]] = []
    for step in range(1, steps + 1):
        if not batches:
            drawn = sorted(rng.choices(words, k=_BATCH_WORDS * _SORTED_BATCHES), key=lambda pair: len(pair[1]))
            batches = [drawn[start : start + _BATCH_WORDS] for start in range(0, len(drawn), _BATCH_WORDS)]
            rng.shuffle(batches)
        ocr, truth = (model.letters.words(side).to(model.device) for side in zip(*batches.pop(), strict=True))
        loss = model(truth, ocr)["loss"]
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimizer.step()
        schedule.step()
        if step % max(steps // 10, 1) == 0:
            logger.info(f"Error generator: step {step:,} of {steps:,}, loss {loss.item():.3f}")
    return model.cpu()
