"""The review's web server. It listens on loopback, and answers only its own page, under an address with a secret."""

import logging
import re
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import waitress
from flask import Flask, Response, abort, jsonify, request
from werkzeug.exceptions import HTTPException

from hf_ocrpost.errors import InputError
from hf_ocrpost.review.session import ConflictError, ReviewSession

HOST = "127.0.0.1"
# Any port, so that the page also works through an SSH tunnel.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?")
_PAGE = Path(__file__).parent / "page"
_FILES = {
    "": ("index.html", "text/html"),
    "review.js": ("review.js", "text/javascript"),
    "review.css": ("review.css", "text/css"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_MAX_REQUEST_BYTES = 64 << 20
_WRITE_SECONDS = 2
# Writing a big file takes long, and slows the page. So it gets at most this fraction of the time.
_WRITING_FRACTION = 0.1


def create_app(session: ReviewSession, token: str) -> Flask:
    app = Flask(__name__, static_folder=None)
    _add_guards(app, token)

    @app.get(f"/{token}/", defaults={"name": ""})
    @app.get(f"/{token}/<name>")
    def send_page(name: str) -> Response:
        file, kind = _FILES.get(name) or abort(404)
        return Response((_PAGE / file).read_bytes(), mimetype=kind)

    @app.get(f"/{token}/scan/<int(max=1000000000000):line>")
    @app.get(f"/{token}/scan/<int(max=1000000000000):line>/<int(max=1000000000000):place>")
    def send_scan(line: int, place: int | None = None) -> Response:
        return Response(session.scan(line, place), mimetype="image/png")

    def answer(**values: Any) -> Response:
        return jsonify(progress=session.progress(), **values)

    @app.post(f"/{token}/api/next")
    def next_place() -> Response:
        skip, prefer = (_get(request.json, name, int, type(None)) for name in ("skip", "prefer"))
        return answer(place=session.next_place(_get(request.json, "tab", str), skip=skip, prefer=prefer))

    @app.post(f"/{token}/api/page")
    def page() -> Response:
        return answer(page=session.page(_get(request.json, "number", int)))

    @app.post(f"/{token}/api/decide")
    def decide() -> Response:
        place, text = _get(request.json, "place", int), _get(request.json, "text", str)
        action, count = session.decide(place, text, like_cases=_get(request.json, "like_cases", bool))
        return answer(action=action, count=count)

    @app.post(f"/{token}/api/check")
    def check() -> Response:
        given = _get(request.json, "lines", list)
        lines = [(_get(line, "id", int), _get(line, "seen", str), _get(line, "text", str)) for line in given]
        return answer(action=session.check_lines(lines))

    @app.post(f"/{token}/api/undo")
    def undo() -> Response:
        session.undo(_get(request.json, "action", int))
        return answer()

    return app


@contextmanager
def serve(session: ReviewSession, port: int = 0) -> Iterator[tuple[str, Any]]:
    """Gives the page's address, and a server to `run`. Meanwhile the outputs follow the decisions."""
    token = secrets.token_urlsafe(24)
    # A page of lines asks for more scans at once than there are threads, which is no cause for a warning.
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    try:
        server: Any = waitress.create_server(
            create_app(session, token), host=HOST, port=port, max_request_body_size=_MAX_REQUEST_BYTES
        )
    except OSError as error:
        raise InputError(f"cannot listen on port {port}: {error.strerror}; give another --port, or none") from None
    is_over = threading.Event()
    writer = threading.Thread(target=_keep_writing, args=(session, is_over), daemon=True)
    writer.start()
    try:
        yield f"http://{HOST}:{server.effective_port}/{token}/", server
    finally:
        server.task_dispatcher.shutdown()
        server.close()
        is_over.set()
        writer.join()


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
        message = str(error).encode("utf-8", "backslashreplace")
        return Response(message, 409 if isinstance(error, ConflictError) else 400, mimetype="text/plain")

    for kind in (HTTPException, OSError, InputError):
        app.register_error_handler(kind, explain)


def _get(body: Any, name: str, *kinds: type) -> Any:
    value = body.get(name) if isinstance(body, dict) else None
    if type(value) not in kinds or (isinstance(value, int) and abs(value) >= 1 << 53):
        raise InputError(f"The request has no valid {name}.")
    return value
