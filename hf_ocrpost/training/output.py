"""The folder that a run writes to: its checkpoints, and the finished model."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.locations import holds_model
from hf_ocrpost.training.schedule import FORMAT_VERSION, Schedule

_CHECKPOINT = re.compile(r"checkpoint-(\d+)")
_MODEL_FILE = re.compile(r"(generation_config|tokenizer|tokenizer_config|added_tokens)\.json|model.*\.safetensors.*")


class Output:
    def __init__(self, folder: str, *, overwrite: bool) -> None:
        self.folder = Path(folder)
        if holds_model(folder) and not overwrite:
            raise InputError(f"expected a new folder for the model, found one in {folder}; use another, or --overwrite")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(f"expected to write to {folder}, found: {error.strerror}; choose another folder") from None

    def checkpoints(self) -> list[Path]:
        """Oldest first."""
        found = [(int(name[1]), path) for path in self.folder.iterdir() if (name := _CHECKPOINT.fullmatch(path.name))]
        return [path for _, path in sorted(found)]

    def last_whole_checkpoint(self) -> Path | None:
        return next((path for path in reversed(self.checkpoints()) if _saved_schedule(path) is not None), None)

    def remove_checkpoints(self, *, keep: tuple[str | None, ...] = ()) -> None:
        kept = {Path(path).name for path in keep if path}
        for path in self.checkpoints():
            if path.name not in kept:
                # Without this file first, what a kill leaves of the folder is never taken for a whole checkpoint.
                (path / "trainer_state.json").unlink(missing_ok=True)
                shutil.rmtree(path)

    def write_model(self, write: Callable[[Path], None]) -> None:
        """`config.json` goes first and comes last, so a folder that has one holds a whole model."""
        with tempfile.TemporaryDirectory(prefix=".saving-", dir=self.folder) as draft:
            write(Path(draft))
            (self.folder / "config.json").unlink(missing_ok=True)
            for path in self.folder.iterdir():
                if _MODEL_FILE.fullmatch(path.name):
                    path.unlink()
            for path in sorted(Path(draft).iterdir(), key=lambda path: path.name == "config.json"):
                # safetensors makes files that only their owner can read.
                shutil.copymode(Path(draft) / "config.json", path)
                path.replace(self.folder / path.name)


def check_resumable(checkpoint: str | os.PathLike[str], fingerprint: str) -> None:
    saved = _saved_schedule(Path(checkpoint))
    if saved is None:
        raise InputError(f"expected a whole checkpoint, found none in {checkpoint}; leave it out to use the last one")
    if (version := saved.get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"expected a checkpoint of format version {FORMAT_VERSION}, found version {version} in {checkpoint}; "
            "upgrade hf-ocrpost, or start again with --overwrite"
        )
    if saved["fingerprint"] != fingerprint:
        raise InputError(
            f"expected {checkpoint} to be of this run, found it made with other data or settings; "
            "repeat that command to finish it, use another folder, or start again with --overwrite"
        )


def _saved_schedule(checkpoint: Path) -> dict[str, Any] | None:
    """None for a checkpoint that was cut off: Trainer writes this file last."""
    try:
        state = json.loads((checkpoint / "trainer_state.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return state.get("stateful_callbacks", {}).get(Schedule.__name__, {}).get("attributes", {})
