import numpy as np
import pytest

from hf_ocrpost.detection.thresholds import Thresholds
from hf_ocrpost.models.settings import Settings

FITTED = Settings(detection={"threshold": 0.5, "lowest_threshold": 0.2})
NOISY = np.array([0.95] * 60 + [0.05] * 940)


def test_sure_errors_keep_the_threshold_high_only_if_the_model_would_correct_them():
    thresholds = Thresholds.of_model(FITTED)

    assert thresholds.for_text(NOISY, correctable=60) == pytest.approx(0.5)
    assert thresholds.for_text(NOISY, correctable=0) == pytest.approx(0.2)


def test_the_cleaner_a_corrected_text_is_the_higher_its_threshold():
    levels = [Thresholds.of_model(FITTED).for_text(np.full(5000, mean), 0) for mean in (0.1, 0.045, 0.035, 0.0)]

    assert levels == sorted(set(levels)) and levels[-1] == pytest.approx(0.5)


@pytest.mark.parametrize("settings", [Settings(), Settings(detection=FITTED.detection, sure_confidence=0.9)])
def test_a_detector_that_never_saw_real_corrected_text_goes_lower(settings):
    assert Thresholds.of_model(settings).for_text(NOISY, 0) < 0.05


def test_a_fitted_threshold_is_not_followed_down_to_where_most_suspects_are_right_words():
    settings = Settings(detection={"threshold": 0.5, "lowest_threshold": 0.1})

    assert Thresholds.of_model(settings).for_text(NOISY, 0) == pytest.approx(0.15)


def test_a_given_threshold_holds_for_every_text():
    assert {Thresholds.of_model(FITTED, 0.3).for_text(NOISY, count) for count in (0, 60)} == {0.3}
