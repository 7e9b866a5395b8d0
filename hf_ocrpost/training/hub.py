"""Publishing a model's folder on the Hugging Face Hub."""

import logging
import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from huggingface_hub import (
    CommitInfo,
    CommitOperation,
    CommitOperationAdd,
    CommitOperationDelete,
    HfApi,
    get_session,
    get_token,
)
from huggingface_hub.utils import HFValidationError, build_hf_headers, hf_raise_for_status, validate_repo_id

from hf_ocrpost.documents.model_folder import MODEL_FILE
from hf_ocrpost.errors import InputError
from hf_ocrpost.training.redaction import python_literal

logger = logging.getLogger(__name__)

_CARD = "README.md"
LOAD_CORRECTOR_CALL = 'fix = pipeline("text2text-generation", model='
LOAD_RECOGNIZER_CALL = "recognizer = Recognizer.from_pretrained("
_LOAD_CALL = re.compile(f"^({re.escape(LOAD_CORRECTOR_CALL)}|{re.escape(LOAD_RECOGNIZER_CALL)})[^\r\n]*".encode(), re.M)
_LOG_IN = "run `hf auth login`, or set HF_TOKEN, with a token that may write"
_ADVICE = {401: _LOG_IN, 403: "choose a repository of your own, or use a token that may write to this one"}
_TIMEOUT_SECONDS = 30


def format_load_call(call: str, model: str, revision: str | None = None) -> str:
    """Returns the line of a card's example that loads the model."""
    at_revision = f", revision={python_literal(revision)}" if revision else ""
    return f"{call}{python_literal(model)}{at_revision})"


@dataclass(frozen=True)
class Repository:
    """A branch on the Hub, which existed and was writable when it was opened."""

    name: str
    revision: str | None
    token: str = field(repr=False)

    @classmethod
    def open(
        cls, name: str, *, token: str | None, private: bool | None, revision: str | None, card: str | None = None
    ) -> "Repository":
        """Creates the repository and the branch if needed, after checking that the Hub accepts the card's metadata."""
        try:
            validate_repo_id(name)
        except HFValidationError:
            raise InputError(f"expected a repository's name, found {name!r}; try one like user/ocr-icelandic") from None
        if not (token := token or get_token()):
            raise InputError(f"publishing {name} needs a Hub token, and none was found; {_LOG_IN}")
        api = HfApi(token=token)
        with _explain_errors(f"write to {name} on the Hub", token):
            if card is not None:
                _check_metadata(api, card)
            name = api.create_repo(name, private=private, exist_ok=True).repo_id
            # `create_repo` succeeds on an existing repository even with a read-only token.
            api.auth_check(name, write=True)
            if private and not api.model_info(name).private:
                raise InputError(
                    f"{name} already exists and is public; make it private in its settings, or choose another name"
                )
            if revision and not revision.startswith("refs/pr/"):
                api.create_branch(name, branch=revision, exist_ok=True)
        return cls(name, revision, token)

    def upload(self, folder: Path, names: Sequence[str], message: str) -> CommitInfo:
        """Uploads the files in one commit, so that the branch never holds parts of two models."""
        if not any(name.endswith((".safetensors", ".bin")) for name in names):
            raise InputError(f"expected model.safetensors or pytorch_model.bin in {folder}, found neither")
        api = HfApi(token=self.token)
        retry = ["hf-ocrpost", "push", str(folder), self.name, *(["--revision", self.revision] * bool(self.revision))]
        advice = f"the model is safe in {folder}, so try again with `{shlex.join(map(str, retry))}`"
        with _explain_errors(f"upload to {self.name}", self.token, advice):
            present = api.list_repo_files(self.name, revision=self.revision)
            # An earlier model's tokenizer or shards would be loaded along with this one.
            stale = [name for name in present if MODEL_FILE.fullmatch(name) and name not in (*names, _CARD)]
            operations: list[CommitOperation] = [
                *(CommitOperationAdd(name, self._contents(folder / name)) for name in names),
                *(CommitOperationDelete(name) for name in stale),
            ]
            commit = api.create_commit(self.name, operations, commit_message=message, revision=self.revision)
        logger.info(f"Published {commit.commit_url}")
        return commit

    def _contents(self, path: Path) -> Path | bytes:
        if path.name != _CARD:
            return path
        return _LOAD_CALL.sub(
            lambda line: format_load_call(line[1].decode(), self.name, self.revision).encode(),
            path.read_bytes(),
            count=1,
        )


def _check_metadata(api: HfApi, card: str) -> None:
    """Runs the check that the Hub client runs before a commit. It has no public way to run it earlier."""
    response = get_session().post(
        f"{api.endpoint}/api/validate-yaml",
        json={"content": card, "repoType": "model"},
        headers=build_hf_headers(token=api.token),
        timeout=_TIMEOUT_SECONDS,
    )
    if response.status_code == 400:
        reasons = ", ".join(str(error.get("message")) for error in response.json().get("errors", []))
        raise InputError(
            f"the Hub rejects the model card: {_shorten(reasons)}; correct the language, licence or data sets"
        )
    hf_raise_for_status(response)


@contextmanager
def _explain_errors(action: str, token: str, advice: str | None = None) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The client, its HTTP library and its Xet uploader each raise types of their own.
        cause = error.__cause__ if isinstance(error, RuntimeError) and error.__cause__ else error
        status = getattr(getattr(cause, "response", None), "status_code", 0)
        reason = str(getattr(cause, "server_message", None) or cause).replace(token, "...")
        found = f"status {status} ({_shorten(reason)})" if status else _shorten(reason) or type(cause).__name__
        hints = [hint for hint in (_ADVICE.get(status), advice) if hint] or ["check the name and the connection"]
        raise InputError(f"cannot {action}: {found}; {'; '.join(hints)}") from error


def _shorten(reason: str) -> str:
    return " ".join(reason.split())[:200].rstrip(".")
