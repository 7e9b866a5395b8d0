import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from hf_ocrpost import Corrector, Detector, InputError, load_pairs, pretrained_path, score
from hf_ocrpost.models.locations import locate, packaged_names

FOLDER = Path(pretrained_path("icelandic"))


def test_it_is_small():
    assert sum(path.stat().st_size for path in FOLDER.iterdir()) <= 22_000_000


@pytest.mark.parametrize("name", packaged_names())
def test_each_card_is_among_the_model_cards(name):
    card = Path(__file__).parents[2] / "model_cards" / f"{name}.md"

    assert card.read_bytes() == Path(pretrained_path(name), "README.md").read_bytes()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "english",
            "“To-morrow,” said he ; “I ſhall ſhew you the connexion—and the gaol, which is con¬\nſidered old.”",
        ),
        ("english", '"To-morrow," said he; "we shall honor the neighbour - and civilise or civilize him."'),
        ("english", "The equalisation of the rates was summarised, and they spoke of fertilising the land."),
        ("german", "Was meynst du nun? Der eigennüzige Advokat ging rükwärts zur Thür hinaus."),
        ("french", "« Les enfans de l’école, dit-il ; sont très-sages ! » Il n'y avait long-temps personne."),
        ("german", "„Die Thuͤr iſt offen“, ſagte er, „und bey dem Rathe muß es ſeyn, daß man es noth⸗\nwendig thut.“"),
        ("german", '"Es ist wahr, dass die Strasse gross ist", sagte er. »Das muß so sein.«'),
    ],
)
def test_old_spelling_and_any_style_of_marks_are_kept(name, text):
    assert Corrector.from_pretrained(name).correct(text).edits == []


def test_a_correction_and_a_suggestion_have_the_long_s_of_their_text():
    corrector, text = Corrector.from_pretrained("german"), "Die Geſellfchaft iſt uͤber dieſe Sache ſehr erſtaunt geweſen"

    [suspect] = [each for each in Detector(corrector).detect(text) if each.probability > 0.5]

    assert corrector.correct(text).text == text.replace("fch", "ſch")
    assert (suspect.text, suspect.candidates[0].text) == ("Geſellfchaft", "Geſellſchaft")


def test_a_doubtful_edit_is_less_confident_in_clean_text_than_in_noisy_text():
    clean = "The committee met on Monday at the town hall, and heard a report on the state of the harbour.\n" * 6
    noisy = "Tho committce met on Mouday at tbe town hall, aud hoard a roport on tho stato of tlie harbonr.\n" * 6
    corrector, line = Corrector.from_pretrained("english", threshold=0), "It was opposed by Mr. Thomsou, of Leeds."

    in_clean, in_noisy = (corrector.correct(context + line).edits[-1] for context in (clean, noisy))

    assert in_clean.before == in_noisy.before == "u" and in_clean.confidence < in_noisy.confidence


@pytest.mark.parametrize(
    ("name", "file", "least"),
    [
        ("english", "overproof-combined_dev_en", 0.36),
        ("french", "impresso-snippets_train_fr", 0.27),
        ("german", "impresso-snippets_train_de", 0.39),
        ("german", "dta19-l0_dev_de", 0),
    ],
)
def test_the_open_data_models_improve_real_ocr(shared_data, name, file, least):
    recipe = runpy.run_path(str(Path(__file__).parents[2] / "recipes/tagger_open_data.py"))

    assert (
        recipe["score_on"](Corrector.from_pretrained(name), shared_data / f"hipe/{file}.jsonl", False)["reduction"]
        > least
    )


def test_it_corrects_offline(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "hf_ocrpost", "correct", "--model", "icelandic"],
        input="pessi rnaður\n".encode(),
        capture_output=True,
        cwd=tmp_path,
        env=os.environ | {"HF_HUB_OFFLINE": "1"},
    )

    assert (done.stdout.decode(), done.stderr) == ("þessi maður\n", b"")


def test_it_corrects_icelandic_and_keeps_a_foreign_language_next_to_it():
    finnish = [
        "Kaupungin pitkillä kaduilla liikkui illalla paljon ihmisiä,",
        "jotka puhuivat pitkin iltaa pienistä asioista.",
    ]
    icelandic = ["pessi rnaður kom heim i gær, og pað var gott veður"]
    corrector = Corrector.from_pretrained("icelandic", threshold=0.1)

    lines = corrector.correct_lines(finnish * 6 + icelandic * 6)

    assert lines[:8] == finnish * 4 and lines[-1] == "þessi maður kom heim í gær, og það var gott veður"


def test_it_warns_once_that_a_single_word_is_too_short_to_correct(caplog):
    corrector = Corrector.from_pretrained("icelandic")
    assert corrector.correct("maður").text == "maður" and not caplog.text

    assert [each.text for each in corrector.correct_many(["pessi", "pegar"])] == ["pessi", "pegar"]
    assert caplog.text.count("too short to judge") == 1


def test_a_local_folder_of_the_same_name_is_used_only_if_it_contains_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("icelandic").mkdir()
    assert locate("icelandic") == str(FOLDER)

    Path("icelandic/config.json").write_text("{}")
    assert locate("icelandic") == "icelandic"


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(InputError, match="try english, french, german, icelandic"):
        pretrained_path("faroese")


@pytest.mark.parametrize(("name", "cer", "wer"), [("test-old", 0.58, 0.625), ("test-modern", 0.455, 0.625)])
def test_it_does_no_worse_on_real_ocr_than_the_docs_say(shared_data, name, cer, wer):
    pairs, corrector = load_pairs(shared_data / "icelandic" / name), Corrector.from_pretrained("icelandic")

    on_ocr = score(predictions=corrector.correct_lines(pairs["ocr"]), references=pairs["truth"], ocr=pairs["ocr"])
    on_ground_truth = score(predictions=corrector.correct_lines(pairs["truth"]), references=pairs["truth"])

    assert on_ocr.cer_reduction >= cer and on_ocr.wer_reduction >= wer
    assert on_ground_truth.corrected.cer <= 0.0005
