"""Fine-tune the Icelandic model on 13 pages read by Tesseract, score it on 3 more, and correct a line of English."""

import logging
import sys
from pathlib import Path

from transformers import pipeline

from hf_ocrpost import Corrector, PostCorrectionConfig, PostCorrectionTrainer, load_pairs, score

SAMPLE = Path(__file__).parent
LINES_SHOWN = 5
ENGLISH = "Tho vessel strnck npon the rocks, and tbe crew wero saved by tlie lifeboat."


def main(output: str = "runs/demo") -> None:
    logging.basicConfig(format="%(message)s")
    logging.getLogger("hf_ocrpost").setLevel(logging.INFO)

    trainer = PostCorrectionTrainer(
        model="icelandic",
        args=PostCorrectionConfig(output, overwrite=True, language="is", eval_steps=0.25),
        train_dataset=load_pairs(SAMPLE / "train"),
    )
    trainer.train()

    test = load_pairs(SAMPLE / "test")
    for title, model in (("The packaged model", "icelandic"), ("After fine-tuning", output)):
        corrected = Corrector.from_pretrained(model).correct_lines(test["ocr"], documents=test["document"])
        scores = score(predictions=corrected, references=test["truth"], ocr=test["ocr"])
        print(f"\n{title}, on the held-out pages:\n{scores}")

    page = min((SAMPLE / "test" / "ocr").iterdir())
    before = page.read_text(encoding="utf-8")
    after = pipeline("text2text-generation", model=output)(before)[0]["generated_text"]
    saved = Path(output) / f"corrected-{page.name}"
    saved.write_text(after, encoding="utf-8")
    changed = [(old, new) for old, new in zip(before.splitlines(), after.splitlines(), strict=True) if old != new]
    print(f"\n{len(changed)} lines of {page.name} changed. The whole page is in {saved}.")
    for old, new in changed[:LINES_SHOWN]:
        print(f"\nbefore: {old}\nafter:  {new}")

    english = Corrector.from_pretrained("english").correct(ENGLISH).text
    print(f"\nThe packaged English model needs no training:\n\nbefore: {ENGLISH}\nafter:  {english}")


if __name__ == "__main__":
    main(*sys.argv[1:])
