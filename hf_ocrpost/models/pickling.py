"""Pickling that leaves out what an object has cached, so that its bytes are the same before and after use.

`Dataset.map` finds its earlier results by a hash of those bytes.
"""

from functools import cached_property
from typing import Any


class PickledWithoutCaches:
    def __getstate__(self) -> dict[str, Any]:
        cached = {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}
        return {name: value for name, value in vars(self).items() if name not in cached}
