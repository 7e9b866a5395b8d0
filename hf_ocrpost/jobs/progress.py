"""How far a job has come: a bar in a terminal, and now and then a line in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

logger = logging.getLogger(__name__)

LOG_SECONDS = 15

Pool = Callable[[int, int], tuple[int, int]]


class Progress:
    """`pool` adds the files and bytes just done here to the total of all workers. With no `unit`, nothing is shown."""

    def __init__(
        self, files: int = 0, size: int = 0, unit: str = "", bar: Any = None, *, pool: Pool | None = None
    ) -> None:
        self._files, self._size, self._unit, self._bar, self._pool = files, size, unit, bar, pool
        self._files_done = self._size_done = self._characters = self._within_file = 0
        self._logged = time.monotonic()

    def advance(self, characters: int, *, file_size: int) -> None:
        """Within a file, characters stand in for bytes. A pipe has no size."""
        self._characters += characters
        before, self._within_file = self._within_file, min(self._characters, file_size)
        self.show(size=self._within_file - before)

    def finish_file(self, size: int) -> None:
        rest = size - self._within_file
        self._characters = self._within_file = 0
        self.show(files=1, size=rest)

    def show(self, *, files: int = 0, size: int = 0) -> None:
        sums = self._pool(files, size) if self._pool else (self._files_done + files, self._size_done + size)
        if not self._unit:
            return
        # What a dead worker had begun is counted twice.
        self._files_done, self._size_done = min(sums[0], self._files), min(sums[1], self._size)
        counted = f"{self._files_done:,} of {self._files:,} {self._unit}"
        if self._bar is not None:
            self._bar.set_postfix_str(counted, refresh=False)
            self._bar.update(self._size_done - self._bar.n)
        elif time.monotonic() - self._logged >= LOG_SECONDS:
            self._logged = time.monotonic()
            if self._size:
                logger.info(f"{self._size_done / self._size:.0%} done, {counted}")
            else:
                logger.info(f"{self._characters:,} characters")


@contextmanager
def show_progress(
    files: int, size: int, unit: str, *, prints_results: bool, pool: Pool | None = None
) -> Iterator[Progress]:
    if not size or not sys.stderr.isatty() or (prints_results and sys.stdout.isatty()):
        yield Progress(files, size, unit, pool=pool)
        return
    from tqdm import tqdm
    from tqdm.contrib.logging import logging_redirect_tqdm

    style = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    with (
        tqdm(total=size, bar_format=style, leave=False) as bar,
        logging_redirect_tqdm([logging.getLogger("hf_ocrpost")]),
    ):
        yield Progress(files, size, unit, bar, pool=pool)
