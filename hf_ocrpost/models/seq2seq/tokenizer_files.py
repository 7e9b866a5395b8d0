"""Loading a saved tokenizer, and saying what is really wrong where that fails."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from transformers import AutoTokenizer, PreTrainedTokenizerBase
from transformers.utils import cached_file

from hf_ocrpost.errors import InputError, missing_extra

# A tokenizer that was built without its files has little but control tokens.
_FEWEST_TOKENS = 8
_SENTENCEPIECE_FILES = ("spiece.model", "sentencepiece.bpe.model", "source.spm", "tokenizer.model")


def load_tokenizer(location: str, hub: Mapping[str, Any]) -> PreTrainedTokenizerBase:
    check_sentencepiece(location, hub)
    try:
        tokenizer = AutoTokenizer.from_pretrained(location, trust_remote_code=False, **hub)
    except TypeError as error:
        raise _no_files(location) from error
    check_vocabulary(tokenizer, location)
    return tokenizer


def check_sentencepiece(location: str, hub: Mapping[str, Any]) -> None:
    """Without these packages, transformers tries other readers, and reports what those lack."""

    def has(name: str) -> bool:
        quietly = {"_raise_exceptions_for_missing_entries": False, "_raise_exceptions_for_connection_errors": False}
        return cached_file(location, name, **quietly, **hub) is not None

    lacking = [name for name in ("sentencepiece", "google.protobuf") if not _is_installed(name)]
    if lacking and not has("tokenizer.json") and any(map(has, _SENTENCEPIECE_FILES)):
        raise missing_extra("sentencepiece", lacking[0].removeprefix("google."))


def check_vocabulary(tokenizer: PreTrainedTokenizerBase, location: str) -> None:
    if len(tokenizer) - len({*tokenizer.all_special_ids, *tokenizer.added_tokens_decoder}) < _FEWEST_TOKENS:
        raise _no_files(location)


def _no_files(location: str) -> InputError:
    return InputError(f"expected the tokenizer's files in {location}, found none; save the tokenizer there too")


def _is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ModuleNotFoundError:
        return False
