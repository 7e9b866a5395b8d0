"""How well the packaged model's detector does on its validation text, before and after correction.

The packaged language models have counted that text, so they are first built again from the training documents alone.
"""

import argparse
from pathlib import Path

from datasets import Dataset

from hf_ocrpost import Corrector, Detector, load_pairs, score, split_pairs
from hf_ocrpost.detection.evaluation import score_detection
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.training.data.corpus import read_corpora
from hf_ocrpost.training.data.pairs import to_documents
from hf_ocrpost.training.data.training_data import TrainingData
from hf_ocrpost.training.tagger.language_models import fit_language_models

# As in recipes/tagger_icelandic.py.
CLEAN = {"news-2015-2021": 2.0, "news-error-corpus": 2.0, "books-1852-1922": 2.0, "sagas": 0.5}
CLEAN |= {"statutes-from-1950": 0.5, "statutes-to-1949": 1.0}
VALIDATION_SHARE, SEED, MAX_NGRAMS = 0.2, 42, 2_400_000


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
    args = parser.parse_args()

    train, validation = split_pairs(load_pairs(args.data / "train"), validation_share=VALIDATION_SHARE, seed=SEED)
    corpora = read_corpora([(args.data / "clean" / f"{name}.txt", weight) for name, weight in CLEAN.items()], None)
    training_data = TrainingData(to_documents(train), corpora, injector=None, unrelated_lines=False, seed=SEED)
    model = load_model("icelandic")[0]
    fit_language_models(model, None, training_data, training_data.documents, to_documents(validation), MAX_NGRAMS)
    report("without the validation text in its language model", model, validation)
    report("as packaged", load_model("icelandic")[0], validation)


if __name__ == "__main__":
    main()
