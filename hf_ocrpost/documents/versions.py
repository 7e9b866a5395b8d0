"""Loading files that an earlier release saved. Each stored format has a version, and a migration for each change."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from hf_ocrpost.errors import InputError

Stored = dict[str, Any]


@dataclass(frozen=True)
class StoredFormat:
    """The first of `migrations` turns version 1 into version 2, and so on. To change a format, append one."""

    name: str
    migrations: Sequence[Callable[[Stored], Stored]] = ()

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def migrate(self, stored: Any, *, place: object = None, advice: str = "upgrade hf-ocrpost") -> Stored:
        """Returns `stored`, a JSON object with a `format_version`, in the current version.

        The input is not modified.
        """
        version = stored.get("format_version") if isinstance(stored, dict) else None
        if type(version) is not int or not 1 <= version <= self.version:
            where, older = f" in {place}" if place else "", " or older" if self.migrations else ""
            raise InputError(
                f"expected {self.name} of format version {self.version}{older}{where}, "
                f"found version {version}; {advice}"
            )
        for migration in self.migrations[version - 1 :]:
            stored = migration(stored)
        return stored | {"format_version": self.version}
