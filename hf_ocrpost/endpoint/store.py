"""The answers that a server has given, kept so that none is paid for twice.

    ab/ab12….json   {"format_version": 1, "text": …, "is_cut": …}, named for the address, the model and the message

A file appears whole and depends on no other, so any number of threads and processes can share a folder.
"""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

from platformdirs import user_cache_path

from hf_ocrpost.documents.outputs import atomic_write, temporary_file
from hf_ocrpost.documents.versions import StoredFormat
from hf_ocrpost.endpoint.client import Answer
from hf_ocrpost.errors import EndpointError

ANSWER_FORMAT = StoredFormat("a server's answer")


def cache_folder() -> Path:
    return user_cache_path("hf-ocrpost") / "answers"


@dataclass(frozen=True)
class AnswerStore:
    folder: Path
    address: str
    model: str

    def check_writable(self) -> None:
        """Before anything is paid for."""
        try:
            # The answers are copies of the user's text, and a cache folder may be open to others.
            self.folder.mkdir(mode=0o700 if self.folder == cache_folder() else 0o777, parents=True, exist_ok=True)
            with temporary_file(self.folder):
                pass
        except OSError as error:
            advice = "name another folder with --answers"
            raise EndpointError(f"the answers cannot be kept in {self.folder} ({error.strerror}); {advice}") from None

    def find(self, message: str) -> Answer | None:
        try:
            stored = json.loads(self._path(message).read_bytes())
            is_whole = isinstance(stored["text"], str) and isinstance(stored["is_cut"], bool)
        except (OSError, ValueError, LookupError, TypeError):
            return None
        stored = ANSWER_FORMAT.migrate(stored, place=self.folder, advice="upgrade hf-ocrpost, or delete that folder")
        return Answer(stored["text"], stored["is_cut"]) if is_whole else None

    def keep(self, message: str, answer: Answer) -> None:
        stored = {"format_version": ANSWER_FORMAT.version, "text": answer.text, "is_cut": answer.is_cut}
        with atomic_write(self._path(message)) as stream:
            stream.write(json.dumps(stored).encode() + b"\n")

    def _path(self, message: str) -> Path:
        digest = hashlib.sha256(json.dumps([self.address, self.model, message]).encode()).hexdigest()[:32]
        return self.folder / digest[:2] / f"{digest}.json"
