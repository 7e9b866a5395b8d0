import random

import pytest
from datasets import Dataset

from hf_ocrpost import Corrector

SENTENCES = [
    "the soldier drew his pension with great difficulty",
    "they did earnestly make their preparations for the winter",
    "the condition of the harbour was reported to the council",
    "a letter from the minister was read at the meeting",
    "he rode his horse along the road to the market",
    "she sold her house in the town to a merchant",
    "we shew the publick what the committee has decided",
    "the government will continue the north-west railway in the spring",
]


@pytest.fixture(scope="session")
def english_pairs():
    """Each letter is misread as one other, so the first pass knows no other confusion."""
    chance, letters = random.Random(0), "abcdefghiklmnoprstuvwy"
    truth = [chance.choice(SENTENCES) for _ in range(900)]
    wrong = dict(zip(letters, letters[3:] + letters[:3], strict=True)) | {" ": ""}
    ocr = ["".join(wrong.get(c, c) if chance.random() < 0.03 else c for c in line) for line in truth]
    ocr = [line.replace("rn", "r n").replace("ti", "t i") if chance.random() < 0.1 else line for line in ocr]
    return Dataset.from_dict({"ocr": ocr, "truth": truth, "document": [str(row // 30) for row in range(len(ocr))]})


@pytest.fixture(scope="session")
def english_validation():
    """With confusions that training never showed, as real pages have."""
    chance = random.Random(1)
    truth = [chance.choice(SENTENCES) for _ in range(300)]
    ocr = [
        "".join(chance.choice("aeimnrsu") if c != " " and chance.random() < 0.03 else c for c in line) for line in truth
    ]
    truth, ocr = (
        [
            f"{line} said mr {name}" if row % 5 == 0 else line
            for row, (line, name) in enumerate(zip(side, _names(), strict=False))
        ]
        for side in (truth, ocr)
    )
    return Dataset.from_dict({"ocr": ocr, "truth": truth, "document": [str(row // 30) for row in range(len(ocr))]})


def _names():
    chance = random.Random(2)
    while True:
        yield "".join(chance.choice("bdglmnrst") + chance.choice("aeiou") for _ in range(3))


@pytest.fixture(scope="session")
def train_english(make_trainer, english_pairs, english_validation):
    def train(model="channel", **settings):
        trainer = make_trainer(model, pairs=english_pairs, options={"eval_dataset": english_validation}, **settings)
        trainer.train()
        return trainer.args.output_dir

    return train


@pytest.fixture(scope="session")
def english_model(train_english):
    return train_english()


@pytest.fixture(scope="session")
def english(english_model):
    return Corrector.from_pretrained(english_model)
