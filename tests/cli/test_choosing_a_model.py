import json
from pathlib import Path

import pytest

from hf_ocrpost import Corrector, correct_files
from hf_ocrpost.models.packaged import choose_packaged, sample_words

PAGES = {
    "english": "Tho committee met on Monday at the town hall, aud heard a report on tbe harbour.\n",
    "french": "Le gouvernemenl a décidé qne la séance serait remise à la semaine prochaine.\n",
    "german": "Die Regiernng hat befchlossen, den Vertrag nichl zu erneuern.\n",
    "icelandic": "pessi rnaður kom heim i gær, og pað var gott veður\n",
}
OTHERS = {
    "swedish": "Regeringen har beslutat att icke förnya fördraget, och riksdagen sammanträder åter i nästa vecka.",
    "danish": "Regeringen har besluttet ikke at forny traktaten, og rigsdagen træder sammen igen i næste uge.",
    "dutch": "De regering heeft besloten het verdrag niet te vernieuwen, en de kamer komt volgende week weder bijeen.",
    "italian": "Il governo ha deciso di non rinnovare il trattato, e la camera si riunirà di nuovo lunedì prossimo.",
    "spanish": "El gobierno ha decidido que no se renueve el tratado, y las cortes se reunirán la semana próxima.",
    "latin": "Senatus foedus renovandum non esse censuit, atque legatos proximo mense iterum convenire iussit.",
    "finnish": "Hallitus on päättänyt olla uudistamatta sopimusta, ja eduskunta kokoontuu jälleen ensi viikolla.",
    "russian": "Правительство решило не возобновлять договора, и дума соберётся снова на будущей неделе.",
}


def test_each_file_gets_the_model_of_its_language_and_a_resumed_job_says_the_same(cli, put):
    for name, text in (PAGES | {"swedish": OTHERS["swedish"], "numbers": "1849 - 12\n", "empty": ""}).items():
        put(f"pages/{name}.txt", text)

    first, again = cli("correct", "pages", "-o", "out"), cli("correct", "pages", "-o", "out")

    for name, text in PAGES.items():
        assert Path(f"out/{name}.txt").read_text() == Corrector.from_pretrained(name).correct(text).text != text
        assert f"pages/{name}.txt: using the model {name}\n" in first.stderr
    assert (first.status, Path("out/swedish.txt").read_text()) == (0, OTHERS["swedish"])
    assert "icelandic: pages/swedish.txt.\n" in first.stderr and "hf-ocrpost train --clean TEXT --print" in first.stderr
    assert again.stderr.replace(" (7 by an earlier run)", "") == first.stderr


def test_standard_input_is_read_once(cli):
    done = cli("correct", stdin=PAGES["english"].encode())

    assert done.stdout.startswith(b"The committee") and done.stderr == "standard input: using the model english\n"


def test_a_layout_records_the_model_that_was_chosen(cli, put):
    words = "<SP/>".join(f'<String CONTENT="{word}"/>' for word in PAGES["german"].split())
    put("a.xml", f"<alto><Description/><Layout><Page><TextLine>{words}</TextLine></Page></Layout></alto>")

    corrected = cli("correct", "a.xml").stdout.decode()

    assert "Regierung" in corrected and "german" in corrected


def test_detect_chooses_too(cli, put):
    put("pages/a.txt", PAGES["french"]), put("pages/b.txt", OTHERS["swedish"])

    done = cli("detect", "pages", "--json")

    found = {(row["file"], row["text"]) for row in map(json.loads, done.stdout.splitlines())}
    assert ("pages/a.txt", "gouvernemenl") in found and {file for file, _ in found} == {"pages/a.txt"}
    assert "using the model french" in done.stderr and "pages/b.txt" in done.stderr


def test_a_large_collection_is_summed_up(put, tmp_path, caplog):
    for number in range(30):
        put(f"pages/{number:02}.txt", PAGES["english"] if number != 25 else OTHERS["dutch"])
    caplog.set_level("INFO", "hf_ocrpost")

    result = correct_files(tmp_path / "pages", tmp_path / "out")

    assert (result.models, result.other_language) == ({"english": 29}, [tmp_path / "pages/25.txt"])
    assert caplog.text.count("using the model") == 20 and "files by model: english 29" in caplog.text


@pytest.mark.parametrize("text", OTHERS.values(), ids=OTHERS)
def test_no_model_is_chosen_for_another_language(text):
    assert choose_packaged(sample_words(text)) is None


@pytest.mark.parametrize(
    ("file", "name"),
    [("overproof-combined_dev_en", "english"), ("impresso-snippets_train_fr", "french"), ("dta19-l2_dev_de", "german")],
)
def test_the_language_of_real_noisy_pages_is_recognized(shared_data, file, name):
    rows = map(json.loads, (shared_data / f"hipe/{file}.jsonl").read_text().splitlines())

    chosen = [choose_packaged(sample_words(row["ocr_hypothesis"]["transcription_unit"])) for row in rows]

    assert sum(bool(model and model.name == name) for model in chosen) >= 0.95 * len(chosen)


@pytest.mark.parametrize("option", ["--factor period=1850", "--rescorer x", "--screen x", "--precision int8"])
def test_an_option_of_one_model_needs_that_model(cli, option):
    assert "name it with --model" in cli("correct", *option.split(), stdin=b"text").refusal


def test_models_lists_what_is_packaged(cli):
    header, *rows = (line.split() for line in cli("models").stdout.decode().splitlines())

    assert [row[:2] for row in rows] == [["english", "en"], ["french", "fr"], ["german", "de"], ["icelandic", "is"]]
    assert header[0] == "name" and all(Path(row[-1]).is_file() for row in rows)
