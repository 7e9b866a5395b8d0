import json
import shutil
from pathlib import Path

import pytest
import torch
from datasets import Dataset, concatenate_datasets
from PIL import Image
from safetensors.torch import load_file
from transformers import TrainerCallback

from hf_ocrpost import Corrector, InputError, Recognizer, load_line_images, score
from hf_ocrpost.models.recognizer import PRESETS, RecognizerConfig, RecognizerModel
from hf_ocrpost.recognition.recognizer import LineImageProcessor, load_recognizer


def texts(model, images, **options):
    return [reading.text for reading in Recognizer.from_pretrained(model, **options).recognize(images)]


def test_it_reads_lines_that_it_never_saw(tiny_recognizer, make_lines):
    lines = make_lines(30, seed=1)

    readings = Recognizer.from_pretrained(tiny_recognizer).recognize(lines)

    assert score(predictions=[each.text for each in readings], references=list(lines["text"])).corrected.cer < 0.03
    assert all(len(each.confidences) == len(each.text) and 0.5 < each.confidence <= 1 for each in readings)
    files = {"README.md", "config.json", "model.safetensors", "preprocessor_config.json"}
    assert {path.name for path in tiny_recognizer.iterdir()} == files


def test_a_blank_image_reads_as_nothing(tiny_recognizer, printed):
    assert texts(tiny_recognizer, [Image.new("L", (90, 30), 255), printed("47 10"), Image.new("1", (1, 1))]) == [
        "",
        "47 10",
        "",
    ]


@pytest.mark.parametrize("preset", PRESETS)
def test_a_line_reads_the_same_in_any_batch(preset, printed):
    model = RecognizerModel(RecognizerConfig(characters="ab", **PRESETS[preset])).eval()
    processor = LineImageProcessor(height=model.config.height)
    alone, both = (
        processor(images, return_tensors="pt") for images in (printed("14"), [printed("14"), printed("7" * 9)])
    )

    with torch.no_grad():
        frames = model.frame_counts(alone["widths"][0])
        assert torch.allclose(model(**alone).logits[0, :frames], model(**both).logits[0, :frames], atol=1e-5)


def test_two_good_models_outvote_an_untrained_one(tiny_recognizer, make_recognizer_trainer, printed):
    trainer = make_recognizer_trainer(max_steps=1, learning_rate=1e-9)
    trainer.train()
    models = [trainer.args.output_dir, tiny_recognizer, tiny_recognizer]

    assert texts(models, [printed("850 17")]) == ["850 17"] != texts(models[0], [printed("850 17")])


def test_fine_tuning_adds_characters_and_keeps_what_was_learned(tiny_recognizer, make_recognizer_trainer, make_lines):
    trainer = make_recognizer_trainer(tiny_recognizer, lines=make_lines(40, letters="01X"), learning_rate=1e-6)
    trainer.train()

    old, new = (load_recognizer(folder)[0].config.characters for folder in (tiny_recognizer, trainer.args.output_dir))
    assert new == old + "X" and trainer.evaluate(make_lines(10, seed=2))["eval_cer"] < 0.1


def test_it_stops_early_when_validation_does_not_improve(tiny_recognizer, make_recognizer_trainer):
    trainer = make_recognizer_trainer(tiny_recognizer, max_steps=500, eval_steps=2, patience=2, learning_rate=1e-9)

    assert 6 <= trainer.train().global_step < 30


@pytest.mark.slow
def test_a_resumed_run_ends_like_an_uninterrupted_one(make_recognizer_trainer, tmp_path):
    class Interruption(TrainerCallback):
        def on_step_begin(self, args, state, control, **_):
            if state.global_step == 3:
                raise KeyboardInterrupt

    make_recognizer_trainer(folder=tmp_path / "whole").train()
    with pytest.raises(KeyboardInterrupt):
        make_recognizer_trainer(folder=tmp_path / "cut", options={"callbacks": [Interruption()]}).train()
    with pytest.raises(InputError, match="other data or settings"):
        make_recognizer_trainer(folder=tmp_path / "cut", per_device_train_batch_size=4).train()
    make_recognizer_trainer(folder=tmp_path / "cut").train()

    whole, cut = (load_file(tmp_path / name / "model.safetensors") for name in ("whole", "cut"))
    assert all(torch.equal(whole[name], cut[name]) for name in whole)


def test_lines_that_cannot_be_learned_are_reported(make_recognizer_trainer, make_lines, printed, caplog):
    odd = Dataset.from_dict({"image": [printed("1"), printed("4")], "text": ["0 1 4 5 7 8 " * 5, None]})
    lines = concatenate_datasets([make_lines(10), odd])

    make_recognizer_trainer(lines=lines, options={"eval_dataset": make_lines(3)})

    assert "no transcription (1): 12" in caplog.text and "too little ink for their text (1): 11" in caplog.text


def test_a_few_transcribed_lines_among_many_are_enough(make_recognizer_trainer, printed, tmp_path, caplog):
    for number in range(60):
        printed("14").save(tmp_path / f"{number}.png")
        (tmp_path / f"{number}.gt.txt").write_text("14" if number < 6 else "\n")
    (tmp_path / "0.png").write_bytes(b"cut off")

    trainer = make_recognizer_trainer(lines=load_line_images(tmp_path), max_steps=1)
    trainer.train()

    assert "no transcription (54)" in caplog.text and "cannot be opened (1): 0" in caplog.text
    assert "fine-tuned from" not in Path(trainer.args.output_dir, "README.md").read_text()


def test_each_kind_of_model_is_sent_to_its_own_command(tiny_recognizer, tiny_channel):
    with pytest.raises(InputError, match="hf-ocrpost recognize"):
        Corrector.from_pretrained(tiny_recognizer)
    with pytest.raises(InputError, match="--method recognizer"):
        Recognizer.from_pretrained(tiny_channel)


def test_a_model_from_the_future_or_without_its_processor_is_refused(tiny_recognizer, tmp_path):
    folder = Path(shutil.copytree(tiny_recognizer, tmp_path / "model"))
    (folder / "preprocessor_config.json").write_text('{"height": 48}')
    with pytest.raises(InputError, match="a height of 16"):
        Recognizer.from_pretrained(folder)

    (folder / "preprocessor_config.json").unlink()
    with pytest.raises(InputError, match=r"missing, incomplete or unreadable .*image processor"):
        Recognizer.from_pretrained(folder)

    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"ocrpost": {"format_version": 99}}))
    with pytest.raises(InputError, match="version 99"):
        Recognizer.from_pretrained(folder)


def test_lines_load_alike_from_files_parquet_and_saved_data_sets(make_lines, tmp_path):
    lines = make_lines(3)
    (tmp_path / "files").mkdir()
    for number, row in enumerate(lines, 1):
        row["image"].save(tmp_path / f"files/{number}.bin.png")
        row["image"].save(tmp_path / f"files/{number}.nrm.png")
        (tmp_path / f"files/{number}.gt.txt").write_text(row["text"] + "\r\n", encoding="utf-8-sig")
    lines.rename_columns({"image": "scan", "text": "gt"}).to_parquet(tmp_path / "lines.parquet")
    lines.save_to_disk(tmp_path / "saved")

    shutil.copytree(tmp_path / "files", tmp_path / "listed", ignore=shutil.ignore_patterns("*.txt", "*.nrm.png"))
    listed = "".join(f"{number},{number}.bin.png,{text}\n" for number, text in enumerate(lines["text"], 1))
    (tmp_path / "listed/metadata.csv").write_text(f"id,file_name,text\n{listed}")

    assert len(set(load_line_images([tmp_path / "files", tmp_path / "saved"])["id"])) == 6
    for source in ("files", "lines.parquet", "saved", "listed", "listed/metadata.csv"):
        loaded = load_line_images(tmp_path / source)
        assert list(loaded["id"]) == ["1", "2", "3"] and list(loaded["text"]) == list(lines["text"])
        assert [image.tobytes() for image in loaded["image"]] == [image.tobytes() for image in lines["image"]]
