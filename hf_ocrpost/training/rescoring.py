"""Fitting a trained model to a rescorer."""

import json
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from datasets import Dataset
from huggingface_hub import snapshot_download

from hf_ocrpost.correction.system import System
from hf_ocrpost.documents.model_folder import is_model_folder, list_model_files
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.devices import resolve_device
from hf_ocrpost.models.families import has_lattice
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.models.locations import locate
from hf_ocrpost.models.reader.causal import CausalModel, check_causal_model
from hf_ocrpost.models.reader.proposer import require_second_pass, rescorer_key
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training.calibration.rescorer import fit_rescorer_weights
from hf_ocrpost.training.checkpoints import OutputFolder, write_model
from hf_ocrpost.training.data.pairs import PairedDocument, require_pairs, to_documents


def fit_rescorer(
    model: str | os.PathLike[str],
    rescorer: str | os.PathLike[str],
    *,
    eval_dataset: Dataset,
    output_dir: str | os.PathLike[str],
    overwrite: bool = False,
) -> dict[str, float]:
    """Fits how a trained model should weigh a rescorer's evidence, and saves a copy of the model that knows it.

    Args:
        model: A tagger or a noisy-channel model: its folder, its Hub id, or the name of a packaged one.
        rescorer: The folder or Hub id of a causal language model.
        eval_dataset: Pairs with the columns ocr and truth, which the model was not trained on.
        output_dir: The folder to save the copy in.
        overwrite: Whether to replace a model in that folder, which may be the model's own.

    Returns:
        The weight of each measure of a reading: of the model's own ranking ("ranker"), of the rescorer ("language"), of
        its "length", and so on.
    """
    name, output = os.fspath(rescorer), OutputFolder(os.fspath(output_dir), overwrite=overwrite)
    loaded, _ = load_model(model)
    check_rescorer(name, loaded)
    factors = Settings.from_config(loaded.config).factor_names
    if not (documents := to_documents(require_pairs(eval_dataset, "eval_dataset"), factors)):
        raise InputError("expected text to validate on, found only blank lines; give more pairs")
    rescorers = add_rescorer_weights(loaded.to(resolve_device(None)), name, documents)

    def write(folder: Path) -> None:
        for file in list_model_files(find_model_folder(model)):
            shutil.copyfile(file, folder / file.name)
        config = json.loads((folder / "config.json").read_bytes()) | {"rescorers": rescorers}
        (folder / "config.json").write_text(json.dumps(config, indent=2), encoding="utf-8")

    write_model(output.folder, write)
    return rescorers[rescorer_key(name)]


def check_rescorer(name: str, model: Any) -> None:
    """Refuses, before any slow work, a rescorer or a model that cannot work together. A new model is None."""
    if model is not None:
        require_second_pass(System.from_model(model).proposer if has_lattice(model) else None)
    check_causal_model(name)


def add_rescorer_weights(model: Any, name: str, documents: Sequence[PairedDocument]) -> dict[str, dict[str, float]]:
    """Returns the model's `rescorers` with this one fitted."""
    fitted = fit_rescorer_weights(System.from_model(model), CausalModel.load(name, str(model.device)), documents)
    return model.config.rescorers | {rescorer_key(name): fitted}


def find_model_folder(name: str | os.PathLike[str]) -> Path:
    return Path(location if is_model_folder(location := locate(name)) else snapshot_download(location))
