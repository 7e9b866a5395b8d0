"""The folder that a run writes to: its checkpoints, and the finished model."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.locations import MODEL_FILE, holds_model, model_files
from hf_ocrpost.training.processes import on_each, on_first
from hf_ocrpost.training.schedule import FORMAT_VERSION, Schedule

_CHECKPOINT = re.compile(r"checkpoint-(\d+)")
_TRAINER_FILE = re.compile(
    r"trainer_state\.json|(optimizer|scheduler|scaler)\.pt|rng_state(_\d+)?\.pth|\.tmp\w+"
    r"|(pytorch_model_fsdp|optimizer)(\.bin|_0)"
)


class Output:
    def __init__(self, folder: str, *, overwrite: bool) -> None:
        self.folder = Path(folder)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(f"expected to write to {folder}, found: {error.strerror}; choose another folder") from None
        if not overwrite and (in_the_way := model_files(self.folder)) and not self._is_unfinished():
            found = "a model" if holds_model(folder) else in_the_way[0].name
            raise InputError(
                f"expected a folder to save a model in, found {found} in {folder}; use another, or --overwrite"
            )

    @classmethod
    def for_all_processes(cls, folder: str, *, overwrite: bool) -> "Output":
        """A process that could not read the best checkpoint would go on to validate with other weights."""
        output = on_first(lambda: cls(folder, overwrite=overwrite))
        with ExitStack() as stack:
            mark = on_first(lambda: Path(stack.enter_context(tempfile.TemporaryDirectory(dir=folder))).name)
            sightings = on_each((output.folder / mark).exists)
        if not all(sightings):
            raise InputError(
                f"expected all processes to share {folder}, found that process {sightings.index(False)} does not; "
                "choose a folder on a file system that every node mounts"
            )
        return output

    def checkpoints(self) -> list[Path]:
        """Oldest first."""
        found = [(int(name[1]), path) for path in self.folder.iterdir() if (name := _CHECKPOINT.fullmatch(path.name))]
        return [path for _, path in sorted(found) if path.is_dir()]

    def last_whole_checkpoint(self) -> Path | None:
        return next((path for path in reversed(self.checkpoints()) if _saved_schedule(path) is not None), None)

    def remove_checkpoints(self, *, keep: tuple[str | None, ...] = ()) -> None:
        kept = {Path(path).name for path in keep if path}
        for path in self.checkpoints():
            names = [file.name for file in path.iterdir()]
            is_ours = _saved_schedule(path) or all(MODEL_FILE.fullmatch(n) or _TRAINER_FILE.fullmatch(n) for n in names)
            if is_ours and path.name not in kept:
                # Without this file first, what a kill leaves of the folder is never taken for a whole checkpoint.
                (path / "trainer_state.json").unlink(missing_ok=True)
                shutil.rmtree(path)

    def _is_unfinished(self) -> bool:
        """Whether a run was interrupted here after the model in the folder, if any, was saved."""
        checkpoint, config = self.last_whole_checkpoint(), self.folder / "config.json"
        saved_at = config.stat().st_mtime if config.exists() else 0
        return checkpoint is not None and (checkpoint / "trainer_state.json").stat().st_mtime > saved_at


def write_model(folder: Path, write: Callable[[Path], None]) -> list[str]:
    """`config.json` goes first and comes last, so a folder that has one holds a whole model. Returns the names."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".saving-", dir=folder) as draft:
        write(Path(draft))
        (folder / "config.json").unlink(missing_ok=True)
        for path in model_files(folder):
            path.unlink()
        files = sorted(Path(draft).iterdir(), key=lambda path: path.name == "config.json")
        for path in files:
            # safetensors makes files that only their owner can read.
            shutil.copymode(Path(draft) / "config.json", path)
            path.replace(folder / path.name)
    return [path.name for path in files]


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
