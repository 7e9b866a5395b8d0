"""The review's web server. It listens on loopback, and answers only its own page, under an address with a secret."""

import logging
import re
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path
from typing import Any

import waitress
from flask import Flask, Response, abort, jsonify, make_response, request
from waitress import wasyncore
from werkzeug.exceptions import HTTPException

from hf_ocrpost.errors import InputError
from hf_ocrpost.review.session import ConflictError, ReviewSession, UnconfirmedError

HOST = "127.0.0.1"
# Any port, so that the page also works through an SSH tunnel.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?")
_PAGE = Path(__file__).parent / "page"
_KINDS = {".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_MAX_REQUEST_BYTES = 64 << 20
_NUMBER = "int(max=1000000000000)"
_WRITE_SECONDS = 2
# Writing a big file takes long, and slows the page. So it gets at most this fraction of the time.
_WRITING_FRACTION = 0.1


def create_app(session: ReviewSession, token: str) -> Flask:
    app = Flask(__name__, static_folder=None)
    _add_guards(app, token)
    files = {path.name: (path, _KINDS[path.suffix]) for path in _PAGE.iterdir() if path.suffix in _KINDS}
    files[""] = _PAGE / "index.html", "text/html"
    calls = _list_calls(session)

    @app.get(f"/{token}/", defaults={"name": ""})
    @app.get(f"/{token}/<name>")
    def send_page(name: str) -> Response:
        path, kind = files.get(name) or abort(404)
        return Response(path.read_bytes(), mimetype=kind)

    @app.get(f"/{token}/scan/<{_NUMBER}:line>")
    @app.get(f"/{token}/scan/<{_NUMBER}:line>/<{_NUMBER}:start>/<{_NUMBER}:end>")
    def send_scan(line: int, start: int | None = None, end: int = 0) -> Response:
        return Response(session.scan(line, None if start is None else (start, end)), mimetype="image/png")

    @app.post(f"/{token}/api/<name>")
    def answer(name: str) -> Response:
        result = (calls.get(name) or abort(404))(_Fields(request.json))
        return jsonify(result=result, progress=session.progress())

    return app


@contextmanager
def serve(session: ReviewSession, port: int = 0) -> Iterator[tuple[str, threading.Thread]]:
    """Gives the page's address, and the thread that answers it. Meanwhile the outputs follow the decisions."""
    token, sockets = secrets.token_urlsafe(24), dict[int, Any]()
    # A page of lines asks for more scans at once than there are threads, which is no cause for a warning.
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    try:
        server: Any = waitress.create_server(
            create_app(session, token), sockets, host=HOST, port=port, max_request_body_size=_MAX_REQUEST_BYTES
        )
    except OSError as error:
        raise InputError(f"cannot listen on port {port}: {error.strerror}; give another --port, or none") from None
    is_over = threading.Event()
    answering = threading.Thread(target=server.run, daemon=True)
    writing = threading.Thread(target=_keep_writing, args=(session, is_over), daemon=True)
    answering.start()
    writing.start()
    try:
        yield f"http://{HOST}:{server.effective_port}/{token}/", answering
    finally:
        server.task_dispatcher.shutdown()
        # Only its own thread may close the sockets that it is waiting on.
        server.trigger.pull_trigger(lambda: wasyncore.close_all(sockets))
        is_over.set()
        writing.join()


class _Fields:
    """Of a request. Each is checked as it is read."""

    def __init__(self, body: Any) -> None:
        self._body = body if isinstance(body, dict) else {}

    def get(self, name: str, *kinds: type) -> Any:
        return _checked(self._body.get(name), name, *kinds)

    def number(self, name: str) -> int | None:
        return self.get(name, int, type(None))

    def flag(self, name: str) -> bool:
        return bool(self.get(name, bool, type(None)))

    def numbers(self, name: str) -> list[int]:
        return [_checked(each, name, int) for each in self.get(name, list)]


def _list_calls(session: ReviewSession) -> dict[str, Callable[[_Fields], Any]]:
    def decide(given: _Fields) -> Any:
        line, start, end = (given.get(name, int) for name in ("line", "start", "end"))
        version, text = given.numbers("version"), given.get("text", str)
        return session.decide(line, version, start, end, text, like_cases=given.flag("like_cases"))

    def retype(given: _Fields) -> Any:
        listed = map(_Fields, given.get("lines", list))
        lines = [(each.get("id", int), each.numbers("version"), each.get("text", str)) for each in listed]
        return session.retype(lines, check=given.flag("check"), sure=given.flag("sure"))

    return {
        "progress": lambda given: None,
        "resume": lambda given: session.resume(given.get("tab", str)),
        "leave": lambda given: session.leave(given.get("tab", str)),
        "next": lambda given: session.next_place(given.get("tab", str), skip=given.flag("skip")),
        "place": lambda given: session.place(
            given.get("tab", str), *(given.get(name, int) for name in ("line", "start", "end"))
        ),
        "page": lambda given: session.page(given.number("number") or 0, line=given.number("line")),
        "mark": lambda given: session.mark(given.get("line", int)),
        "history": lambda given: session.history(
            given.get("query", str), given.number("before"), only_unplaced=given.flag("only_unplaced")
        ),
        "decide": decide,
        "retype": retype,
        "take_back": lambda given: session.take_back(given.numbers("entries"), sure=given.flag("sure")),
    }


def _keep_writing(session: ReviewSession, is_over: threading.Event) -> None:
    seconds = 0.0
    while not is_over.wait(max(_WRITE_SECONDS, seconds / _WRITING_FRACTION)):
        began = time.monotonic()
        session.write_outputs()
        seconds = time.monotonic() - began


def _add_guards(app: Flask, token: str) -> None:
    @app.before_request
    def refuse_others() -> None:
        host = request.headers.get("Host", "")
        if not _OWN_HOST.fullmatch(host) or request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            abort(403, "This review answers only its own page, on this computer.")
        if not secrets.compare_digest(request.path[1:].partition("/")[0].encode(), token.encode()):
            abort(403, "Open the whole address that hf-ocrpost review printed. It is new each time.")

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    def explain(error: Exception) -> Response:
        if isinstance(error, HTTPException):
            return Response(error.description, error.code, mimetype="text/plain")
        if isinstance(error, OSError):
            return Response(f"Not saved: {error.strerror or error}.", 500, mimetype="text/plain")
        if isinstance(error, ConflictError):
            return make_response(jsonify(error.conflicts), HTTPStatus.CONFLICT)
        status = HTTPStatus.PRECONDITION_REQUIRED if isinstance(error, UnconfirmedError) else HTTPStatus.BAD_REQUEST
        return Response(str(error).encode("utf-8", "backslashreplace"), status, mimetype="text/plain")

    for kind in (HTTPException, OSError, InputError):
        app.register_error_handler(kind, explain)


def _checked(value: Any, name: str, *kinds: type) -> Any:
    if type(value) not in kinds or (isinstance(value, int) and abs(value) >= 1 << 53):
        raise InputError(f"The request has no valid {name}.")
    return value
