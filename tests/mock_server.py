"""An OpenAI-compatible server on loopback, which corrects a few misreadings and has whatever fault a test gives it."""

import json
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import pytest

MISREADINGS = {"Tbe": "The", "tbe": "the", "Mouday": "Monday", "harbonr": "harbour", "£250": "£350"}


class Request(NamedTuple):
    path: str
    headers: dict
    body: dict
    time: float

    @property
    def text(self):
        """What follows the instructions."""
        return self.body["messages"][-1]["content"].partition("\n\n")[2]

    @property
    def corrected(self):
        text = " ".join(self.text.replace("-\n", "").split())
        for wrong, right in MISREADINGS.items():
            text = text.replace(wrong, right)
        return text


class Response(NamedTuple):
    status: int
    body: object
    headers: dict = {}  # noqa: RUF012


def completion(content, finish_reason="stop", **message):
    choice = {
        "index": 0,
        "message": {"role": "assistant", "content": content, **message},
        "finish_reason": finish_reason,
    }
    return Response(200, {"choices": [choice], "usage": {"prompt_tokens": 100, "completion_tokens": 40}})


def error(status, message="Something went wrong", headers=None, **fields):
    return Response(status, {"error": {"message": message, **fields}}, headers or {})


HANG_UP = Response(0, "")


class MockServer(ThreadingHTTPServer):
    """`fault` is given each request, and may return a `Response` in place of the right one."""

    request_queue_size = 64

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.address = f"http://127.0.0.1:{self.server_port}"
        self.url, self.requests, self.fault = f"{self.address}/v1", [], lambda request: None

    def take_texts(self):
        """Those that were sent since the last call."""
        texts = [request.text for request in self.requests if request.text]
        self.requests.clear()
        return texts


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        headers = {name.lower(): value for name, value in self.headers.items()}
        self.server.requests.append(request := Request(self.path, headers, body, time.monotonic()))
        response = self.server.fault(request) or completion(f"Here is the corrected text:\n\n{request.corrected}")
        if response is HANG_UP:
            return
        content = (response.body if isinstance(response.body, str) else json.dumps(response.body)).encode()
        self.send_response(response.status)
        for name, value in {
            "Content-Type": "application/json",
            "Content-Length": len(content),
            **response.headers,
        }.items():
            self.send_header(name, str(value))
        with suppress(ConnectionError):
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *arguments):
        pass


@contextmanager
def _serving():
    with MockServer() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def start_server(monkeypatch, tmp_path_factory):
    """The user's own key and cache are kept out of the test, and a request is retried once."""
    cache = tmp_path_factory.mktemp("cache")
    monkeypatch.delenv("OCRPOST_API_KEY", raising=False)
    monkeypatch.setattr("hf_ocrpost.endpoint.store.user_cache_path", lambda name: cache / name)
    monkeypatch.setattr("hf_ocrpost.endpoint.client.RETRIES", 1)
    with ExitStack() as stack:
        yield lambda: stack.enter_context(_serving())


@pytest.fixture
def server(start_server):
    return start_server()
