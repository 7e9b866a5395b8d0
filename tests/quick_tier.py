"""Marks as `slow` each test that uses a slow fixture. `make test-quick` runs the tests without that mark."""

import pytest

# They read the real data sets, train for many steps, or start another program.
SLOW_FIXTURES = {
    *("shared_data", "named_files", "recipe", "browser", "tesseract", "launch", "real_rescorer", "real_server"),
    *("tiny_seq2seq", "tiny_recognizer", "train_english", "trained", "trained_byt5", "tune", "factored"),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        # A parameter may name a fixture, as those of `any_model` do.
        used = {*item.fixturenames, *(value for value in parameters.values() if isinstance(value, str))}
        if used & SLOW_FIXTURES:
            item.add_marker("slow")
