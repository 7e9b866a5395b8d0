"""The one exception for a user's mistake."""


class InputError(ValueError):
    """Bad data, a bad option or a bad model. The message is one line: what was expected, found, and what to try."""
