"""Making a user's text safe to publish: removing secrets and local paths, and escaping Markdown, HTML and shell."""

import json
import re
import shlex
from collections.abc import Sequence
from pathlib import PureWindowsPath

_SECRET_FLAG = re.compile(r"--[\w-]*(token|secret|password|key)", re.IGNORECASE)
_SECRET = re.compile(r"\b(hf|api_org)_[A-Za-z0-9]{16,}|(?<=://)[^/\s@]+@")
_ROOT = r"(?:~[\w.-]*|[A-Za-z]:|\.\.|file:/*)?[/\\]"
_PATH_IN_TEXT = re.compile(rf"(?<![^\s\"'`(\[=,]){_ROOT}(?:[^\s\"'`,()/\\]+[/\\])+(?=[^\s/\\])")


def remove_secrets(text: str) -> str:
    """Removes Hub tokens, credentials in URLs, and the folders of absolute paths."""
    return _PATH_IN_TEXT.sub("", _SECRET.sub("", text))


def public_path(path: str) -> str:
    """Returns only the last part of a path that leads outside the working folder."""
    # Windows paths accept both kinds of slash.
    return remove_secrets(PureWindowsPath(path).name or "." if re.match(_ROOT, path) else path)


def public_command(arguments: Sequence[str]) -> str:
    """Returns the command on one line, without secrets or local paths."""
    shown, is_secret = [], False
    for argument in arguments:
        flag, equals, value = argument.partition("=") if argument.startswith("--") else ("", "", argument)
        if is_secret:
            is_secret = False
        elif _SECRET_FLAG.fullmatch(flag):
            is_secret = not equals
        elif argument.startswith("-o") and len(argument) > 2:
            shown += ["-o", public_path(argument[2:].removeprefix("="))]
        else:
            shown.append(flag + equals + public_path(value))
    return shlex.join(map(_escape_unprintable, shown))


def escape_literal(text: str) -> str:
    """Escapes text for Markdown, including tables, and makes spaces visible."""
    return _to_entities(_escape_unprintable(text).replace(" ", "␣"), r"[!-/:-@\[-`{-~]") or "*nothing*"


def escape_name(text: str) -> str:
    """Escapes a name for Markdown. Spaces and hyphens stay as they are."""
    return _to_entities(_escape_unprintable(text), r"[!-,.:-@\[-`{-~]")


def python_literal(value: object) -> str:
    if isinstance(value, str):
        return _escape_unprintable(json.dumps(value, ensure_ascii=False))
    return repr(value)


def _escape_unprintable(text: str) -> str:
    """Keeps the text on one line, so that it cannot close a Markdown code block."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def _to_entities(text: str, pattern: str) -> str:
    return re.sub(pattern, lambda match: f"&#{ord(match[0])};", text)
