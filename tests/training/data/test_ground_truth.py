import json
from pathlib import Path

import pytest
from datasets import Dataset
from transformers import TrainerCallback

from hf_ocrpost import Corrector, InputError, PostCorrectionConfig
from hf_ocrpost.training.data.ground_truth import check_ground_truth
from hf_ocrpost.training.data.pairs import WINDOW

STRETCH, WHOLE_FILE = range(35, 55), range(90, 120)


@pytest.fixture
def check(tmp_path):
    return lambda *sets, **options: check_ground_truth(sets, PostCorrectionConfig(str(tmp_path), **options))


def with_copies(pairs, rows, *, of="ocr"):
    columns = pairs.to_dict()
    for row in rows:
        columns["ocr"][row] = columns["truth"][row] = columns[of][row]
    return Dataset.from_dict(columns | {"row": list(range(len(pairs)))})


def with_conventions(pairs):
    return pairs.map(lambda row: {"ocr": row["ocr"] + " ; sum-", "truth": row["truth"] + "; sum¬"})


def test_uncorrected_stretches_and_files_are_left_out_and_named(check, make_pairs, caplog):
    [kept] = check(with_copies(make_pairs(), [*STRETCH, *WHOLE_FILE]))

    dropped = set(range(600)) - set(kept["row"])
    # A neighbouring line that happens to have no error goes with them.
    assert dropped >= {*STRETCH, *WHOLE_FILE} and len(dropped) <= 54
    assert "30 of page 3" in caplog.text and "of page 1" in caplog.text


def test_text_that_is_simply_clean_stays(check, make_pairs, caplog):
    pairs = with_copies(make_pairs(), [*STRETCH, *WHOLE_FILE], of="truth")

    assert check(pairs)[0] is pairs and not caplog.text


def test_uncorrected_text_stays_on_request(check, make_pairs):
    pairs = with_copies(make_pairs(), WHOLE_FILE)

    assert check(pairs, keep_uncorrected=True)[0] is pairs


def test_of_a_page_in_one_row_only_the_uncorrected_part_goes(check, make_pairs):
    page = with_copies(make_pairs(80, seed=1), range(40, 80))
    row = {side: [" ".join(page[side])] for side in ("ocr", "truth")} | {"document": ["long"]}

    _, kept = check(make_pairs(), Dataset.from_dict(row))

    text, corrected = " ".join(kept["truth"]), " ".join(page["truth"][:40])
    # Give or take the window in which the corrections end.
    assert (
        text.startswith(corrected[:-WINDOW])
        and len(text) < len(corrected) + WINDOW
        and set(kept["document"]) == {"long"}
    )


def test_validation_pairs_that_are_all_uncorrected_are_refused(check, make_pairs):
    with pytest.raises(InputError, match="are all uncorrected"):
        check(make_pairs(), with_copies(make_pairs(30, seed=1), range(30)))


def test_a_model_learns_from_a_collection_that_is_mostly_uncorrected(make_trainer, make_pairs):
    trainer = make_trainer("rules", pairs=with_copies(make_pairs(), range(150, 600)))
    trainer.train()

    assert max(trainer.eval_dataset["row"]) < 150 and trainer.validation_scores.cer_reduction > 0.9


@pytest.mark.parametrize(("ignores", "ending"), [(False, "; sum¬"), (True, " ; sum-")])
def test_conventions_are_reported_and_learned_unless_ignored(make_trainer, make_pairs, caplog, ignores, ending):
    with caplog.at_level("INFO", "hf_ocrpost"):
        trainer = make_trainer("channel", pairs=with_conventions(make_pairs(300)), ignore_conventions=ignores)
    trainer.train()

    assert "'¬' for '-' (300 times)" in caplog.text and "';' for ' ;'" in caplog.text
    assert Corrector(trainer.model).correct("pessi rnaður kom ; sum-").text == f"þessi maður kom{ending}"
    assert ("ignore_conventions=True" in Path(trainer.args.output_dir, "README.md").read_text("utf-8")) == ignores


def test_ligatures_that_the_ocr_lacks_are_learned_as_letters(make_trainer, make_pairs):
    pairs = make_pairs(100).map(lambda row: {"ocr": f"{row['ocr']} fiick ﬁn", "truth": f"{row['truth']} ﬂi\ueec4 ﬁn"})

    trainer = make_trainer("channel", pairs=pairs)

    assert {truth[-9:] for truth in trainer.train_dataset["truth"]} == {" flick ﬁn"}


def test_the_options_are_refused_where_nobody_corrected_the_pairs(make_trainer):
    with pytest.raises(InputError, match="ignore_conventions is only for pairs that people corrected"):
        make_trainer("channel", pairs_origin="injected", ignore_conventions=True)


@pytest.mark.slow
@pytest.mark.parametrize("is_older", [False, True])
def test_a_run_resumes_with_the_lines_that_it_began_with(make_trainer, make_pairs, tmp_path, is_older):
    class Interrupt(TrainerCallback):
        def on_save(self, *_, **__):
            raise KeyboardInterrupt

    pairs = with_copies(make_pairs(), WHOLE_FILE)
    first = make_trainer(
        "tagger", tmp_path, pairs=pairs, keep_uncorrected=is_older, options={"callbacks": [Interrupt()]}
    )
    with pytest.raises(KeyboardInterrupt):
        first.train()
    if is_older:
        state = json.loads((path := tmp_path / "checkpoint-2/trainer_state.json").read_bytes())
        del state["stateful_callbacks"]["Schedule"]["attributes"]["keep_uncorrected"]
        path.write_text(json.dumps(state))

    resumed = make_trainer("tagger", tmp_path, pairs=pairs)

    assert len(resumed.train_dataset) + len(resumed.eval_dataset) == (600 if is_older else 570)
    assert resumed.train().global_step == 4
