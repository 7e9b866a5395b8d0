"""How far a job has come: a bar in a terminal, and now and then a line in a log."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

logger = logging.getLogger(__name__)

LOG_SECONDS = 15


class Progress:
    def __init__(self, files: int, size: int, bar: tqdm) -> None:
        self._files, self._size, self._bar = files, size, bar
        self._files_done = self._size_done = self._characters = 0
        self._logged = time.monotonic()

    def advance(self, characters: int, *, file_size: int) -> None:
        """Within a file, characters stand in for bytes. A pipe has no size."""
        self._characters += characters
        self._show(min(self._characters, file_size) if file_size else 0)

    def finish_file(self, size: int) -> None:
        self._files_done += 1
        self._size_done += size
        self._characters = 0
        self._show(0)

    def _show(self, within_file: int) -> None:
        done = self._size_done + within_file
        files = f"{self._files_done:,} of {self._files:,} files"
        if not self._bar.disable:
            self._bar.set_postfix_str(files, refresh=False)
            self._bar.update(done - self._bar.n)
        elif time.monotonic() - self._logged >= LOG_SECONDS:
            self._logged = time.monotonic()
            logger.info(f"{done / self._size:.0%} done, {files}" if self._size else f"{self._characters:,} characters")


@contextmanager
def shown_progress(files: int, size: int, *, prints_results: bool) -> Iterator[Progress]:
    has_bar = bool(size) and sys.stderr.isatty() and not (prints_results and sys.stdout.isatty())
    style = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    with (
        tqdm(total=size, bar_format=style, leave=False, disable=not has_bar) as bar,
        logging_redirect_tqdm([logging.getLogger("hf_ocrpost")]) if has_bar else nullcontext(),
    ):
        yield Progress(files, size, bar)
