"""How well the packaged model's detector does on its validation text, before and after correction.

The packaged language model has counted that text, so it is first built again from the training documents alone. With
--refit, the detector and the language's profile are fitted as the trainer does, and stored in the package.
"""

import argparse
import json
import tempfile
from dataclasses import replace
from pathlib import Path

from datasets import Dataset

from hf_ocrpost import Corrector, Detector, PostCorrectionConfig, load_pairs, pretrained_path, score, split_pairs
from hf_ocrpost.correction.system import System
from hf_ocrpost.detection.evaluation import score_detection
from hf_ocrpost.models.lattice.word_counts import EMPTY_WORD_COUNTS
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training.calibration.edits import make_samples
from hf_ocrpost.training.data.corpus import read_corpora
from hf_ocrpost.training.data.pairs import to_documents
from hf_ocrpost.training.data.training_data import TrainingData
from hf_ocrpost.training.learners.base import Learner, add_language_profile
from hf_ocrpost.training.learners.language_model import recount_ground_truth
from hf_ocrpost.training.validation import Validator

# As in recipes/tagger_icelandic.py.
CLEAN = ("news-2015-2021.txt", "sagas.txt", "statutes-from-1950.txt", "statutes-to-1949.txt")
VALIDATION_SHARE, SEED = 0.2, 42


class Loaded(Learner):
    def __init__(self, model):
        self.model = model


def without_validation(model, training_data):
    recount_ground_truth(model, training_data.documents, [], False)
    model.set_group(
        EMPTY_WORD_COUNTS.extended_with(["\n".join(training_data.truths), *(text for text, _ in training_data.clean)])
    )
    return model


def refit(model, training_data, validation):
    learner, old = Loaded(model), Settings.from_config(model.config)
    settings = add_language_profile(old, Settings(), learner, training_data, validation)
    settings.store(model.config)
    samples = [sample for sample in make_samples(validation, SEED) if not sample.is_injected]
    with tempfile.TemporaryDirectory() as folder:
        validator = Validator(System.from_model(model), PostCorrectionConfig(folder))
        detection = validator.fit_detector(list(zip(samples, validator.find_edits(samples), strict=True)), None)
    replace(settings, detection=detection).store(model.config)


def report(name, model, pairs):
    corrector = Corrector(model)
    detector, corrected = Detector(corrector), corrector.correct_dataset(pairs)
    scores = score(predictions=corrected, references=pairs["truth"], ocr=pairs["ocr"], resamples=0)
    print(f"{name}: CER down by {scores.cer_reduction:.1%}, WER by {scores.wer_reduction:.1%}")
    print(f"  on the OCR:       {score_detection(detector, pairs)}")
    print(f"  after correction: {score_detection(detector, Dataset.from_dict(pairs[:] | {'ocr': corrected}))}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the Icelandic folder with train/ and clean/")
    parser.add_argument("--refit", action="store_true")
    args = parser.parse_args()

    train, validation = split_pairs(load_pairs(args.data / "train"), validation_share=VALIDATION_SHARE, seed=SEED)
    corpora = read_corpora([args.data / "clean" / name for name in CLEAN], None)
    training_data = TrainingData(to_documents(train), corpora, injector=None, unrelated_lines=False, seed=SEED)
    model = without_validation(load_model("icelandic")[0], training_data)
    if args.refit:
        refit(model, training_data, to_documents(validation))
        path = Path(pretrained_path("icelandic"), "config.json")
        config = json.loads(path.read_text(encoding="utf-8")) | {"ocrpost": model.config.ocrpost}
        path.write_text(json.dumps(config, indent=2, sort_keys=True) + "\n", encoding="utf-8")
    report("without the validation text in its language model", model, validation)
    report("as packaged", load_model("icelandic")[0], validation)


if __name__ == "__main__":
    main()
