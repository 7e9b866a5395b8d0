"""The folder that a run writes to: its checkpoints, and the finished model."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from hf_ocrpost.errors import InputError
from hf_ocrpost.files.ownership import back_up
from hf_ocrpost.formats.model_folder import MODEL_FILE, add_checksums, holds_model, model_files
from hf_ocrpost.models.families import GENERATOR_TYPE
from hf_ocrpost.training.callbacks import CHECKPOINT_FORMAT, Schedule
from hf_ocrpost.training.distributed import run_on_each, run_on_main

_CHECKPOINT = re.compile(r"checkpoint-(\d+)")
_TRAINER_FILE = re.compile(
    r"trainer_state\.json|(optimizer|scheduler|scaler)\.pt|rng_state(_\d+)?\.pth|\.tmp\w+"
    r"|(pytorch_model_fsdp|optimizer)(\.bin|_0)"
)


class OutputFolder:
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
    def for_all_processes(cls, folder: str, *, overwrite: bool) -> "OutputFolder":
        """A process that could not read the best checkpoint would go on to validate with other weights."""
        output = run_on_main(lambda: cls(folder, overwrite=overwrite))
        with ExitStack() as stack:
            mark = run_on_main(lambda: Path(stack.enter_context(tempfile.TemporaryDirectory(dir=folder))).name)
            sightings = run_on_each((output.folder / mark).exists)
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
        return next((path for path in reversed(self.checkpoints()) if _saved_schedule(path)), None)

    def refuse_others_checkpoints(self, start: object) -> None:
        """Trainer would write over one of the same number, and delete the older ones. `start` may be a model's path."""
        for path in self.checkpoints():
            if not _is_ours(path):
                raise InputError(
                    f"{path} was not made by hf-ocrpost, and training here could delete it; use another folder"
                )
            if isinstance(start, str | os.PathLike) and Path(start).exists() and path.samefile(start):
                raise InputError(
                    f"{path} is the model to start from, and training here would delete it; use another folder"
                )

    def remove_checkpoints(self, *, keep: tuple[str | None, ...] = ()) -> None:
        kept = {Path(path).name for path in keep if path}
        for path in self.checkpoints():
            if path.name not in kept and _is_ours(path):
                # Without this file first, what a kill leaves of the folder is never taken for a whole checkpoint.
                (path / "trainer_state.json").unlink(missing_ok=True)
                for weights in path.glob("*.safetensors"):
                    weights.unlink()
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
        add_checksums(Path(draft))
        for path in _not_ours(folder, Path(draft)):
            back_up(path, folder, Path(path.name))
        (folder / "config.json").unlink(missing_ok=True)
        for path in model_files(folder):
            path.unlink()
        files = sorted(Path(draft).iterdir(), key=lambda path: path.name == "config.json")
        for path in files:
            # safetensors makes files that only their owner can read.
            shutil.copymode(Path(draft) / "config.json", path)
            path.replace(folder / path.name)
    return [path.name for path in files]


def _not_ours(folder: Path, draft: Path) -> list[Path]:
    """The files that saving would remove, and that are no part of a model of ours."""
    doomed = {*model_files(folder), *(folder / path.name for path in draft.iterdir() if (folder / path.name).exists())}
    card = folder / "README.md"
    is_ours = _has_our_config(folder)
    return [path for path in sorted(doomed) if not is_ours or (path == card and b"hf-ocrpost" not in card.read_bytes())]


def _has_our_config(folder: Path) -> bool:
    with suppress(OSError, ValueError, AttributeError):
        config = json.loads((folder / "config.json").read_bytes())
        return bool(config.get("ocrpost")) or config.get("model_type") == GENERATOR_TYPE
    return False


def _is_ours(checkpoint: Path) -> bool:
    """A whole one says so. Of one that was cut off, there is our config or no weights, and nothing but our files."""
    if (schedule := _saved_schedule(checkpoint)) is not None:
        return bool(schedule)
    names = [file.name for file in checkpoint.iterdir()]
    has_weights = any(name.endswith((".safetensors", ".bin")) and MODEL_FILE.fullmatch(name) for name in names)
    is_usual = all(MODEL_FILE.fullmatch(name) or _TRAINER_FILE.fullmatch(name) for name in names)
    return is_usual and (not has_weights or _has_our_config(checkpoint))


def check_resumable(checkpoint: str | os.PathLike[str], fingerprint: str) -> None:
    saved = _saved_schedule(Path(checkpoint))
    if saved is None:
        raise InputError(f"expected a whole checkpoint, found none in {checkpoint}; leave it out to use the last one")
    saved = CHECKPOINT_FORMAT.migrate(
        saved, place=checkpoint, advice="upgrade hf-ocrpost, or start again with --overwrite"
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
