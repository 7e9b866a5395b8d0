import os
import subprocess
import sys
from pathlib import Path

import pytest
from open_data.scoring import measure_gain, measure_harm, read_texts

from hf_ocrpost import Corrector, Detector, InputError, load_pairs, pretrained_path, score
from hf_ocrpost.models.locations import locate, packaged_names

FOLDER = Path(pretrained_path("icelandic"))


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("english", "We fine-tuned the encoder on a GPU, logged the dataset to a dashboard, and froze the tokenizer."),
        ("english", "The lac and trp operons were induced with IPTG, and the IgA and mRNA levels were read by FACS."),
        ("english", "The panel was chaired by Dr. Oluwaseun Adeyemi, with Ms. Ilse Vrba and Mr. Tuan Tran."),
        ("english", "He sigh'd, and wand'ring o'er the lea, he mourn'd the pow'r that ne'er could be."),
        ("english", "Wee haue giuen vnto euery man his owne landes, and they shall enioy them in peace."),
        ("french", "Il croyoit que le roi voudroit & pourroit faire ce qu'on lui demandoit depuis long-tems."),
        ("french", "Ie ne sçay pas si vous auez receu la lettre que i'ay escrite, mais ie vous prie de me respondre."),
        ("dutch", "Een mensch die zoo leeft als zijne vaderen, zal naauwelijks iets nieuws leeren."),
        ("finnish", "Wiime wuonna oli wiljaa wähän, ja kowa talwi tuli warhain."),
        ("polish", "Nie wiedział o tém, że jéj ojciec już dawno wyjechał do Francyi."),
        ("spanish", "Se dirigió á la habitacion donde habia dejado á su muger, y no dijo mas."),
        ("swedish", "Hvad som blef af honom, wisste ingen af dem som woro qwar i staden."),
        ("german", "Darumb sol ein jeder auff seine Kinder sehen / vnd sie in der Forcht Gottes aufferziehen."),
    ],
)
def test_correct_text_of_any_period_is_left_alone(name, text):
    assert Corrector.from_pretrained(name).correct(text).edits == []


@pytest.mark.parametrize(
    ("name", "text", "corrected"),
    [
        ("english", "He defired his fervant to fhew us the houfe.", "He desired his servant to shew us the house."),
        ("english", "Tbe metnodists of Alabams held a meetiug.", "The methodists of Alabama held a meeting."),
        ("french", "Il eft vray qu'elle n'eftoit pas fans raifon.", "Il est vray qu'elle n'estoit pas sans raison."),
        ("french", "On va prpcéder à l'élection du président.", "On va procéder à l'élection du président."),
    ],
)
def test_constant_and_unusual_misreadings_are_corrected(name, text, corrected):
    assert Corrector.from_pretrained(name).correct(text).text == corrected


def test_a_correction_and_a_suggestion_have_the_long_s_of_their_text():
    corrector, text = Corrector.from_pretrained("german"), "Die Geſellfchaft iſt uͤber dieſe Sache ſehr erſtaunt geweſen"

    [suspect] = [each for each in Detector(corrector).detect(text) if each.probability > 0.5]

    assert corrector.correct(text).text == text.replace("fch", "ſch")
    assert (suspect.text, suspect.candidates[0].text) == ("Geſellfchaft", "Geſellſchaft")


def test_a_doubtful_edit_is_less_confident_in_clean_text_than_in_noisy_text():
    clean = (
        "The committee met on Monday at the town hall, and heard a report on the state of the harbour.\n"
        "The chairman said that the work had been much delayed by the storms of the last winter,\n"
        "and moved that a further sum should be granted for the purpose of completing the new pier.\n"
    )
    noisy = (
        "Tho committce met on Mouday at the town hall, aud heard a roport on the state of tlie harbonr.\n"
        "The chairman said tbat the work had beeu much delayed by the storms of the last wiuter,\n"
        "and moved that a fnrther sum should be grauted for the purpose of completiug the new pier.\n"
    )
    corrector, line = Corrector.from_pretrained("english", threshold=0), "It was opposed by Mr. Thomsou, of Leeds."

    in_clean, in_noisy = (
        next(edit for edit in corrector.correct(context + line).edits if edit.start == len(context) + line.index("u,"))
        for context in (clean, noisy)
    )

    assert in_clean.confidence < in_noisy.confidence


@pytest.mark.parametrize(
    ("name", "file", "least"),
    [
        ("english", "hipe/overproof-combined_dev_en", 0.409),
        ("english", "other-ocr/english-impact", 0.533),
        ("french", "hipe/impresso-snippets_train_fr", 0.326),
        ("french", "other-ocr/french-impact", 0.647),
        ("german", "hipe/impresso-snippets_train_de", 0.454),
        ("german", "other-ocr/german-impact", 0.362),
        ("dutch", "other-ocr/dutch-impact", 0.515),
        ("finnish", "other-ocr/finnish-europeana", 0.375),
        ("polish", "other-ocr/polish-europeana", 0.465),
        ("spanish", "other-ocr/spanish-impact", 0.112),
        ("swedish", "other-ocr/swedish-europeana", 0.307),
        ("german", "hipe/dta19-l0_dev_de", 0.063),
    ],
)
def test_the_open_data_models_improve_real_ocr(shared_data, name, file, least):
    """Each limit is under half a point below what the model scores, so raise it when a model improves."""
    assert measure_gain(Corrector.from_pretrained(name), read_texts(shared_data / f"{file}.jsonl", "choosing")) > least


@pytest.mark.parametrize(("name", "most"), [("english", 0.001), ("french", 0.0026), ("german", 0.0018)])
def test_correct_early_books_are_left_alone(shared_data, name, most):
    texts = read_texts(shared_data / f"other-ocr/{name}-impact.jsonl", "choosing").truth

    assert measure_harm(Corrector.from_pretrained(name), texts) < most


@pytest.mark.slow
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
    with pytest.raises(InputError, match=f"try {', '.join(packaged_names())} or"):
        pretrained_path("faroese")


@pytest.mark.parametrize(
    ("name", "cer", "wer", "harm"), [("test-old", 0.579, 0.595, 0.00003), ("test-modern", 0.461, 0.63, 0.00025)]
)
def test_it_does_no_worse_on_real_ocr_than_the_docs_say(shared_data, name, cer, wer, harm):
    pairs, corrector = load_pairs(shared_data / "icelandic" / name), Corrector.from_pretrained("icelandic")

    on_ocr = score(predictions=corrector.correct_lines(pairs["ocr"]), references=pairs["truth"], ocr=pairs["ocr"])
    on_ground_truth = score(predictions=corrector.correct_lines(pairs["truth"]), references=pairs["truth"])

    assert on_ocr.cer_reduction >= cer and on_ocr.wer_reduction >= wer
    assert on_ground_truth.corrected.cer <= harm


@pytest.mark.parametrize("copies", [2, 3, 10])
@pytest.mark.parametrize("lines", [1, 2, 6])
def test_text_that_is_there_several_times_is_corrected_as_if_it_were_there_once(lines, copies):
    page = [
        "Tho committce met on Mouday at the town hall, aud heard a roport",
        "on the state of tlie harbonr, which was read by the secretary.",
        "The chairman said tbat the work had beeu much delayed by the storms",
        "of the last wiuter, and moved that a fnrther sum should be grauted",
        "for the purpose of completiug the new pier. After some discnssion",
        "the motion was carried, and the meetiug was adjourned till Friday.",
    ]
    corrector, text = Corrector.from_pretrained("english"), "".join(f"{line}\n" for line in page[:lines])

    once = corrector.correct(text).text

    assert "committee" in once and corrector.correct(text * copies).text == once * copies
