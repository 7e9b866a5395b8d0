"""Training the models that correct one word at a time: the context model and NATAS."""

import random
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch

from hf_ocrpost.baselines.words.model import WordsConfig, WordsModel, WordWindow, collect_letters
from hf_ocrpost.baselines.words.proposer import SpellingConverter
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.models.generative.seq2seq.copying import init_copying_weights
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.words import align_words, find_words, lowercase
from hf_ocrpost.training.config import Defaults, PostCorrectionConfig
from hf_ocrpost.training.data.pairs import PairedDocument
from hf_ocrpost.training.data.training_data import TrainingData
from hf_ocrpost.training.learner import Learner, StartingPoint

Example = tuple[WordWindow, str]

_OPTIONS = ("window_words", "post_filter", "spelling")
_SPELLING_LINES, _MAX_HISTORICAL_FRACTION = 1000, 0.01
_DESCRIPTIONS = {
    "context": "a character Transformer over windows of {words} (the context model of Duong et al. 2020)",
    "natas": "a character BiLSTM with attention over single words (NATAS, after Hämäläinen and Hengchen 2019)",
}


class _Preset(NamedTuple):
    network: str
    shape: dict[str, Any]
    defaults: Defaults


_PRESETS = {
    "context": _Preset(
        "context",
        {"width": 128, "feed_forward": 256, "layers": 2, "heads": 4, "dropout": 0.0},
        Defaults(2e-3, 20, 0.7, lines=400_000, minutes=60),
    ),
    # The paper gives no widths. Forty lines are about its batch of 256 words.
    "context-paper": _Preset(
        "context",
        {"width": 256, "feed_forward": 512, "layers": 3, "heads": 8, "dropout": 0.1},
        Defaults(5e-4, 40, 0.7, lines=4_000_000, minutes=60),
    ),
    "natas": _Preset(
        "natas",
        {"embedding": 32, "width": 128, "layers": 1, "dropout": 0.1, "guided": True},
        Defaults(4e-3, 32, 0.0, lines=100_000, minutes=10),
    ),
    # OpenNMT's default shape, for the paper's 10,000 steps.
    "natas-paper": _Preset(
        "natas",
        {"embedding": 500, "width": 500, "layers": 2, "dropout": 0.3, "guided": False},
        Defaults(1e-3, 64, 0.0, lines=640_000, minutes=60),
    ),
}


class WordsLearner(Learner):
    model: WordsModel
    uses_lexicon = True

    def __init__(self, start: StartingPoint, training_data: TrainingData, validation: Sequence[PairedDocument]) -> None:
        if start.model is None:
            preset = _PRESETS[start.name]
            window = 3 if preset.network == "context" else 1
            letters = collect_letters(training_data.texts)
            self.model = WordsModel(WordsConfig(preset.network, preset.shape, letters, window))
            # Mined pairs have no capitals, and the guard would let no edit touch one.
            Settings(alphabet=letters + letters.upper()).store(self.model.config)
            if preset.network == "context":
                init_copying_weights(self.model.network.transformer)
        else:
            self.model = start.model
            presets = [each for each in _PRESETS.values() if each.network == self.model.config.network]
            preset = min(presets, key=lambda each: each.shape != self.model.config.shape)
        self.defaults = preset.defaults
        self._unrelated_lines = training_data.unrelated_lines
        self._true_lines = training_data.truths[:: len(training_data.truths) // _SPELLING_LINES + 1]
        if training_data.lexicon is not None:
            self.model.store_lexicon(training_data.lexicon)
            self.model.config.post_filter = True
        # A list of misread words alone would teach that every word is wrong.
        self._adds_true_words = all(ocr != truth and " " not in truth for ocr, truth, _ in training_data.pairs)
        if not any(example for pair in training_data.pairs for example in self._make_examples([pair])):
            raise InputError("expected words to learn from, found none in the pairs; give text with letters and spaces")

    def configure(self, args: PostCorrectionConfig) -> None:
        config, lexicon = self.model.config, self.model.lexicon
        config.update({name: value for name in _OPTIONS if (value := getattr(args, name)) is not None})
        if config.network == "natas" and config.window_words > 1:
            raise InputError(f"expected a window of 1 for NATAS, found {config.window_words}; use the context model")
        if config.post_filter and lexicon is None:
            raise InputError("there is no lexicon for the post-filter; give one, or leave post_filter out")
        if config.spelling == "modernise":
            _check_modernizing(lexicon, self._true_lines)
        words = f"{config.window_words} word{'s' * (config.window_words > 1)}"
        self.description = (
            f"{_DESCRIPTIONS[config.network].format(words=words)}, "
            f"{'with' if config.post_filter else 'without'} a post-filter"
            f"{', modernizing the spelling' * (config.spelling == 'modernise')}"
        )

    def make_batches(self, passages: list[PairedDocument], lines: int, rng: random.Random) -> list[list[Example]]:
        """Makes one batch for every `lines` lines, and divides the words among the batches by length."""
        runs = [[pair] for passage in passages for pair in passage] if self._unrelated_lines else passages
        examples = sorted((example for run in runs for example in self._make_examples(run)), key=lambda e: e[0].lengths)
        count = sum(map(len, passages)) // lines
        bounds = [len(examples) * index // count for index in range(count + 1)]
        batches = [examples[start:end] or examples[:1] or [(WordWindow(""), "")] for start, end in pairwise(bounds)]
        return rng.sample(batches, count)

    def collate(self, batch: list[Example]) -> dict[str, torch.Tensor]:
        windows, truths = zip(*batch, strict=True)
        return {"input_ids": self.model.letters.windows(windows), "labels": self.model.letters.words(truths)}

    def _make_examples(self, run: PairedDocument) -> Iterator[Example]:
        aligned = [pair for ocr, truth, _ in run for pair in align_words(lowercase(ocr), lowercase(truth))]
        words, can_spell = [word for word, _ in aligned], self.model.letters.can_spell
        for index, (word, truth) in enumerate(aligned):
            if truth and can_spell(word) and can_spell(truth):
                window = WordWindow.at(words, index, self.model.config.window_words)
                yield window, truth
                if self._adds_true_words:
                    yield window._replace(word=truth), truth


def _check_modernizing(lexicon: Lexicon | None, true_lines: list[str]) -> None:
    """If the ground truth has historical spelling, calibration would count every modernized word as an error."""
    if lexicon is None or not lexicon.variants.rules:
        raise InputError("spelling=modernise needs a lexicon with variants; give some, such as w=v")
    spelling, words = (
        SpellingConverter(lexicon),
        [word[0] for line in true_lines for word in find_words(lowercase(line))],
    )
    if (historical := sum(spelling.modernized(word) != word for word in words)) > _MAX_HISTORICAL_FRACTION * len(words):
        raise InputError(
            f"expected true text in modern spelling, found {historical / len(words):.0%} of its words historical; "
            'train without the option, and then set "spelling" to "modernise" in config.json'
        )
