"""A job whose edits come from another program's output: finding and reading the output for each file."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hf_ocrpost.correction.keep import KeepList
from hf_ocrpost.documents.archives import is_file, is_folder
from hf_ocrpost.documents.document import BlockDocument, Document, ReadOptions
from hf_ocrpost.documents.folders import enter_archive
from hf_ocrpost.documents.outputs import file_digest
from hf_ocrpost.documents.pairing import document_key, files_by_document
from hf_ocrpost.documents.registry import is_table, open_document, read_document
from hf_ocrpost.documents.sources import STANDARD_STREAM
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.correctors import Choice, Correctors
from hf_ocrpost.jobs.options import JobOptions, output_options
from hf_ocrpost.jobs.state import identify_model, model_name, settings_digest

_OPTIONS = ("threshold", "keep", "device", "encoding", "column")


@dataclass(frozen=True)
class PredictionSource:
    """A file or a folder, and the `column` of its tables. Without a `path`, the column is in the inputs themselves."""

    path: Path | None
    column: str | None
    inputs: Sequence[Path]

    @classmethod
    def parse(
        cls, given: str | None, column: str | None, inputs: Sequence[Path], options: JobOptions
    ) -> "PredictionSource":
        """Where the inputs are tables, a name that is no path is one of their columns."""
        path = None if given is None else Path(given).expanduser()
        if path and path != STANDARD_STREAM and not (path.exists() or is_file(path) or is_folder(path)):
            if options.column is None or column is not None:
                raise InputError(
                    f"there are no predictions at {given}; give a file or a folder, or a column with --column"
                )
            path, column = None, given
        for name, value in vars(options).items():
            if name not in _OPTIONS and value not in (None, {}):
                flag = name.replace("factors", "factor").replace("_", "-")
                raise InputError(f"--{flag} has no effect with predictions; leave it out")
        if path is None and (options.column in (None, column) or not all(map(os.path.exists, inputs))):
            raise InputError("predictions in a column need a table in a file, and its other column of OCR as --column")
        if path == STANDARD_STREAM and path in inputs:
            raise InputError("the OCR and the predictions cannot both be standard input; give a file for one")
        if path and is_folder(path) and inputs[0] == STANDARD_STREAM:
            raise InputError("standard input has no name to find in a folder; give its predictions as one file")
        return cls(path, column, inputs)

    def check_count(self, files: int) -> None:
        if self.path and not is_folder(self.path) and (files > 1 or self.inputs[0].is_dir()):
            raise InputError(f"for several files, expected a folder of predictions with their names, found {self.path}")

    def list_paths(self) -> list[Path]:
        """No output may replace one of these."""
        if self.path and is_folder(self.path):
            return [file for files in files_by_document(self.path).values() for file in files]
        return [self.path] if self.path else []


class GuardedPredictions(Correctors):
    def __init__(self, source: PredictionSource, model: str | None, options: JobOptions) -> None:
        from hf_ocrpost.predictions.guarding import PredictionGuard

        self._source, self._encoding = source, options.encoding
        self._guard = PredictionGuard(model, threshold=options.threshold, keep=options.keep, device=options.device)
        self._files = files_by_document(enter_archive(source.path)) if source.path and is_folder(source.path) else None
        origin = source.column or (source.path.resolve().name if source.path else "")
        self._name = f"predictions from {origin}" + (f", checked by {model_name(model)}" if model else "")
        keep = None if options.keep is None else KeepList.read(options.keep).entries
        self.digest = settings_digest(
            predictions=self._name, model=model and identify_model(model), **output_options(options, keep=keep)
        )

    def digest_for(self, source: Path) -> str:
        files = self._find(source)
        return settings_digest(job=self.digest, predictions=list(map(file_digest, files)))

    def choose(self, source: Path, document: Document, opening: str) -> Choice:
        from hf_ocrpost.predictions.answers import is_only_reasoning
        from hf_ocrpost.predictions.guarding import guarded_corrector
        from hf_ocrpost.predictions.proposer import Predictions

        if len(files := self._find(source)) != 1:
            found = " and ".join(file.name for file in files) or "none"
            raise InputError(f"expected one file of predictions for {source} in {self._source.path}, found {found}")
        texts = self._read(files[0])
        rows = document.texts() if self._source.column and isinstance(document, BlockDocument) else None
        if rows is not None and len(texts) == len(rows):
            predictions = Predictions.for_rows(rows, texts)
        else:
            predictions = Predictions(["\n".join(texts)])
        if not predictions.word_counts and any(map(is_only_reasoning, texts)):
            raise InputError(
                f"the predictions in {files[0]} hold only reasoning and no answer; let the model write more tokens"
            )
        if predictions.is_unrelated_to(opening):
            raise InputError(f"the predictions in {files[0]} have almost nothing in common with {source}; check them")
        return Choice(guarded_corrector(self._guard, predictions), self._name)

    def _find(self, source: Path) -> list[Path]:
        """In a folder, it has the name that the file has in its own folder or in the output, with any suffix."""
        if self._files is None:
            return [self._source.path or source]
        folders = [folder for folder in self._source.inputs if source != folder and source.is_relative_to(folder)]
        folder = folders[0] if folders else source.parent
        names = [document_key(source, folder), document_key(source, enter_archive(folder))]
        if folders and len(self._source.inputs) > 1:
            names.insert(0, f"{folder.resolve().name}/{names[0]}")
        found = next((self._files[name] for name in names if name in self._files), [])
        found = [file for file in found if file.resolve() != source.resolve()] or found
        return [file for file in found if file.name == source.name] or found

    def _read(self, file: Path) -> Sequence[str]:
        if self._source.column is None:
            if is_table(file):
                raise InputError(f"the predictions in {file} are a table; name its column with --predictions-column")
            return [read_document(file, encoding=self._encoding)]
        table = open_document(file, ReadOptions(self._encoding, self._source.column))
        assert isinstance(table, BlockDocument)
        return table.texts()
