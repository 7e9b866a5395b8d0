"""Train the tagger that ships in the package as `icelandic`, and test it."""

from dataclasses import dataclass, field
from pathlib import Path

from transformers import pipeline

from hf_ocrpost import PostCorrectionConfig, PostCorrectionTrainer, download_icelandic, load_pairs, run_recipe, score

# Files of DATA/clean, with their weights and credits. IcePaHC is left out: its licence would apply to the model.
CLEAN = {
    "news-2015-2021.txt": (2.0, "News: the gold part of GreynirCorpus, by Miðeind (CC BY 4.0)."),
    "news-error-corpus.txt": (2.0, "More news: the Icelandic Error Corpus, by Ingason and others (CC BY 4.0)."),
    "books-1852-1922.txt": (2.0, "Books of 1852-1922: Project Gutenberg (public domain)."),
    "sagas.txt": (0.5, "Sagas: the Icelandic Saga Database, by Sveinbjörn Þórðarson (public domain)."),
    "statutes-from-1950.txt": (0.5, "Statutes from 1950: Lagasafn, by way of althingi-net/lagasafn-xml (MIT)."),
    "statutes-to-1949.txt": (1.0, "Statutes to 1949: the same source."),
}
PAIRS_CREDIT = (
    "Pairs: newspapers of 1874-1913, read by ABBYY FineReader and corrected at the Árni Magnússon Institute for "
    "Icelandic Studies (Jasonarson et al. 2023; Apache-2.0)."
)
TESTS = {"test-old": "Newspapers of 1874-1913", "test-modern": "Newspapers of the 1980s and 1990s"}
TEST_SECTION = """## Scores on the test sets

These are the percentages of errors that the model removes from the test sets of Jasonarson et al. (2023), measured by
character error rate (CER) and word error rate (WER). They are the best guide to what it does on new text. It was
scored on no other period or kind of text.

| Test set | CER reduction | WER reduction |
|---|---|---|
{}

The model was not trained on these sets, but they were seen during development: earlier versions of it were scored
on them, and the rule that keeps wide gaps is based on their ground truth.

The ground truth of the validation lines below was added to the language model after scoring, so they cannot
test it again.

"""


@dataclass
class Options:
    data: str | None = field(
        default=None, metadata={"help": "A folder with train/ and clean/. By default the pairs alone are downloaded."}
    )
    clean: list[str] = field(default_factory=list, metadata={"help": "More error-free text: PATH or PATH:WEIGHT."})


def main(options: Options, config: PostCorrectionConfig) -> None:
    data = Path(options.data or download_icelandic())
    available = {data / "clean" / name: about for name, about in CLEAN.items() if (data / "clean" / name).is_file()}
    credits = [PAIRS_CREDIT, *(credit for _, credit in available.values())]
    config.credits = config.credits or "\n".join(f"- {credit}" for credit in credits)

    trainer = PostCorrectionTrainer(
        model="tagger",
        args=config,
        train_dataset=load_pairs(data / "train"),
        clean=[*((path, weight) for path, (weight, _) in available.items()), *options.clean],
    )
    trainer.train()
    if not trainer.is_world_process_zero():
        return
    print(f"validation\n{trainer.validation_scores}")

    fix = pipeline("text2text-generation", model=config.output_dir)
    rows = []
    for folder in sorted(data.glob("test*/"), reverse=True):
        test = load_pairs(folder)
        corrected = fix("\n".join(test["ocr"]))[0]["generated_text"].split("\n")
        scores = score(predictions=corrected, references=test["truth"], ocr=test["ocr"])
        print(f"\n{folder.name}\n{scores}")
        rows.append(
            f"| {TESTS.get(folder.name, folder.name)} | {scores.cer_reduction:.1%} | {scores.wer_reduction:.1%} |"
        )
    if rows:
        card, heading = Path(config.output_dir, "README.md"), "## Scores on validation"
        text = card.read_text(encoding="utf-8").replace(heading, TEST_SECTION.format("\n".join(rows)) + heading)
        card.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    run_recipe(
        main,
        Options,
        output_dir="runs/icelandic",
        max_steps=30_000,
        warmup_steps=360,
        injected_share=0.8,
        weight_decay=0.05,
        # Nine models must fit in a wheel of 100 MB.
        max_ngrams=2_400_000,
        # Calibration gains more from further documents than the network does.
        validation_share=0.2,
        count_validation=True,
        eval_strategy="no",
        language="is",
        license="apache-2.0",
    )
