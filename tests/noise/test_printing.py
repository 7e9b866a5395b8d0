import json
import pickle
from pathlib import Path

import jiwer
import pytest
from datasets import Dataset

from hf_ocrpost import Corrector, InputError, PostCorrectionConfig, PostCorrectionTrainer, PrintInjector
from hf_ocrpost.imaging.typefaces import find_typefaces, set_line
from hf_ocrpost.noise import printing
from hf_ocrpost.training.data.corpus import PageSample

pytestmark = pytest.mark.usefixtures("tesseract")

LINES = [
    "The committee met on Monday at the town hall,",
    "and heard a report on the state of the harbour.",
    "Several members spoke against the proposal.",
] * 4
# Each is on a page of its own.
INDICES = range(0, 20 * len(LINES), 20)


def test_the_errors_grow_with_the_wear():
    clean, worn = (jiwer.cer(LINES, PrintInjector("eng", wear=wear).corrupt(LINES, INDICES)) for wear in (0, 1.6))

    assert clean < 0.03 and 0.05 < worn < 0.6


def test_a_row_gets_the_same_errors_in_any_batch_and_process():
    injector = PrintInjector("eng", cache=False, wear=1.5)
    whole = injector.corrupt(LINES, range(len(LINES)))

    mapped = Dataset.from_dict({"text": LINES}).map(injector, batched=True, with_indices=True, batch_size=7, num_proc=2)

    assert mapped["ocr"][:] == whole != LINES and mapped["truth"][:] == LINES
    assert pickle.loads(pickle.dumps(injector)).corrupt(LINES[5:6], [5]) == whole[5:6]
    assert injector.for_epoch(1).corrupt(LINES, range(len(LINES))) != whole


def test_several_workers_read_what_one_does(monkeypatch):
    monkeypatch.setattr(printing, "_BATCH_LINES", 3)

    one, three = (PrintInjector(["eng", "isl"], workers=n, cache=False).corrupt(LINES, INDICES) for n in (1, 3))

    assert one == three


def test_a_reading_is_made_once_and_a_damaged_cache_only_costs_time(tmp_path, monkeypatch, caplog):
    read, read_lines = [], printing.read_lines
    monkeypatch.setattr(printing, "read_lines", lambda images, model: read.extend(images) or read_lines(images, model))

    first = PrintInjector("eng", cache=tmp_path).corrupt(LINES[:3], range(3))
    more = PrintInjector("eng", cache=tmp_path).corrupt(LINES[:4], range(4))
    assert (more[:3], len(read)) == (first, 4)

    PrintInjector("eng", cache=tmp_path, wear=2).corrupt(LINES[:1], [0])
    assert len(read) == 5

    next(tmp_path.iterdir()).write_text("not a database" * 100)
    assert PrintInjector("eng", cache=tmp_path).corrupt(LINES[:3], range(3)) == first
    assert "not being cached" in caplog.text


def test_lines_margins_and_the_style_of_quotation_marks_are_kept():
    text = f'  "{LINES[0]}"\r\n\n{" ".join(LINES[:3])} \n'

    [noisy] = PrintInjector("eng", fonts="LiberationSerif-Regular.ttf", wear=0).corrupt([text], [0])

    assert noisy.startswith('  "The') and noisy.endswith(" \n") and '"\r\n\n' in noisy and noisy.count("\n") == 3
    assert jiwer.cer(text, noisy) < 0.03


def test_blackletter_has_the_long_s_which_a_roman_model_reads_as_f():
    noisy = " ".join(PrintInjector("eng", fonts="fraktur", wear=0).corrupt(["most sisters insist"] * 4, INDICES[:4]))

    assert "f" in noisy and "ſ" not in noisy


def test_what_a_font_lacks_is_borrowed_and_not_left_blank():
    [[typeface]] = find_typefaces(["Century-Catalogue.ttf"])

    assert not typeface.has("ǹ") and not typeface.has("ж")
    assert set_line("man ǹ", typeface).sum() > set_line("man n", typeface).sum()
    assert set_line("жена", typeface).sum() > 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tesseract": "xyz"}, "apt-get install tesseract-ocr-xyz"),
        ({"tesseract": []}, "needs a Tesseract model"),
        ({"fonts": "gothic"}, "cannot find the font 'gothic'"),
        ({"fonts": __file__}, "cannot load the font"),
        ({"wear": 4}, "wear to be from 0 to 3"),
        ({"workers": 0}, "workers"),
    ],
)
def test_wrong_settings_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        PrintInjector(**{"tesseract": "eng"} | arguments)


def test_a_missing_tesseract_gets_the_install_command(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))

    with pytest.raises(InputError, match="apt-get install tesseract-ocr"):
        PrintInjector("eng")


def test_the_sample_of_pages_and_the_rest_make_up_the_clean_text():
    class Perfect:
        def corrupt(self, texts, indices):
            return texts

    rows, pages = [f"word{number} " * 30 + "end" for number in range(400)], PageSample(200, seed=0)

    rest = [row for block in pages.take_from([rows[:150], rows[150:]]) for row in block]
    printed = " ".join(pages.print_with(Perfect())["truth"]).replace("- ", "")

    assert 30 <= len(rows) - len(rest) <= 50 and len(set(rest)) == len(rest)
    assert [row for row in rows if (row.split()[0] + " " in printed) == (row in rest)] == []
    assert max(rows.index(row) for row in rows if row not in rest) > 300


def test_corrupt_prints(cli):
    done = cli("corrupt", "--print", "eng", "--wear", 1.5, stdin="\n".join(LINES).encode())

    assert done.stdout.decode().split("\n") == PrintInjector("eng", wear=1.5).corrupt(LINES, range(len(LINES))) != LINES
    assert "--wear is only for --print" in cli("corrupt", "--random", "abc", "--wear", 1).refusal


def test_one_command_trains_a_model_from_clean_text(cli, put, make_pairs):
    put("clean.txt", "\n".join(make_pairs(600)["truth"]))

    # The English model has no þ, so it must misread it.
    done = cli(
        "train", "--clean", "clean.txt", "--print", "eng", "--printed-lines", 100, "--method", "channel", "-o", "m"
    )

    assert done.status == 0 and done.stdout.startswith(b"validation, on printed pages")
    assert Corrector.from_pretrained("m").correct("hann kom heim og bad var gott vedur").text.endswith("gott veður")
    assert json.loads(Path("m/config.json").read_text())["ocrpost"]["keep_typography"]
    assert "Its pairs were printed" in Path("m/README.md").read_text()


def test_printed_pages_add_to_real_pairs_but_not_to_their_validation(make_trainer, make_pairs):
    clean = Dataset.from_dict({"text": make_pairs(600, seed=1)["truth"]})
    options = {"clean": clean, "injector": PrintInjector("eng")}

    plain, mixed = make_trainer("channel"), make_trainer("channel", options=options, printed_lines=140)

    assert mixed.eval_dataset[:] == plain.eval_dataset[:]
    assert len(mixed._training_data.pairs) > len(plain._training_data.pairs) + 50


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--print eng", "--print needs --clean"),
        ("--print eng --clean clean.txt", "give more clean text"),
        ("--print eng --clean clean.txt --table t.tsv", "not allowed with"),
        ("gt --printed-lines 500", "only for --print"),
        ("--print eng --clean clean.txt --printed-lines 99", "printed_lines of 100 or more"),
    ],
)
def test_train_refuses_what_cannot_be_printed(cli, put, arguments, message):
    put("clean.txt", "far too short")

    assert message in cli("train", *arguments.split(), "-o", "m").refusal


def test_the_trainer_refuses_a_printer_with_nothing_to_print(tmp_path):
    with pytest.raises(InputError, match="prints clean text"):
        PostCorrectionTrainer("tagger", PostCorrectionConfig(str(tmp_path)), injector=PrintInjector("eng"))
