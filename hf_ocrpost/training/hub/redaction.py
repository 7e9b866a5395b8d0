"""A user's text, made fit to publish: without secrets or paths, and meaning nothing to Markdown, HTML or a shell."""

import json
import re
import shlex
from collections.abc import Sequence
from pathlib import PureWindowsPath

_SECRET_FLAG = re.compile(r"--[\w-]*(token|secret|password|key)", re.IGNORECASE)
_SECRET = re.compile(r"\b(hf|api_org)_[A-Za-z0-9]{16,}|(?<=://)[^/\s@]+@")
_ROOT = r"(?:~[\w.-]*|[A-Za-z]:|\.\.|file:/*)?[/\\]"
_PATH_IN_TEXT = re.compile(rf"(?<![^\s\"'`(\[=,]){_ROOT}(?:[^\s\"'`,()/\\]+[/\\])+(?=[^\s/\\])")


def without_secrets(text: str) -> str:
    return _PATH_IN_TEXT.sub("", _SECRET.sub("", text))


def public_path(path: str) -> str:
    """Of a path that leads out of the working folder, only the last part."""
    # Windows' rules know both kinds of slash.
    return without_secrets(PureWindowsPath(path).name or "." if re.match(_ROOT, path) else path)


def public_command(arguments: Sequence[str]) -> str:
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
    return shlex.join(map(_on_one_line, shown))


def literal(text: str) -> str:
    """As Markdown that shows every character and does nothing else, in a table too."""
    return _escaped(_on_one_line(text).replace(" ", "␣"), r"[!-/:-@\[-`{-~]") or "*nothing*"


def words(text: str) -> str:
    """As `literal`, for a name within a line."""
    return _escaped(_on_one_line(text), r"[!-,.:-@\[-`{-~]")


def python(value: object) -> str:
    if isinstance(value, str):
        return _on_one_line(json.dumps(value, ensure_ascii=False))
    return repr(value)


def _on_one_line(text: str) -> str:
    """So it cannot end a block of code either, which takes a line of its own."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def _escaped(text: str, marks: str) -> str:
    return re.sub(marks, lambda mark: f"&#{ord(mark[0])};", text)
