"""The one exception for a user's mistake."""


class InputError(ValueError):
    """Bad data, a bad option or a bad model. The message is one line: what was expected, found, and what to try."""


def missing_extra(extra: str, package: str) -> InputError:
    return InputError(
        f"expected the extra '{extra}', found {package} not installed; "
        f'run pip install ".[{extra}]" in your clone of hf-ocrpost'
    )
