"""Checking and splitting the data that a trainer is given, and building its `TrainingData`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from datasets import Dataset

from hf_ocrpost.data.splits import split_pairs
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import Lexicon, check_lexicon
from hf_ocrpost.noise.injector import Injector
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.data.corpus import CleanSources, read_corpora
from hf_ocrpost.training.data.ground_truth import check_ground_truth
from hf_ocrpost.training.data.pairs import PairedDocument, require_pairs, to_documents
from hf_ocrpost.training.data.training_data import DataOptions, TrainingData
from hf_ocrpost.training.unlabelled import OcrSource, estimate_pairs

_MAX_FACTOR_VALUES = 100


class Split(NamedTuple):
    """The training and validation sets. `validation` is `eval` as documents."""

    train: Dataset | None
    eval: Dataset | None
    validation: list[PairedDocument]


def split_inputs(train: Dataset | None, held_out: Dataset | None, args: PostCorrectionConfig) -> Split:
    if train is not None:
        train = require_pairs(train, "train_dataset")
        _check_factors(train, args.factors)
        if held_out is None:
            train, held_out = split_pairs(train, validation_share=args.validation_share, seed=args.seed)
    validation = [] if held_out is None else to_documents(require_pairs(held_out, "eval_dataset"))
    if held_out is not None and not validation:
        raise InputError("expected text to validate on, found only blank lines; give more pairs")
    return Split(train, held_out, validation)


def _check_factors(pairs: Dataset, factors: Sequence[str]) -> None:
    others = [name for name in pairs.column_names if name not in ("ocr", "truth")]
    for name in factors:
        if name not in others:
            raise InputError(
                f"expected a column {name!r} for a factor, found {', '.join(others) or 'none'}; name another"
            )
        if (count := len(set(map(str, pairs[name][:])))) > _MAX_FACTOR_VALUES:
            raise InputError(
                f"expected at most {_MAX_FACTOR_VALUES} values of the factor {name}, found {count:,}; "
                "group them, as years into periods"
            )


@dataclass(frozen=True)
class TrainerInputs:
    """The data that a trainer is given. Creating one runs the quick checks, and `prepare` does the slow work.

    `given_pairs` are the training and validation sets that `split` was made from.
    """

    split: Split
    given_pairs: tuple[Dataset | None, Dataset | None]
    unlabelled: OcrSource | None
    clean: CleanSources
    injector: Injector | None
    lexicon: Lexicon | None
    injected: Dataset | None = None

    def __post_init__(self) -> None:
        if self.injected is not None:
            if not len(require_pairs(self.injected, "injected_dataset")):
                raise InputError("injected_dataset has no rows; leave it out")
            if self.split.train is None or self.injector is not None:
                raise InputError("injected_dataset needs train_dataset, and cannot be combined with injector")
        if self.lexicon is not None:
            check_lexicon(self.lexicon)
        if not isinstance(self.injector, Injector | None):
            raise InputError(f"expected an injector, found {type(self.injector).__name__}; try ErrorInjector(table)")
        if self.unlabelled is not None and (self.split.train is not None or self.split.eval is not None):
            raise InputError(
                "pairs and unlabelled OCR cannot be combined; train on the OCR, then fine-tune that model on the pairs"
            )
        if self.unlabelled is not None and isinstance(self.clean, list | tuple) and not self.clean:
            raise InputError("expected clean text with unlabelled OCR, found none; give some in the same language")

    def prepare(
        self, args: PostCorrectionConfig, scratch: Path, data_options: DataOptions, inherited: Sequence[str]
    ) -> tuple[Split, TrainingData]:
        """Reads all the data. `inherited` names the factors of the model being fine-tuned."""
        split, corpora = self.split, read_corpora(self.clean, scratch)
        unrelated_lines, seed = args.unrelated_lines, args.seed
        if self.unlabelled is not None:
            pairs = estimate_pairs(self.unlabelled, corpora, self.lexicon, unrelated_lines=unrelated_lines, seed=seed)
            split = split_inputs(pairs, None, args)
        elif args.pairs_origin == "corrected":
            split = self._check_ground_truth(args)
        if self.unlabelled is None and split.eval is not None and (names := [*data_options.factors, *inherited]):
            split = split._replace(validation=to_documents(split.eval, names))
        data_options = replace(data_options, factors=tuple(dict.fromkeys([*data_options.factors, *inherited])))
        documents = None if split.train is None else to_documents(split.train, data_options.factors)
        return split, TrainingData(
            documents,
            corpora,
            injector=self.injector,
            unrelated_lines=unrelated_lines,
            seed=seed if args.data_seed is None else args.data_seed,
            injected_pairs=() if self.injected is None else [*chain(*to_documents(self.injected))],
            lexicon=self.lexicon,
            data_options=data_options,
        )

    def _check_ground_truth(self, args: PostCorrectionConfig) -> Split:
        """Splits the pairs again if they changed, so that the held-out documents are corrected ones."""
        given = [pairs for pairs in self.given_pairs if pairs is not None]
        checked = check_ground_truth(given, args)
        if all(new is old for new, old in zip(checked, given, strict=True)):
            return self.split
        train, held_out = (None if pairs is None else checked.pop(0) for pairs in self.given_pairs)
        return split_inputs(train, held_out, args)
