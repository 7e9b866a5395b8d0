"""`pipeline("text2text-generation")`, with the inputs and outputs that it had in transformers 4."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from transformers import GenerationConfig, Pipeline

from hf_ocrpost.correction.candidates import BLOCK_CHARACTERS
from hf_ocrpost.correction.corrector import Corrector, warn_if_useless
from hf_ocrpost.correction.shims import register_pipeline
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.factors import as_factors
from hf_ocrpost.models.loading import AutoModelForPostCorrection
from hf_ocrpost.models.seq2seq.proposer import Seq2SeqProposer, prefix_of
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.windows import batched_by_size

Output = dict[str, str]

_CORRECTOR_OPTIONS = {
    "threshold",
    "unrelated_lines",
    "batch_size",
    "precision",
    "screen",
    "screen_threshold",
    "factors",
}
# Older code passes these. None can have its way: text is never cut short or tidied.
_IGNORED_OPTIONS = {"max_length", "max_new_tokens", "truncation", "clean_up_tokenization_spaces", "num_workers"}


class PostCorrectionPipeline(Pipeline):
    """Each input is a text of its own, of any number of lines."""

    _load_tokenizer = None
    _load_processor = _load_image_processor = _load_video_processor = _load_feature_extractor = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        warn_if_useless(self.model)
        self._last: tuple[tuple[Any, ...], Corrector] | None = None

    def __call__(self, inputs: Any, **kwargs: Any) -> list[Output] | Iterator[list[Output]]:
        options = {"batch_size": self._batch_size, **self._forward_params, **self._sanitize_parameters(**kwargs)[1]}
        if isinstance(inputs, str):
            inputs = [inputs]
        # Iterating over a mapping or a data frame gives the names of its columns.
        if (
            isinstance(inputs, Mapping)
            or hasattr(inputs, "columns")
            or not (isinstance(inputs, Iterable) or hasattr(inputs, "__getitem__"))
        ):
            raise InputError(f"expected text, a list or a data set, found {type(inputs).__name__}; pass one of those")
        if isinstance(inputs, Sequence):
            return self.run_single(inputs, {}, options, {})
        batches = batched_by_size(self.preprocess(inputs), lambda text: len(str(text)) + 1, BLOCK_CHARACTERS)
        return ([output] for batch in batches for output in self.run_single(batch, {}, options, {}))

    def _sanitize_parameters(self, **options: Any) -> tuple[dict, dict, dict]:
        unknown = options.keys() - _CORRECTOR_OPTIONS - _IGNORED_OPTIONS - vars(GenerationConfig()).keys() - {"prefix"}
        if unknown:
            raise InputError(f"expected threshold, batch_size or an option of generate, found {min(unknown)}; drop it")
        if options.get("num_return_sequences", 1) != 1:
            raise InputError("expected one output for each input, found num_return_sequences above 1; drop it")
        return {}, {name: value for name, value in options.items() if name not in _IGNORED_OPTIONS}, {}

    def preprocess(self, inputs: Iterable[Any]) -> Iterator[str]:
        return (_text_of(row) if isinstance(row, Mapping) else row for row in inputs)

    def _forward(self, texts: Iterable[str], **options: Any) -> list[str]:
        own = {name: options.pop(name) for name in _CORRECTOR_OPTIONS & options.keys()}
        corrector = self._corrector(own)
        if isinstance(proposer := corrector._model_proposer, Seq2SeqProposer):
            proposer.prefix = options.pop("prefix", prefix_of(proposer.model))
            proposer.generation = options
        return [correction.text for correction in corrector.correct_many(texts)]

    def _corrector(self, options: dict[str, Any]) -> Corrector:
        """Making one takes half as long as correcting a line, and far longer with a screen, so the last is kept."""
        model, options = self.model, options | {"factors": dict(as_factors(options.get("factors")))}
        key = (model, model.device, model.dtype, Settings.of(model.config), self.tokenizer, options)
        # A model in training mode has been trained since, and a copy of it in fewer bits is out of date.
        if (last := self._last) is None or last[0] != key or model.training:
            last = self._last = key, Corrector(model.eval(), self.tokenizer, **options)
        return last[1]

    def postprocess(self, texts: list[str]) -> list[Output]:
        return [{"generated_text": text} for text in texts]


def _text_of(row: Mapping[str, Any]) -> str:
    for column in ("ocr", "text"):
        if column in row:
            return row[column]
    raise InputError(f"expected a column ocr or text, found {', '.join(row)}; pass the column itself")


register_pipeline(PostCorrectionPipeline, AutoModelForPostCorrection)
