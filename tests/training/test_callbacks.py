"""How a timed run divides its time. The clock is simulated, so that nothing depends on the machine's speed."""

import logging
from types import SimpleNamespace

import pytest
from transformers import TrainerControl, TrainerState

from hf_ocrpost import PostCorrectionConfig
from hf_ocrpost.training import callbacks


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    clock.monotonic = clock.perf_counter = lambda: clock.now
    monkeypatch.setattr(callbacks, "time", clock)
    return clock


@pytest.mark.parametrize(("step", "line", "save"), [(0.5, 0.3, 3), (0.01, 0.0001, 0.1), (2, 0.1, 10), (0.1, 0.02, 0)])
@pytest.mark.parametrize("every", [0.1, 1])
def test_three_quarters_of_a_timed_run_go_to_steps(clock, tmp_path, step, line, save, every):
    args = PostCorrectionConfig(str(tmp_path), minutes=2, max_steps=10**9, eval_steps=every)
    schedule, state, sizes = callbacks.Schedule(args, steps_per_epoch=100, fingerprint=""), TrainerState(), []

    def validate(lines):
        clock.now += line * lines

    schedule.on_train_begin(args, state, TrainerControl())
    while schedule.progress < 1:
        clock.now, state.global_step, control = clock.now + step, state.global_step + 1, TrainerControl()
        schedule.on_step_end(args, state, control)
        if control.should_evaluate or control.should_save:
            sizes.append(schedule.sample_size(validate, 5000))
            validate(sizes[-1])
            schedule.on_evaluate(args, state, control, metrics={"eval_cer": 0.1})
            clock.now += save
            schedule.on_save()

    assert state.global_step * step / clock.now >= 0.75
    assert len(sizes) >= 2 and len(set(sizes)) == 1 and control.should_evaluate
    assert (sizes[0] == 1000) == (line < 0.001)


def test_a_slow_first_call_and_a_fixed_cost_do_not_shrink_the_sample(clock):
    calls = []

    def work(count):
        clock.now += 0.05 + 0.001 * count + 30 * (not calls)
        calls.append(count)

    assert callbacks.fit_to_budget(work, 1000, 2).items == 1000


def test_calibration_keeps_to_its_time_and_says_so(make_trainer, make_pairs, caplog):
    trainer = make_trainer("channel", options={"eval_dataset": make_pairs(300, seed=5)}, calibration_minutes=1e-6)

    with caplog.at_level(logging.INFO, "hf_ocrpost"):
        trainer.train()

    lines = trainer.validation_scores.lines
    assert lines.better + lines.same + lines.worse == 8
    assert "on 8 of the 300 validation lines, which takes a minute or less" in caplog.text
