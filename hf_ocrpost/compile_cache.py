"""Keeps compiled kernels for later runs.

numba's own cache notices a change only in a kernel's own file, and fails where it cannot read or write. Here a saved
kernel starts with a checksum of its code and of all that it was compiled from, so one test finds both a stale file and
a damaged one. Whatever cannot be loaded is compiled again.
"""

import hashlib
import logging
import os
import pickle
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import EnumType
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.compiler import CompileResult

logger = logging.getLogger(__name__)

_CHECKSUM_SIZE = hashlib.sha256().digest_size
_source_digests: dict[str, str] = {}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def note_source(path: str) -> str:
    """Call it on import, since an upgrade may replace the file before the code that was imported is compiled."""
    try:
        _source_digests[path] = _digest(Path(path).read_bytes())
    except OSError:
        # With no source to compare, nothing that an earlier run saved may match.
        _source_digests.setdefault(path, uuid.uuid4().hex)
    return _source_digests[path]


_COMPILER = [
    note_source(str(Path(__file__).with_name(f"{name}.py")))
    for name in ("compile_cache", "compiler_shortcuts", "compiling")
]


class KernelCache:
    """Stands in for the cache of a numba dispatcher, which calls `load_overload`, `save_overload` and `flush`."""

    cache_path = None
    has_warned = False

    def __init__(self, function: Callable[..., Any], *, needs_runtime: bool) -> None:
        self._function, self._needs_runtime = function, needs_runtime
        self._source = Path(function.__code__.co_filename)
        note_source(function.__code__.co_filename)

    def load_overload(self, arguments: Any, context: Any) -> Any:
        name = self._file_name(arguments, context)
        for folder in _list_folders(self._source.parent, creating=False):
            try:
                content = (folder / name).read_bytes()
            except OSError:
                continue
            checksum, code = content[:_CHECKSUM_SIZE], content[_CHECKSUM_SIZE:]
            if checksum == self._checksum(name, code):
                if self._needs_runtime:
                    # This imports all that numba can compile, which takes a third of the start-up.
                    context.refresh()
                return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, arguments: Any, compiled: Any) -> None:
        # Such code holds addresses that are true only in this process.
        if compiled.library.has_dynamic_globals:
            return
        name, code = self._file_name(arguments, compiled.target_context), pickle.dumps(compiled._reduce())
        content = self._checksum(name, code) + code
        is_saved = any(_write(folder / name, content) for folder in _list_folders(self._source.parent, creating=True))
        if not (is_saved or KernelCache.has_warned):
            KernelCache.has_warned = True
            logger.warning(
                "The compiled code could not be saved, so the next run compiles it again. "
                "To keep it, set NUMBA_CACHE_DIR to a folder that has room and can be written."
            )

    def flush(self) -> None:
        """Forgets what the kernel was compiled from, so that `recompile` sees the constants as they are now."""
        vars(self).pop("_ingredients", None)

    def _file_name(self, arguments: Any, context: Any) -> str:
        """Machines that share a folder each have their own file. A new version of the kernel replaces the old."""
        variant = [*map(_describe_type, arguments)], context.codegen().magic_tuple(), sys.implementation.cache_tag
        name = self._function.__qualname__.replace("<locals>.", "")
        return f"{self._source.stem}.{name}.{_digest(repr(variant).encode())}.kernel"

    def _checksum(self, name: str, code: bytes) -> bytes:
        return hashlib.sha256(name.encode() + self._ingredients + code).digest()

    @cached_property
    def _ingredients(self) -> bytes:
        packages = {__package__, self._function.__module__.partition(".")[0]}
        versions = numba.__version__, llvmlite.__version__, np.__version__
        return repr([versions, _COMPILER, *_describe_value(self._function, (), packages, set())]).encode()


def _describe_type(kind: Any) -> Any:
    """The name of a named tuple's type leaves out its fields, whose order is compiled in."""
    if not isinstance(kind, numba.types.BaseTuple):
        return str(kind)
    own = getattr(kind, "instance_class", tuple)
    return own.__module__, own.__qualname__, getattr(kind, "fields", ()), [*map(_describe_type, kind.types)]


def _describe_value(value: Any, names: tuple[str, ...], packages: set[Any], seen: set[Any]) -> Iterator[Any]:
    """What is compiled in where code with these `names` refers to `value`: sources of functions, and constants."""
    value = getattr(value, "py_func", value) if callable(value) else value
    parts: list[Any] = []
    if isinstance(value, FunctionType):
        yield value.__module__, value.__qualname__
        if value not in seen and value.__module__.partition(".")[0] in packages:
            seen.add(value)
            path, names = value.__code__.co_filename, tuple(_list_names(value.__code__))
            yield _source_digests.get(path) or note_source(path)
            parts = [value.__globals__[name] for name in names if name in value.__globals__]
            parts += [value.__defaults__, *(cell.cell_contents for cell in value.__closure__ or ())]
    elif isinstance(value, ModuleType):
        if (value, names) not in seen and value.__name__.partition(".")[0] in packages:
            seen.add((value, names))
            parts = [vars(value)[name] for name in names if name in vars(value)]
    elif isinstance(value, EnumType):
        yield repr(value.__members__)
    elif isinstance(value, type):
        yield value.__module__, value.__qualname__, getattr(value, "_fields", ())
        parts = [*getattr(value, "_field_defaults", {}).values()]
    elif isinstance(value, tuple):
        yield len(value)
        parts = [type(value), *value]
    elif isinstance(value, np.ndarray):
        yield str(value.dtype), value.shape, _digest(value.tobytes())
    elif isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype | None):
        yield type(value).__name__, str(value)
    for part in parts:
        yield from _describe_value(part, names, packages, seen)


def _list_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _list_names(constant)


def _list_folders(sources: Path, *, creating: bool) -> Iterator[Path]:
    """Where the kernels of a folder of sources may be kept, the best place first."""
    installation = f"{sources.name}-{_digest(os.fsencode(sources))}"
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, installation)
        return
    yield sources / "__pycache__"

    from platformdirs import user_cache_path

    # For a user with no home, the path cannot be made, or starts with a plain tilde.
    with suppress(RuntimeError, OSError):
        if (cache := user_cache_path("hf-ocrpost")).is_absolute():
            yield cache / "compiled" / installation
    with suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else None
        temporary = Path(tempfile.gettempdir(), f"hf-ocrpost-compiled-{user or 0}")
        if creating:
            temporary.mkdir(mode=0o700, exist_ok=True)
        # What is kept here gets run, so nobody else may have written it. On Windows the folder is the user's own.
        found = temporary.lstat()
        if user is None or (found.st_uid == user and stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o077):
            yield temporary / installation


def _write(path: Path, content: bytes) -> bool:
    unfinished = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished.write_bytes(content)
        unfinished.replace(path)
    except OSError:
        with suppress(OSError):
            unfinished.unlink()
        return False
    return True
