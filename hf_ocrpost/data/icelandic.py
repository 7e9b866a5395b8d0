"""The Icelandic newspaper pairs of Jasonarson et al. (2023), corrected at the Árni Magnússon Institute (Apache-2.0)."""

import logging
import os
from pathlib import Path

import pooch
import requests

from hf_ocrpost.errors import InputError

logger = logging.getLogger(__name__)

_COMMIT = "28b9c092923e0ccc827b29a30fb09fb9a9f39769"
_BASE_URL = f"https://raw.githubusercontent.com/icelandic-lt/ocr-post-processing/{_COMMIT}"
_REGISTRY = Path(__file__).with_name("icelandic_registry.txt")
# Not 60k_gold, which contains the test documents.
_UPSTREAM_FOLDERS = {"train": "data/parallel/50k_gold", "test-old": "test_data", "test-modern": "test_data"}


def download_icelandic(
    *, cache: str | os.PathLike[str] | None = None, _base_url: str = _BASE_URL, _registry: Path = _REGISTRY
) -> Path:
    """Downloads the Icelandic newspaper pairs of Jasonarson et al. (2023). Only missing or damaged files are fetched.

    Args:
        cache: The folder in which to keep `icelandic/`. By default the user's cache folder for hf-ocrpost.
        _base_url, _registry: Private, for tests: the server, and the file of checksums.

    Returns:
        The folder that holds `train/`, `test-old/` and `test-modern/`, each of which `load_pairs` reads.
    """
    folder = Path(pooch.os_cache("hf-ocrpost") if cache is None else cache).expanduser() / "icelandic"
    checksums = dict(line.split() for line in _registry.read_text(encoding="utf-8").splitlines())
    missing = [
        name
        for name, checksum in checksums.items()
        if not (folder / name).is_file() or pooch.file_hash(str(folder / name)) != checksum
    ]
    if missing:
        logger.warning("Downloading %d files of Icelandic OCR to %s", len(missing), folder)
    # Pooch would log a line for each of the 164 files.
    level = pooch.get_logger().level
    pooch.get_logger().setLevel(logging.WARNING)
    try:
        for name in missing:
            part, _, rest = name.partition("/")
            _fetch(f"{_base_url}/{_UPSTREAM_FOLDERS[part]}/{rest}", checksums[name], folder / name)
    finally:
        pooch.get_logger().setLevel(level)
    return folder


def _fetch(url: str, checksum: str, target: Path) -> None:
    advice = "try again, or give a copy of the data with --data"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        pooch.retrieve(url, f"sha256:{checksum}", fname=target.name, path=target.parent)
    except requests.RequestException as error:
        reason = "no connection" if error.response is None else f"HTTP status {error.response.status_code}"
        raise InputError(f"cannot download {url}: {reason}; {advice}") from error
    except ValueError as error:
        raise InputError(f"the download of {url} does not match its SHA-256 checksum; {advice}") from error
    except OSError as error:
        raise InputError(
            f"cannot write to {target.parent}: {error.strerror}; free some space or choose another cache"
        ) from error
