"""For `make test-gpu`. OCRPOST_TEST_DEVICE is `gpu` to insist on one, or `cpu` to try the tests themselves."""

import os

import pytest
import torch


@pytest.fixture(scope="session")
def device():
    if (asked := os.environ.get("OCRPOST_TEST_DEVICE")) not in (None, "gpu"):
        return asked
    if (found := torch.accelerator.current_accelerator(check_available=True)) is None:
        (pytest.exit if asked else pytest.skip)("needs a GPU, and torch finds none")
    return found.type
