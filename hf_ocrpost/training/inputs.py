"""Checking and splitting the data that a trainer is given, and building its `TrainingData`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from datasets import Dataset

from hf_ocrpost.data.splits import split_pairs
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import Lexicon, check_lexicon
from hf_ocrpost.models.families import FAMILIES
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.noise.injector import Injector
from hf_ocrpost.text.typography import fold_typography
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.data.corpus import CleanSources, PageSample, is_printer, read_corpora
from hf_ocrpost.training.data.ground_truth import check_ground_truth
from hf_ocrpost.training.data.pairs import Pair, PairedDocument, require_pairs, to_documents
from hf_ocrpost.training.data.training_data import DataOptions, TrainingData
from hf_ocrpost.training.learner import StartingPoint
from hf_ocrpost.training.options import DEFAULT_PRINTED_LINES
from hf_ocrpost.training.tagger.adaptation import adapt
from hf_ocrpost.training.tagger.unlabelled import OcrSource, estimate_pairs, read_unlabelled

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
    """The data that a trainer is given. Creating one runs the quick checks, and `read` does the slow work."""

    train: Dataset | None
    eval: Dataset | None
    unlabelled: OcrSource | None
    clean: CleanSources
    injector: Injector | None
    lexicon: Lexicon | None
    injected: Dataset | None = None

    def __post_init__(self) -> None:
        for pairs, name in ((self.train, "train_dataset"), (self.eval, "eval_dataset")):
            if pairs is not None:
                require_pairs(pairs, name)
        if self.injected is not None:
            if not len(require_pairs(self.injected, "injected_dataset")):
                raise InputError("injected_dataset has no rows; leave it out")
            if self.train is None or self.injector is not None:
                raise InputError("injected_dataset needs train_dataset, and cannot be combined with injector")
        if self.lexicon is not None:
            check_lexicon(self.lexicon)
        if not isinstance(self.injector, Injector | None):
            raise InputError(f"expected an injector, found {type(self.injector).__name__}; try ErrorInjector(table)")
        if self.unlabelled is not None and self._has_pairs:
            raise InputError(
                "pairs and unlabelled OCR cannot be combined; train on the OCR, then fine-tune that model on the pairs"
            )
        if is_printer(self.injector) and (self.unlabelled is not None or not self._has_clean_text):
            raise InputError("a PrintInjector prints clean text; give some, and no unlabelled OCR")

    @property
    def _has_pairs(self) -> bool:
        return self.train is not None or self.eval is not None

    @property
    def _has_clean_text(self) -> bool:
        return not isinstance(self.clean, list | tuple) or bool(self.clean)

    def settle_options(self, args: PostCorrectionConfig, start: StartingPoint) -> None:
        """Checks the data against the model, and sets the options of `args` that follow from the two."""
        prints = is_printer(self.injector)
        if self.unlabelled is not None and not self._has_clean_text and not self.adapts(start):
            raise InputError(
                "expected clean text with unlabelled OCR, found none; "
                "give some in the same language, or start from a tagger such as the packaged model english"
            )
        if self.train is None and self.unlabelled is None and not prints and FAMILIES[start.family].needs_pairs:
            raise InputError(
                f"expected pairs of OCR and truth for a {start.family} model, found none; "
                "give some, or clean text with unlabelled OCR or a PrintInjector"
            )
        if args.printed_lines and not prints:
            raise InputError("printed_lines needs a PrintInjector as the injector; leave it out")
        if self.unlabelled is not None:
            args.pairs_origin = "guessed"
        elif prints and self.train is None:
            args.pairs_origin = "printed"
        if not self._has_pairs and self.unlabelled is None and not prints:
            args.eval_strategy = "no"
        if args.pairs_origin != "corrected" or not self._has_pairs:
            for name in ("ignore_conventions", "keep_uncorrected"):
                if getattr(args, name):
                    raise InputError(f"{name} is only for pairs that people corrected; leave it out")
        base = Settings.from_config(start.model and start.model.config)
        if self.train is None and self.unlabelled is None and args.unrelated_lines is None and start.model:
            args.unrelated_lines = base.unrelated_lines
        if args.keep_typography is None:
            args.keep_typography = base.keep_typography or args.pairs_origin == "printed"

    def count_rows(self, split: Split) -> tuple[int, int]:
        """Returns the number of rows that the training pairs had, and how many of them were held out."""
        held_out = len(split.eval or ()) if self.eval is None else 0
        return len(split.train or ()) + held_out, held_out

    def adapts(self, start: StartingPoint) -> bool:
        """Whether unlabelled OCR is read by the model itself, and not by a decoder that is built from clean text."""
        if self.unlabelled is None or start.model is None or not start.learner.can_adapt:
            return False
        # A checkpoint from before models could adapt lacks this setting, and must resume as it began.
        return not start.checkpoint or b'"keep_typography"' in (start.checkpoint / "config.json").read_bytes()

    def read(
        self, args: PostCorrectionConfig, scratch: Path, data_options: DataOptions, start: StartingPoint
    ) -> tuple[Split, TrainingData]:
        """Reads all the data."""
        inherited = Settings.from_config(start.model and start.model.config).factor_names
        fold = fold_typography if args.keep_typography else str
        pages = (
            PageSample(args.printed_lines or DEFAULT_PRINTED_LINES, args.seed) if is_printer(self.injector) else None
        )

        def transform(blocks: Iterator[list[str]]) -> Iterator[list[str]]:
            folded = (list(map(fold, rows)) for rows in blocks)
            return pages.take_from(folded) if pages else folded

        split, corpora = split_inputs(self.train, self.eval, args), read_corpora(self.clean, scratch, transform)
        injector, generated = None if pages else self.injector, None
        if self.unlabelled is not None:
            ocr = _fold_documents(read_unlabelled(self.unlabelled, args.seed), fold)
            if start.model is not None and self.adapts(start):
                guessed, learned, generated = adapt(start.model, ocr, self.lexicon, args.unrelated_lines, args.seed)
                split, injector = Split(_to_dataset(guessed), None, []), injector or learned
            else:
                guessed = estimate_pairs(
                    ocr, corpora, self.lexicon, unrelated_lines=args.unrelated_lines, seed=args.seed
                )
                split = split_inputs(_to_dataset(guessed), None, args)
        elif args.pairs_origin == "corrected":
            split = self._check_ground_truth(split, args)
        if self.unlabelled is None and split.eval is not None and (names := [*data_options.factors, *inherited]):
            split = split._replace(validation=to_documents(split.eval, names))
        data_options = replace(data_options, factors=tuple(dict.fromkeys([*data_options.factors, *inherited])))
        printed = pages.print_with(self.injector) if pages and is_printer(self.injector) else None
        if split.train is None and printed is not None:
            split, printed = split_inputs(printed, split.eval, args), None
        documents = None if split.train is None else to_documents(split.train, data_options.factors)
        if documents is not None:
            documents = _fold_documents(documents + (to_documents(printed) if printed else []), fold)
        injected = [] if self.injected is None else _fold_documents(to_documents(self.injected), fold)
        return split._replace(validation=_fold_documents(split.validation, fold)), TrainingData(
            documents,
            corpora,
            injector=injector,
            unrelated_lines=args.unrelated_lines,
            seed=args.seed if args.data_seed is None else args.data_seed,
            injected_pairs=[*chain(*injected)],
            lexicon=self.lexicon,
            data_options=data_options,
            generated=generated,
        )

    def _check_ground_truth(self, split: Split, args: PostCorrectionConfig) -> Split:
        """Splits the pairs again if they changed, so that the held-out documents are corrected ones."""
        given = [pairs for pairs in (self.train, self.eval) if pairs is not None]
        checked = check_ground_truth(given, args)
        if all(new is old for new, old in zip(checked, given, strict=True)):
            return split
        train, held_out = (None if pairs is None else checked.pop(0) for pairs in (self.train, self.eval))
        return split_inputs(train, held_out, args)


def _fold_documents(documents: Sequence[PairedDocument], fold: Callable[[str], str]) -> list[PairedDocument]:
    return [[Pair(fold(ocr), fold(truth), factors) for ocr, truth, factors in document] for document in documents]


def _to_dataset(documents: Sequence[PairedDocument]) -> Dataset:
    rows = [(*pair.texts, str(number)) for number, document in enumerate(documents) for pair in document]
    return Dataset.from_dict(dict(zip(("ocr", "truth", "document"), map(list, zip(*rows, strict=True)), strict=True)))
