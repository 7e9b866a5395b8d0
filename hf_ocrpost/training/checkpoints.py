"""The folder that a run writes to: its lock, its checkpoints, and the finished model."""

import json
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from accelerate import PartialState
from filelock import BaseFileLock

from hf_ocrpost.documents.model_folder import (
    ADAPTER_SETTINGS,
    add_checksums,
    config_file,
    is_model_folder,
    list_model_files,
)
from hf_ocrpost.documents.outputs import acquire, back_up, release_and_remove
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.families import GENERATOR_TYPE
from hf_ocrpost.training.callbacks import CHECKPOINT_FORMAT, Schedule
from hf_ocrpost.training.distributed import run_on_each, run_on_main

_CHECKPOINT = re.compile(r"checkpoint-(\d+)")
_LOCK_FILE = ".hf-ocrpost.lock"
# This file is in a checkpoint while it is written or removed. It holds the folder's name, so a copy is not marked.
_INCOMPLETE = ".hf-ocrpost-incomplete"


class OutputFolder:
    """A run's output folder. Creating one checks that it is writable, and that no finished model would be lost.

    A new folder exists only while it is locked or has something in it, so a run that fails early leaves nothing behind.
    """

    def __init__(self, folder: str, *, overwrite: bool) -> None:
        self.folder, self._overwrite = Path(folder), overwrite
        self._created = [path.absolute() for path in (self.folder, *self.folder.parents) if not os.path.lexists(path)]
        self._release: weakref.finalize | None = None
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror}; choose another folder") from None
        if self._created:
            _remove_if_empty(self._created)
        elif not overwrite and (existing := list_model_files(self.folder)) and not self._is_unfinished():
            found = "a model" if is_model_folder(folder) else f"a file {existing[0].name}"
            raise InputError(f"there is already {found} in {folder}; use another folder, or --overwrite")

    def check_shared(self) -> None:
        """All processes must see the same folder, since each loads the best checkpoint from it. Each must call this."""
        with ExitStack() as stack:
            name = run_on_main(lambda: Path(stack.enter_context(tempfile.TemporaryDirectory(dir=self.folder))).name)
            is_visible = run_on_each((self.folder / name).exists)
        if not all(is_visible):
            raise InputError(
                f"all processes must share {self.folder}, and process {is_visible.index(False)} does not; "
                "choose a folder on a file system that every node mounts"
            )

    def lock(self) -> None:
        """Keeps other runs out, until `release` is called or this object is gone."""
        if not (self._release and self._release.alive):
            lock = acquire(self.folder / _LOCK_FILE, self.folder)
            self._release = weakref.finalize(self, _release, lock, self._created)

    def release(self) -> None:
        if self._release:
            self._release()

    def last_complete_checkpoint(self) -> Path | None:
        return next((path for path in reversed(self._checkpoints()) if _is_complete_checkpoint(path)), None)

    def check_checkpoints(self, start: object) -> None:
        """A run replaces and removes folders with a checkpoint's name, so none may be a user's, or be `start`."""
        for path in self._checkpoints():
            _require_checkpoint(path)
            if isinstance(start, str | os.PathLike) and Path(start).exists() and path.samefile(start):
                raise InputError(
                    f"{path} is the model to start from, and training here would delete it; use another folder"
                )

    def check_same_run(self, fingerprint: str) -> None:
        """Only `overwrite` lets a run remove the checkpoints of another."""
        for path in () if self._overwrite else filter(_is_complete_checkpoint, self._checkpoints()):
            check_resumable(path, fingerprint)

    @contextmanager
    def writing_checkpoint(self, step: int) -> Iterator[None]:
        """Marks the checkpoint as incomplete until every process has written its part. Every process must call it."""
        path = self.folder / f"checkpoint-{step}"

        def begin() -> None:
            # A user may have saved a model under this name since the run began.
            if path.is_dir() and list_model_files(path):
                _require_checkpoint(path)
            _mark_incomplete(path)

        run_on_main(begin)
        yield
        PartialState().wait_for_everyone()
        run_on_main((path / _INCOMPLETE).unlink)

    def remove_checkpoints(self, *, keep: Sequence[str] = (), up_to: int = 0) -> None:
        """Leaves those in `keep`, and as many of the newest others as make `up_to` in all."""
        own, kept = list(filter(_is_checkpoint, self._checkpoints())), {Path(path).name for path in keep}
        for path in reversed(own):
            if len(kept) < up_to and _is_complete_checkpoint(path):
                kept.add(path.name)
            if path.name not in kept:
                _remove_checkpoint(path)

    def _checkpoints(self) -> list[Path]:
        """Returns the folders that have a checkpoint's name, oldest first."""
        found = [(int(name[1]), path) for path in self.folder.iterdir() if (name := _CHECKPOINT.fullmatch(path.name))]
        return [path for _, path in sorted(found) if path.is_dir()]

    def _is_unfinished(self) -> bool:
        """Whether a run was interrupted here after the model in the folder, if any, was saved."""
        checkpoint, config = self.last_complete_checkpoint(), config_file(self.folder)
        saved_at = config.stat().st_mtime if config.exists() else 0
        return checkpoint is not None and (checkpoint / "trainer_state.json").stat().st_mtime > saved_at


def _release(lock: BaseFileLock | None, created: list[Path]) -> None:
    if lock:
        release_and_remove(lock)
    _remove_if_empty(created)


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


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


def _require_checkpoint(path: Path) -> None:
    if not _is_checkpoint(path):
        raise InputError(
            f"{path} is not a checkpoint that hf-ocrpost wrote there, and training here could replace it; "
            "rename it, or use another folder"
        )


def _is_checkpoint(path: Path) -> bool:
    """Whether a run wrote it under this name. A finished model, a renamed copy and a link are the user's."""
    if path.is_symlink() or (path / "README.md").exists():
        return False
    if (mark := path / _INCOMPLETE).exists():
        return mark.read_bytes() in (path.name.encode(), b"")
    state = _read_trainer_state(path)
    is_own = bool(_schedule_state(state)) and path.name == f"checkpoint-{state.get('global_step')}"
    return is_own or not any(path.iterdir())


def _is_complete_checkpoint(path: Path) -> bool:
    return _is_checkpoint(path) and bool(_read_trainer_state(path))


def _mark_incomplete(checkpoint: Path) -> None:
    checkpoint.mkdir(exist_ok=True)
    (checkpoint / _INCOMPLETE).write_bytes(checkpoint.name.encode())


def _remove_checkpoint(checkpoint: Path) -> None:
    """The mark goes last, so that a run which is killed meanwhile leaves a folder that the next one knows."""
    _mark_incomplete(checkpoint)
    for path in sorted(checkpoint.iterdir(), key=lambda path: path.name == _INCOMPLETE):
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
    checkpoint.rmdir()


def check_resumable(checkpoint: str | os.PathLike[str], fingerprint: str) -> None:
    if not (saved := _schedule_state(_read_trainer_state(Path(checkpoint)))):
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
    return bool(_schedule_state(_read_trainer_state(checkpoint)).get("keep_uncorrected", True))


def _read_trainer_state(checkpoint: Path) -> dict[str, Any]:
    """Returns nothing for an incomplete checkpoint."""
    if not (checkpoint / _INCOMPLETE).exists():
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads((checkpoint / "trainer_state.json").read_bytes()))
    return {}


def _schedule_state(trainer_state: dict[str, Any]) -> dict[str, Any]:
    return (trainer_state.get("stateful_callbacks") or {}).get(Schedule.__name__, {}).get("attributes", {})
