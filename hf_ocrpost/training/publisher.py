"""The end of a run: the finished model and its card, in their folder and on the Hub."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from huggingface_hub import CommitInfo

from hf_ocrpost.errors import InputError
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.hub import Repository
from hf_ocrpost.training.loop import Loop
from hf_ocrpost.training.output import write_model
from hf_ocrpost.training.processes import on_first

logger = logging.getLogger(__name__)


class Publisher(Loop):
    _saved_files: Sequence[str] = ()

    def _card_text(self) -> str:
        raise NotImplementedError

    def _card_metadata(self, args: PostCorrectionConfig) -> str:
        """As much of its YAML as is known before training."""
        raise NotImplementedError

    def _finished_weights(self) -> dict | None:
        return None

    def _gather_weights(self) -> None:
        """For a model that is sharded."""

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        if self.is_in_train:
            self._gather_weights()
        if _internal_call:
            self._save(output_dir)
        elif self.args.should_save:
            write_model(Path(output_dir or self.args.output_dir), self._write_finished)

    def push_to_hub(
        self,
        commit_message: str = "End of training",
        blocking: bool = True,
        *,
        token: str | None = None,
        revision: str | None = None,
        private: bool | None = None,
        **card: Any,
    ) -> CommitInfo | None:
        """Uploads the finished model, and nothing else that its folder may hold. Only the first process does."""
        if not blocking:
            raise InputError("blocking=False is not supported: the upload is one commit, which is waited for")
        _refuse_card_options(card)
        if not self._saved_files:
            raise InputError("expected a trained model to upload, found none; call train() first")
        if not self.is_world_process_zero():
            return None
        try:
            repository = self._open_repository(self.args, token, revision, private)
        except InputError as error:
            raise InputError(f"{error}; the model is safe in {self.args.output_dir}, for `hf-ocrpost push`") from error
        return repository.upload(self._output.folder, self._saved_files, commit_message)

    def init_hf_repo(self, *_: Any, **__: Any) -> None:
        """Trainer's constructor would, after the slow preparations. The repository was opened before them."""

    def create_model_card(self, **card: Any) -> None:
        _refuse_card_options(card)
        if self.is_world_process_zero():
            self._write_card(self._output.folder)

    def _open_repository(
        self,
        args: PostCorrectionConfig,
        token: str | None = None,
        revision: str | None = None,
        private: bool | None = None,
    ) -> Repository:
        return Repository.open(
            args.hub_model_id or self._output.folder.resolve().name,
            token=token or args.hub_token,
            private=args.hub_private_repo if private is None else private,
            revision=revision or args.hub_revision,
            card=f"---\n{self._card_metadata(args)}---\n",
        )

    def _finish(self) -> None:
        self._saved_files = on_first(self._finish_folder)

    def _finish_folder(self) -> list[str]:
        names = write_model(self._output.folder, self._write_finished)
        if self.args.save_total_limit is None:
            self._output.remove_checkpoints()
        logger.info(f"Saved the model in {self.args.output_dir}")
        return names

    def _write_finished(self, folder: Path) -> None:
        self._save(str(folder), self._finished_weights())
        self._write_card(folder)

    def _write_card(self, folder: Path) -> None:
        (folder / "README.md").write_text(self._card_text(), encoding="utf-8")


def _refuse_card_options(options: dict[str, Any]) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"{given[0]} is not supported: the card takes language, license and datasets from the config")
