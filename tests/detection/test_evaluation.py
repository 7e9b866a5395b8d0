import json

import pytest

from hf_ocrpost import Detector, IcdarCompetition, InputError, load_pairs

# Offsets:  0   4     10  14   19    25
OCR = "the rnan@ has a@dog ex-ample xyz"
TRUTH = "the m@an@ has a dog example@ ###"


@pytest.fixture
def competition(tmp_path):
    (tmp_path / "set").mkdir()
    text = f"[OCR_toInput] {OCR.replace('@', '')}\n[OCR_aligned] {OCR}\n[ GS_aligned] {TRUTH}\n"
    (tmp_path / "set/1.txt").write_text(text)
    return IcdarCompetition(tmp_path)


def test_detection_leaves_out_hyphens_and_missing_truth(competition):
    flagged = {"0:1": {}, "4:1": {}, "18:1": {}, "27:1": {}}
    scores = competition.score({"set/1.txt": flagged}).detection

    assert (scores.true_positives, scores.false_positives, scores.false_negatives) == (1, 1, 1)


@pytest.mark.parametrize(
    ("entries", "improvement"),
    [
        ({}, 0),
        ({"4:1": {"man": 1}, "13:1": {"a dog": 5}}, 1),
        ({"4:1": {"man": 3, "rnan": 1}}, 0.5),
        ({"0:2": {"the man": 1}}, 2 / 3),
        ({"0:1": {"hte": 1}}, -1 / 3),
        ({"27:1": {"anything": 1}}, 0),
    ],
)
def test_correction_weighs_candidates_and_counts_a_swap_once(competition, entries, improvement):
    assert competition.score({"set\\1.txt": entries}).improvement == pytest.approx(improvement)


@pytest.mark.parametrize(
    ("submission", "message"),
    [
        ([], "found list"),
        ({"other/1.txt": {}}, "other/1.txt"),
        ({"set/1.txt": []}, "set/1.txt, found list"),
        ({"set/1.txt": {"5:1": {}}}, "start of a token"),
        *(({"set/1.txt": {place: {}}}, f"found '{place}'") for place in ("4", "4:0")),
        ({"set/1.txt": {"27:2": {}}}, "27:2"),
        ({"set/1.txt": {"0:2": {}, "4:1": {}}}, "overlap"),
        *(
            ({"set/1.txt": {"4:1": given}}, "weights.* set/1.txt 4:1")
            for given in (["man"], {"man": -1}, {"man": "1"}, {"man": float("nan")})
        ),
    ],
)
def test_a_faulty_submission_is_refused(competition, submission, message):
    with pytest.raises(InputError, match=message):
        competition.score(submission)


def test_a_model_enters_both_tasks_with_or_without_the_truth(fitted_channel, make_pairs, write_icdar, tmp_path):
    whole = write_icdar(tmp_path / "whole/set/1.txt", make_pairs(40, seed=8))
    (bare := tmp_path / "bare/set/1.txt").parent.mkdir(parents=True)
    bare.write_bytes(whole.read_bytes().splitlines()[0])
    detector, competition = Detector.from_pretrained(fitted_channel), IcdarCompetition(whole)

    detected, corrected = competition.detect(detector), competition.correct(detector)

    assert competition.score(detected).detection.f_score > 0.9 and competition.score(corrected).improvement > 0.9
    assert IcdarCompetition(bare).detect(detector) == detected
    assert IcdarCompetition(bare).correct(detector, positions=corrected) == corrected
    with pytest.raises(InputError, match="no ground truth"):
        IcdarCompetition(bare).score(detected)


def test_pairs_get_their_date_and_type_from_the_table(make_pairs, write_icdar, tmp_path):
    for name in ("1", "2"):
        write_icdar(tmp_path / f"fr_periodical/{name}.txt", make_pairs(1))
    (tmp_path / "eval_metadata.csv").write_text(
        "File;Date;Type;NbAlignedChar\nfr_periodical\\1.txt;1889;periodical;9\n"
    )

    pairs = load_pairs(tmp_path / "fr_periodical").remove_columns(["ocr", "truth", "document"])

    assert pairs[0] == {"date": "1889", "period": "1850", "type": "periodical", "language": "fr"}
    assert pairs[-1] == {"date": None, "period": None, "type": None, "language": "fr"}


@pytest.mark.parametrize(
    ("name", "distance"),
    [("eng_monograph", 0.0302), ("eng_periodical", 0.0524), ("fr_monograph", 0.0147), ("fr_periodical", 0.0257)],
)
def test_the_known_distances_and_positions_are_reproduced(shared_data, name, distance):
    folder = shared_data / "icdar2017/eval"
    positions = json.loads((folder / "error-positions.derived.json").read_text())

    scores = IcdarCompetition(folder / name).score(positions)

    assert round(scores.distance_before, 4) == distance and scores.distance_after == scores.distance_before
    assert scores.detection.f_score == 1


def test_an_unreadable_table_nearby_only_costs_the_dates(make_pairs, write_icdar, tmp_path, caplog):
    file = write_icdar(tmp_path / "set/1.txt", make_pairs(1))
    (tmp_path / "scans_metadata.csv").write_bytes(b"")

    assert len(load_pairs(file)) == 1 and "No dates or types" in caplog.text
