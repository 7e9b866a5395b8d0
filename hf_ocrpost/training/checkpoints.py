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

from hf_ocrpost.documents.model_folder import (
    ADAPTER_SETTINGS,
    MODEL_FILE,
    add_checksums,
    config_file,
    is_model_folder,
    list_model_files,
)
from hf_ocrpost.documents.ownership import back_up
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.families import GENERATOR_TYPE
from hf_ocrpost.training.callbacks import CHECKPOINT_FORMAT, Schedule
from hf_ocrpost.training.distributed import run_on_each, run_on_main

_CHECKPOINT = re.compile(r"checkpoint-(\d+)")
_TRAINER_FILE = re.compile(
    r"trainer_state\.json|(optimizer|scheduler|scaler)\.pt|rng_state(_\d+)?\.pth|\.tmp\w+"
    r"|(pytorch_model_fsdp|optimizer)(\.bin|_0)"
)


class OutputFolder:
    """A run's output folder. Creating one checks that it is writable, and that no finished model would be lost."""

    def __init__(self, folder: str, *, overwrite: bool) -> None:
        self.folder = Path(folder)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror}; choose another folder") from None
        if not overwrite and (existing := list_model_files(self.folder)) and not self._is_unfinished():
            found = "a model" if is_model_folder(folder) else f"a file {existing[0].name}"
            raise InputError(f"there is already {found} in {folder}; use another folder, or --overwrite")

    @classmethod
    def for_all_processes(cls, folder: str, *, overwrite: bool) -> "OutputFolder":
        """Also checks that all processes see the same folder, since each must load the best checkpoint from it."""
        output = run_on_main(lambda: cls(folder, overwrite=overwrite))
        with ExitStack() as stack:
            marker = run_on_main(lambda: Path(stack.enter_context(tempfile.TemporaryDirectory(dir=folder))).name)
            is_visible = run_on_each((output.folder / marker).exists)
        if not all(is_visible):
            raise InputError(
                f"all processes must share {folder}, and process {is_visible.index(False)} does not; "
                "choose a folder on a file system that every node mounts"
            )
        return output

    def checkpoints(self) -> list[Path]:
        """Returns the checkpoint folders, oldest first."""
        found = [(int(name[1]), path) for path in self.folder.iterdir() if (name := _CHECKPOINT.fullmatch(path.name))]
        return [path for _, path in sorted(found) if path.is_dir()]

    def last_complete_checkpoint(self) -> Path | None:
        return next((path for path in reversed(self.checkpoints()) if _read_schedule_state(path)), None)

    def check_checkpoints_removable(self, start: object) -> None:
        """Trainer overwrites and deletes checkpoints, so none may be another program's or the model in `start`."""
        for path in self.checkpoints():
            if not _is_own_checkpoint(path):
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
            if path.name not in kept and _is_own_checkpoint(path):
                # This file goes first, so that a half-deleted folder is never mistaken for a complete checkpoint.
                (path / "trainer_state.json").unlink(missing_ok=True)
                for weights in path.glob("*.safetensors"):
                    weights.unlink()
                shutil.rmtree(path)

    def _is_unfinished(self) -> bool:
        """Whether a run was interrupted here after the model in the folder, if any, was saved."""
        checkpoint, config = self.last_complete_checkpoint(), config_file(self.folder)
        saved_at = config.stat().st_mtime if config.exists() else 0
        return checkpoint is not None and (checkpoint / "trainer_state.json").stat().st_mtime > saved_at


def write_model(folder: Path, write: Callable[[Path], None]) -> list[str]:
    """Replaces the model in `folder` with the files that `write` makes, and returns their names.

    The config is removed first and written last, so a folder that has one always holds a complete model.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".saving-", dir=folder) as staging:
        write(Path(staging))
        add_checksums(Path(staging))
        for path in _files_to_back_up(folder, Path(staging)):
            back_up(path, folder, Path(path.name))
        config_file(folder).unlink(missing_ok=True)
        for path in list_model_files(folder):
            path.unlink()
        config = config_file(Path(staging))
        files = sorted(Path(staging).iterdir(), key=lambda path: path == config)
        for path in files:
            # safetensors makes files that only their owner can read.
            shutil.copymode(config, path)
            path.replace(folder / path.name)
    return [path.name for path in files]


def _files_to_back_up(folder: Path, staging: Path) -> list[Path]:
    """Returns the files that saving would remove and that are not part of an hf-ocrpost model."""
    replaced = {
        *list_model_files(folder),
        *(folder / path.name for path in staging.iterdir() if (folder / path.name).exists()),
    }
    card = folder / "README.md"
    is_own_model = _has_own_config(folder)
    return [
        path
        for path in sorted(replaced)
        if not is_own_model or (path == card and b"hf-ocrpost" not in card.read_bytes())
    ]


def _has_own_config(folder: Path) -> bool:
    with suppress(OSError, ValueError, AttributeError):
        config = json.loads((folder / "config.json").read_bytes())
        return bool(config.get("ocrpost")) or config.get("model_type") == GENERATOR_TYPE
    return (folder / ADAPTER_SETTINGS).is_file()


def _is_own_checkpoint(checkpoint: Path) -> bool:
    """Whether hf-ocrpost made it. An incomplete checkpoint is judged by its file names and its config."""
    if (schedule := _read_schedule_state(checkpoint)) is not None:
        return bool(schedule)
    names = [file.name for file in checkpoint.iterdir()]
    has_weights = any(name.endswith((".safetensors", ".bin")) and MODEL_FILE.fullmatch(name) for name in names)
    has_known_names = all(MODEL_FILE.fullmatch(name) or _TRAINER_FILE.fullmatch(name) for name in names)
    return has_known_names and (not has_weights or _has_own_config(checkpoint))


def check_resumable(checkpoint: str | os.PathLike[str], fingerprint: str) -> None:
    saved = _read_schedule_state(Path(checkpoint))
    if saved is None:
        raise InputError(f"there is no complete checkpoint in {checkpoint}; leave it out to use the last one")
    saved = CHECKPOINT_FORMAT.migrate(
        saved, place=checkpoint, advice="upgrade hf-ocrpost, or start again with --overwrite"
    )
    if saved["fingerprint"] != fingerprint:
        raise InputError(
            f"cannot resume {checkpoint}, which was made with other data or settings; "
            "repeat that command to finish it, use another folder, or start again with --overwrite"
        )


def kept_uncorrected(checkpoint: Path) -> bool:
    """Whether its run trains on uncorrected ground truth too, as all did that began before that was left out."""
    return bool((_read_schedule_state(checkpoint) or {}).get("keep_uncorrected", True))


def _read_schedule_state(checkpoint: Path) -> dict[str, Any] | None:
    """Returns None for an incomplete checkpoint: Trainer writes `trainer_state.json` last."""
    try:
        state = json.loads((checkpoint / "trainer_state.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return state.get("stateful_callbacks", {}).get(Schedule.__name__, {}).get("attributes", {})
