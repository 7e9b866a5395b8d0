"""The files of a model's folder, and the checksum of its weights.

The checksum is stored in the safetensors header, so it cannot go stale: any other program that saves the model writes a
new header without it.
"""

import hashlib
import json
import os
import re
import shutil
from pathlib import Path
from typing import Any, BinaryIO

from hf_ocrpost.errors import InputError

_KEY = "ocrpost_sha256"
_LENGTH_BYTES = 8

ADAPTER_CONFIG, ADAPTER_SETTINGS = "adapter_config.json", "ocrpost_config.json"
MODEL_FILE = re.compile(
    r"README\.md|((generation_|preprocessor_|tokenizer_)?config|tokenizer|added_tokens|special_tokens_map)\.json"
    r"|spiece\.model|sentencepiece\.bpe\.model|(source|target)\.spm|(target_)?vocab\.json|merges\.txt"
    r"|model(-\d+-of-\d+)?\.safetensors(\.index\.json)?|pytorch_model(-\d+-of-\d+)?\.bin(\.index\.json)?"
    r"|(adapter|ocrpost)_config\.json|adapter_model\.(safetensors|bin)|chat_template\.jinja|tokenizer\.model"
)


def is_model_folder(folder: str | os.PathLike[str]) -> bool:
    return config_file(Path(folder)).is_file()


def config_file(folder: Path) -> Path:
    """Returns the file that makes a folder a model or an adapter. It may not exist."""
    return folder / (ADAPTER_CONFIG if (folder / ADAPTER_CONFIG).is_file() else "config.json")


def list_model_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if MODEL_FILE.fullmatch(path.name))


def add_checksums(folder: Path) -> None:
    for path in folder.glob("*.safetensors"):
        stamped = path.with_suffix(".stamped")
        with path.open("rb") as source, stamped.open("wb") as target:
            header = _read_header(source)
            start = source.tell()
            header["__metadata__"] = header.get("__metadata__", {}) | {_KEY: _hash_remainder(source)}
            text = json.dumps(header, separators=(",", ":")).encode()
            # The weights after it must stay aligned.
            text += b" " * (-len(text) % _LENGTH_BYTES)
            target.write(len(text).to_bytes(_LENGTH_BYTES, "little") + text)
            source.seek(start)
            shutil.copyfileobj(source, target)
        stamped.replace(path)


def verify_checksums(folder: Path) -> None:
    """Skips files that have no checksum, and files whose header is too damaged to load at all."""
    for path in folder.glob("*model*.safetensors"):
        if not (expected := read_checksum(path)):
            continue
        with path.open("rb") as stream:
            _read_header(stream)
            if _hash_remainder(stream) != expected:
                raise InputError(
                    f"the weights in {path} are damaged (wrong checksum); copy or download the model again"
                )


def read_checksum(weights: Path) -> str | None:
    with weights.open("rb") as stream:
        try:
            return _read_header(stream)["__metadata__"][_KEY]
        except (ValueError, LookupError, TypeError):
            return None


def _read_header(stream: BinaryIO) -> dict[str, Any]:
    return json.loads(stream.read(min(int.from_bytes(stream.read(_LENGTH_BYTES), "little"), 100_000_000)))


def _hash_remainder(stream: BinaryIO) -> str:
    return hashlib.file_digest(stream, "sha256").hexdigest()  # type: ignore[call-overload]
