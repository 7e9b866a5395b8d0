"""Requests to one OpenAI-compatible server. Nothing goes to any other address, and only this module sees the key."""

import os
import threading
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from hf_ocrpost.errors import EndpointError, InputError, missing_extra

try:
    import httpx2
    import openai
except ImportError as error:
    raise missing_extra("endpoint", "openai") from error

# Not OPENAI_API_KEY, which many people have set, and which is for one provider alone.
KEY_VARIABLE = "OCRPOST_API_KEY"
RETRIES = 6
# The client adds others from OPENAI_ORG_ID, OPENAI_CUSTOM_HEADERS and the like.
_HEADERS = {"accept", "accept-encoding", "connection", "content-length", "content-type", "host", "user-agent"}
_TRIAL, _TRIAL_TOKENS = "Say OK.", 16
_LONGEST_REASON = 200
_RESUME = "run the same command again"


class Answer(NamedTuple):
    """`is_cut` says that it reached a limit of tokens. `has_reasoning` is for reasoning that is not in the `text`."""

    text: str
    is_cut: bool = False
    has_reasoning: bool = False


class NoAnswerError(Exception):
    """The server works, but gave no answer to this message."""

    def __init__(self, reason: str, *, may_be_too_long: bool = False) -> None:
        super().__init__(reason)
        self.may_be_too_long = may_be_too_long


@dataclass
class History:
    """What is known of a server so far. `left_out` has the fields of a request that its model is better without."""

    usage: Counter[str] = field(default_factory=Counter)
    left_out: set[str] = field(default_factory=set)
    was_reached: bool = False


def parse_address(endpoint: object) -> str:
    """The base of the API. A message never shows what was given, since that may hold a key."""
    try:
        parts = urlsplit(endpoint.strip() if isinstance(endpoint, str) else "")
        is_valid = parts.scheme in ("http", "https") and parts.port != 0 and httpx2.URL(parts.geturl()).host
    except (ValueError, httpx2.InvalidURL):
        is_valid = False
    if not is_valid:
        raise InputError(
            "expected an address that begins with http:// or https:// as the endpoint; try http://localhost:8000/v1"
        )
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise InputError(f"the endpoint may have no password and no query; put the key in ${KEY_VARIABLE}")
    return parts._replace(path=parts.path.rstrip("/").removesuffix("/chat/completions") or "/v1").geturl()


def read_key() -> str:
    key = os.environ.get(KEY_VARIABLE, "").strip()
    if not (key.isascii() and key.isprintable()):
        raise InputError(f"${KEY_VARIABLE} has characters that no key has; set it to the key alone")
    return key


class Connection:
    """Any number of threads may `ask`. Once one has met an `EndpointError`, or after `close`, nothing more is sent."""

    def __init__(self, address: str, model: str, history: History) -> None:
        self._address, self._model, self._history, self._lock = address, model, history, threading.Lock()
        self._transport = _Transport(history)
        # With a transport of its own, httpx ignores the proxies that the environment names.
        http = httpx2.Client(transport=self._transport, follow_redirects=False, timeout=openai.DEFAULT_TIMEOUT)
        self._client = openai.OpenAI(base_url=address, api_key="none", max_retries=RETRIES, http_client=http)
        self._ending = "the requests were stopped"

    def close(self) -> None:
        self._transport.is_stopped = True
        self._client.close()

    def count(self, **amounts: int) -> None:
        with self._lock:
            self._history.usage.update(amounts)

    def ask(self, message: str, max_tokens: int) -> Answer:
        answered = self._history.usage["requests"]
        try:
            return self._request(self._client, message, max_tokens)
        except NoAnswerError:
            # A server that fails on anything would otherwise be sent the whole collection.
            if self._history.usage["requests"] == answered:
                self._try_server()
            raise

    def _try_server(self) -> None:
        try:
            self._request(self._client.with_options(max_retries=1), _TRIAL, _TRIAL_TOKENS, is_trial=True)
        except NoAnswerError as error:
            raise self._stop(f"fails on any request ({error}); check it and the model's name, and {_RESUME}") from None

    def _request(self, client: openai.OpenAI, message: str, max_tokens: int, *, is_trial: bool = False) -> Answer:
        wanted = {"temperature": 0, "max_tokens": max_tokens}
        fields: dict[str, Any] = {name: value for name, value in wanted.items() if name not in self._history.left_out}
        try:
            response = client.chat.completions.with_raw_response.create(
                model=self._model, messages=[{"role": "user", "content": message}], **fields
            )
        except openai.OpenAIError as error:
            # Hosted reasoning models refuse both fields.
            if not (isinstance(error, openai.BadRequestError) and error.param in fields):
                raise self._explain(error) from None
            self._history.left_out.add(error.param)
            return self._request(client, message, max_tokens, is_trial=is_trial)
        return self._read(response.http_response, is_trial=is_trial)

    def _read(self, response: httpx2.Response, *, is_trial: bool) -> Answer:
        try:
            body = response.json()
            choice, usage = body["choices"][0], body.get("usage") or {}
            message, ending = choice["message"], choice.get("finish_reason")
            text = message.get("content") or ""
            if not isinstance(text, str):
                text = "".join(part["text"] for part in text if part["type"] == "text")
            tokens = {name: int(usage.get(name) or 0) for name in ("prompt_tokens", "completion_tokens")}
            thoughts = (usage.get("completion_tokens_details") or {}).get("reasoning_tokens")
        except (ValueError, LookupError, TypeError, AttributeError):
            raise NoAnswerError(f"the reply is no chat completion: {self._quote(response.text)}") from None
        self.count(requests=1, **tokens)
        if not is_trial and (ending in ("content_filter", "error", "abort") or message.get("refusal")):
            raise NoAnswerError("the server withheld the answer, or broke it off")
        has_reasoning = bool(thoughts or message.get("reasoning_content") or message.get("reasoning"))
        return Answer(text, ending in ("length", "model_length"), has_reasoning)

    def _explain(self, error: openai.OpenAIError) -> Exception:
        if isinstance(error, _StoppedError):
            return EndpointError(self._ending)
        if isinstance(error, _UnreachableError):
            return self._stop(f"cannot be reached ({self._quote(error)}); check the address, and that the server runs")
        if not isinstance(error, openai.APIStatusError):
            return NoAnswerError(self._quote(error.__cause__ or error) or "no reply")
        status, headers = error.status_code, error.response.headers
        said = error.body.get("message") or error.body.get("detail") if isinstance(error.body, dict) else error.body
        reason = f"status {status}: {self._quote(said or error.response.reason_phrase)}"
        if 300 <= status < 400:
            place = self._quote(headers.get("location", "").partition("?")[0])
            return self._stop(f"redirects to {place}, and no redirect is followed; name that address if you trust it")
        if status in (401, 403):
            # The server's own words may have a part of the key.
            wish = f"refuses the key in ${KEY_VARIABLE}" if read_key() else f"wants a key in ${KEY_VARIABLE}"
            return self._stop(f"{wish} (status {status}); set it to one that may use {self._model}")
        if status in (404, 405):
            return self._stop(f"has no {self._model} ({reason}); check the model's name, and the address up to /v1")
        if status in (402, 429) or "retry-after" in headers:
            wait = f", retry after {self._quote(headers['retry-after'])}" if "retry-after" in headers else ""
            return self._stop(
                f"takes no more requests for now ({reason}{wait}); the answers are kept, so {_RESUME} later"
            )
        return NoAnswerError(reason, may_be_too_long=status in (400, 413, 422))

    def _stop(self, complaint: str) -> EndpointError:
        with self._lock:
            if not self._transport.is_stopped:
                self._ending, self._transport.is_stopped = f"the server at {self._address} {complaint}", True
        return EndpointError(self._ending)

    def _quote(self, said: object) -> str:
        """What a server said, as part of one line, and without the key."""
        text = str(said).replace(key, "…") if (key := read_key()) else str(said)
        return "".join(filter(str.isprintable, " ".join(text.split())))[:_LONGEST_REASON].rstrip(".")


class _StoppedError(openai.OpenAIError):
    """The client retries no error of this base class."""


class _UnreachableError(openai.OpenAIError):
    """A server that has never been reached is most likely misnamed, so it is not waited for."""


class _Transport(httpx2.HTTPTransport):
    """Adds the key as a request leaves, so that the client, its logs and its errors never have it."""

    def __init__(self, history: History) -> None:
        super().__init__(limits=httpx2.Limits(max_connections=None))
        self._history, self.is_stopped = history, False

    def handle_request(self, request: httpx2.Request) -> httpx2.Response:
        if self.is_stopped:
            raise _StoppedError
        headers = {name: value for name, value in request.headers.items() if name in _HEADERS}
        if key := read_key():
            headers["authorization"] = f"Bearer {key}"
        own = httpx2.Request("POST", request.url, headers=headers, stream=request.stream, extensions=request.extensions)
        try:
            response = super().handle_request(own)
        except (httpx2.ConnectError, httpx2.ConnectTimeout) as error:
            if self._history.was_reached:
                raise
            raise _UnreachableError(str(error)) from None
        self._history.was_reached = True
        return response
