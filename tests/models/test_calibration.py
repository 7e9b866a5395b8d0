"""Saved calibration networks keep working when features are added or reordered, and across format versions."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest

from hf_ocrpost import InputError
from hf_ocrpost.models.calibration import Calibrator, Features
from hf_ocrpost.models.settings import MODEL_FORMAT, Settings

COLUMNS = {"log_odds": [0.5, -1.0], "length": [1.0, 3.0], "count": [2.0, -1.0]}
# Adds max(length - 2 * count, 0) to the log-odds, so the result shows whether each column reached its own input.
WEIGHTS = {
    "mean": [0, 0, 0],
    "spread": [1, 1, 1],
    "hidden": [[[0], [1], [-2]]],
    "hidden_bias": [[[0]]],
    "output": [[[1]]],
    "bias": [[[0]]],
}
NETWORK = WEIGHTS | {"features": list(COLUMNS)}
EXPECTED = 1 / (1 + np.exp(-np.array([0.5 + 0, -1.0 + 5])))


def make_features(*names):
    return Features.stack({name: COLUMNS.get(name, [3.0, -2.0]) for name in names})


def load_settings(stored):
    return Settings.from_config(SimpleNamespace(ocrpost=stored))


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(("log_odds", "length", "count"), id="same columns"),
        pytest.param(("log_odds", "count", "length"), id="reordered"),
        pytest.param(("log_odds", "length@2", "length", "count", "width@2"), id="added"),
        pytest.param(("log_odds", "count", "unused", "length"), id="reordered and added"),
    ],
)
def test_a_saved_network_finds_its_inputs_by_name(names):
    settings = load_settings({"format_version": MODEL_FORMAT.version, "calibration": NETWORK})

    assert Calibrator(settings.calibration)(make_features(*names)) == pytest.approx(EXPECTED)


def test_a_version_1_network_ignores_newer_features():
    network = load_settings({"format_version": 1, "calibration": WEIGHTS}).calibration
    features = make_features("log_odds", "x@2", "length", "length@2", "count")

    assert network["features"] is None
    assert features.for_network(network).names == tuple(COLUMNS)
    assert Calibrator(network)(features) == pytest.approx(EXPECTED)


def test_a_network_that_needs_an_unknown_feature_is_refused():
    calibrator = Calibrator(WEIGHTS | {"features": ["log_odds", "length@3", "count"]})

    with pytest.raises(InputError, match="unknown feature length@3; upgrade hf-ocrpost"):
        calibrator(make_features(*COLUMNS))


def test_a_network_with_the_wrong_number_of_feature_names_is_refused():
    network = WEIGHTS | {"features": ["log_odds", "length"]}

    with pytest.raises(InputError, match=r"fitted network as ocrpost\.calibration"):
        load_settings({"format_version": MODEL_FORMAT.version, "calibration": network})


def test_version_1_settings_migrate_without_changing_the_original():
    detection = {"words": dict(WEIGHTS), "readings": None, "threshold": 0.4, "lowest_threshold": 0.1}
    stored = {"format_version": 1, "threshold": 0.3, "calibration": dict(WEIGHTS), "detection": detection}
    original = copy.deepcopy(stored)

    settings = load_settings(stored)

    migrated = WEIGHTS | {"features": None}
    assert settings == Settings(threshold=0.3, calibration=migrated, detection=detection | {"words": migrated})
    assert stored == original


def test_migrated_settings_are_stored_in_the_current_version():
    settings, config = load_settings({"format_version": 1, "calibration": WEIGHTS}), SimpleNamespace()

    settings.store(config)

    assert config.ocrpost["format_version"] == MODEL_FORMAT.version > 1
    assert Settings.from_config(config) == settings


def test_settings_of_a_newer_version_are_refused():
    newer = MODEL_FORMAT.version + 1

    with pytest.raises(InputError, match=f"found version {newer}; upgrade hf-ocrpost"):
        load_settings({"format_version": newer})
