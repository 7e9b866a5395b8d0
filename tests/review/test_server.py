import signal
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import requests

from hf_ocrpost.review.server import create_app

DECISION = {"line": 1, "version": [], "start": 0, "end": 2, "text": "x"}


def post(address, name, **body):
    with requests.Session() as session:
        session.trust_env = False
        return session.post(f"{address}api/{name}", json=body).json()


@pytest.mark.slow
def test_a_decision_survives_a_kill_and_is_written_by_the_next_run(start, cli):
    process, address = start()
    place = post(address, "next", tab="a")["result"]
    assert "another job" in cli("correct", "pages", "--model", "icelandic", "-o", "out").stderr
    post(
        address, "decide", line=place["line"]["id"], version=[], start=place["start"], end=place["end"], text="ákvörðun"
    )
    process.kill()
    process.wait()

    process, again = start()
    assert urlsplit(again).hostname == "127.0.0.1" and urlsplit(again).path != urlsplit(address).path
    assert post(again, "next", tab="a")["progress"]["decided"] == 1
    process.send_signal(signal.SIGTERM)
    assert process.wait() == 0 and "places decided: 1 of" in process.stderr.read()
    assert "ákvörðun" in Path("out", place["file"]).read_text("utf-8")


@pytest.fixture
def client(reviewing):
    with reviewing() as session:
        yield create_app(session, "secret").test_client()


def test_only_the_own_page_with_the_token_is_answered(client):
    def status(path, **headers):
        return client.post(path, json=DECISION, headers=headers).status_code

    assert {status(f"{prefix}/api/decide") for prefix in ("", "/wrong", "/secre", "/sécret")} == {403}
    assert {status("/secret/api/decide", Host=host) for host in ("example.org", "localhost.example.org")} == {403}
    assert {status("/secret/api/decide", Origin=each) for each in ("null", "http://localhost:9")} == {403}
    assert not Path("out/review-decisions.jsonl").exists()
    assert status("/secret/api/decide", Host="localhost:9", Origin="http://localhost:9") == 200


def test_no_other_file_is_served(client):
    for path in ("../server.py", "..%2fserver.py", "scan/scan.png", "scan/99999", "static/review.js", "index.html"):
        assert client.get(f"/secret/{path}").status_code in (400, 404)
    assert client.get("/secret/scan/1").mimetype == "image/png"
    assert "default-src 'none'" in client.get("/secret/").headers["Content-Security-Policy"]


@pytest.mark.parametrize(
    ("name", "body"),
    [
        ("decide", []),
        ("decide", DECISION | {"line": 10**30}),
        ("decide", DECISION | {"text": "\ud800"}),
        ("decide", DECISION | {"version": [7]}),
        ("decide", DECISION | {"end": 1}),
        ("retype", {"lines": [5]}),
        ("retype", {"lines": [{"id": 1, "version": [], "text": "x"}] * 2}),
        ("take_back", {"entries": ["1"]}),
        ("place", {"tab": "a", "line": 1, "start": 900, "end": 999}),
        ("page", {"number": -1}),
    ],
)
def test_a_bad_request_changes_nothing(client, name, body):
    assert client.post(f"/secret/api/{name}", json=body).status_code == 400
    assert not Path("out/review-decisions.jsonl").exists()


def test_a_decision_that_cannot_be_stored_is_not_taken(client):
    Path("out/review-decisions.jsonl").mkdir()

    answer = client.post("/secret/api/decide", json=DECISION)

    assert answer.status_code == 500 and answer.text.startswith("Not saved")
    assert "x" not in client.post("/secret/api/page", json={"number": 0}).json["result"]["lines"][0]["text"].split()
