"""`Corrector` with a model on a server."""

import json
import logging
import pickle
import socket
import threading
import traceback

import pytest
from mock_server import HANG_UP, Response, completion, error

from hf_ocrpost import Corrector, Detector, InputError, PredictionGuard, QualityEstimator

OCR = "Tbe committee met on Mouday, and heard a re-\nport on the harbonr. It will cost £250.\n"
TRUTH = "The committee met on Monday, and heard a re-\nport on the harbour. It will cost £250.\n"
KEY = "sk-kept-secret-0123456789"


def numbered(text, count):
    return "".join(f"This is part {number} of the minutes.\n{text}" for number in range(count))


@pytest.fixture
def connect(server):
    return lambda **options: Corrector.from_pretrained("big:8b", **{"endpoint": server.url} | options)


def test_an_answer_gets_the_edits_that_it_would_get_as_predictions(server, connect):
    corrector = connect()

    correction = corrector.correct(OCR)

    [request] = server.requests
    assert correction.text == TRUTH and correction == PredictionGuard().correct(OCR, request.corrected)
    assert (request.path, request.body["model"], request.text) == ("/v1/chat/completions", "big:8b", OCR.strip())
    assert corrector.usage == {"requests": 1, "prompt_tokens": 100, "completion_tokens": 40, "reused": 0}


@pytest.mark.parametrize("ending", ["", "/", "/v1/", "/v1/chat/completions"])
def test_the_address_may_be_given_as_servers_print_it(server, connect, ending):
    connect(endpoint=server.address + ending).correct(OCR)

    assert server.requests[0].path == "/v1/chat/completions"


@pytest.mark.parametrize(
    "shape",
    [
        lambda text: text,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("-\n", "").replace("\n", " "),
        lambda text: text.replace(".\n", ".\n\n\n"),
    ],
)
def test_a_long_text_is_sent_once_in_passages(server, connect, shape):
    assert connect().correct(shape(numbered(OCR, 60))).text == shape(numbered(TRUTH, 60))

    texts = server.take_texts()
    assert len(texts) == 4 and all(1000 < len(text) <= 2000 for text in texts)
    assert sum(text.count("Mouday") for text in texts) == 60


def test_the_passages_of_many_texts_are_sent_several_at_a_time(server, connect):
    together, busy, seen = threading.Barrier(3, timeout=20), set(), []

    def wait_for_others(request):
        busy.add(request.text)
        seen.append(len(busy))
        together.wait()
        busy.remove(request.text)

    server.fault = wait_for_others

    corrections = connect(batch_size=3).correct_many([f"Page {page}.\n{OCR}" for page in range(6)])

    assert [each.text for each in corrections] == [f"Page {page}.\n{TRUTH}" for page in range(6)] and max(seen) == 3


def test_the_options_take_effect(server, connect):
    corrector = connect(prompt="Fix {this}:\n\n{text}", keep=["Mouday"], unrelated_lines=True, batch_size=1)

    assert corrector.correct_lines(["It was tbe day before", "", "1904", "it rained on Mouday night"]) == [
        "It was the day before",
        "",
        "1904",
        "it rained on Mouday night",
    ]
    assert [request.body["messages"][0]["content"] for request in server.requests] == [
        "Fix {this}:\n\nIt was tbe day before",
        "Fix {this}:\n\nit rained on Mouday night",
    ]


def test_undecodable_bytes_are_not_sent_and_stay(connect):
    assert connect().correct(OCR + "The caf\udce9 was shut.").text == TRUTH + "The caf\udce9 was shut."


def test_an_answer_is_reused_until_the_question_changes(server, start_server, connect):
    connect().correct(OCR)
    strict = connect(threshold=1.0)

    assert strict.correct(OCR).text == OCR and strict.usage["reused"] == 1 and len(server.take_texts()) == 1

    connect(prompt="Mend this.\n\n{text}").correct(OCR)
    Corrector.from_pretrained("other", endpoint=server.url).correct(OCR)
    connect(endpoint=(other := start_server()).url).correct(OCR)

    assert (len(server.requests), len(other.requests)) == (2, 1)


def test_a_damaged_answer_is_asked_for_again_and_a_newer_format_is_refused(server, connect, tmp_path):
    connect(answers=tmp_path).correct(OCR)
    [kept] = tmp_path.rglob("*.json")
    kept.write_bytes(kept.read_bytes()[:20])

    assert connect(answers=tmp_path).correct(OCR).text == TRUTH and len(server.requests) == 2

    kept.write_text(json.dumps(json.loads(kept.read_bytes()) | {"format_version": 99}))
    with pytest.raises(InputError, match="upgrade"):
        connect(answers=tmp_path).correct(OCR)


def test_nothing_is_sent_if_the_answers_cannot_be_kept(server, connect, tmp_path):
    (tmp_path / "file").touch()

    with pytest.raises(InputError, match="cannot be kept"):
        connect(answers=tmp_path / "file").correct(OCR)
    assert server.requests == []


@pytest.mark.parametrize(
    ("fault", "wait"),
    [(error(429, headers={"Retry-After": 1}), 1), (error(503), 0.3), (HANG_UP, 0.3)],
    ids=["rate limit", "overloaded", "hung up"],
)
def test_a_passing_fault_is_waited_out(server, connect, fault, wait):
    server.fault = lambda request: fault if len(server.requests) == 1 else None

    assert connect().correct(OCR).text == TRUTH
    assert server.requests[1].time - server.requests[0].time >= wait


@pytest.mark.parametrize(
    "fault",
    [
        lambda request: completion(request.corrected[:-20], "length"),
        lambda request: completion(request.corrected[:300]),
        lambda request: error(400, "The context has only 512 tokens"),
    ],
    ids=["says so", "stops early", "too long to read"],
)
def test_a_passage_whose_answer_is_cut_short_is_asked_for_in_halves(server, connect, fault):
    server.fault = lambda request: fault(request) if len(request.text) > 800 else None

    assert connect().correct(numbered(OCR, 10)).text == numbered(TRUTH, 10)
    assert len(server.take_texts()) == 3

    again = connect()
    assert again.correct(numbered(OCR, 10)).text == numbered(TRUTH, 10) and again.usage["completion_tokens"] <= 40


@pytest.mark.parametrize(
    "thoughts", [completion("<think>Let me see", "length"), completion(None, "length", reasoning_content="Let me see")]
)
def test_a_model_that_reasons_gets_no_limit(server, connect, thoughts):
    server.fault = lambda request: thoughts if "max_tokens" in request.body else None
    corrector = connect()

    assert [corrector.correct(numbered(OCR, count)).text for count in (1, 2)] == [
        numbered(TRUTH, 1),
        numbered(TRUTH, 2),
    ]
    assert len(server.requests) == 3


def test_fields_that_a_model_refuses_are_left_out(server, connect):
    def refuse(request):
        return next((error(400, param=name) for name in ("max_tokens", "temperature") if name in request.body), None)

    server.fault = refuse

    assert connect().correct(OCR).text == TRUTH


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (error(500, "Out of\nmemory"), "status 500: Out of memory"),
        (completion("The committee met on", "length"), "cut short"),
        (completion(""), "empty"),
        (completion("I'm sorry, but I can't help with that."), "not a correction"),
        (completion(TRUTH, "content_filter"), "withheld"),
        (Response(200, {"choices": []}), "no chat completion"),
    ],
)
def test_a_passage_that_fails_is_an_error_and_alone_is_asked_for_again(server, connect, fault, reason):
    texts, corrector = [f"Page 1.\n{OCR}", f"\nPage 2.\n{OCR}"], connect()
    server.fault = lambda request: fault if "Page 2" in request.text else None

    with pytest.raises(InputError, match=f"did not correct: 1, from lines 2-4 .*{reason}"):
        corrector.correct_many(texts)

    server.fault = lambda request: None
    server.take_texts()
    assert corrector.correct_many(texts)[1].text == f"\nPage 2.\n{TRUTH}"
    assert server.take_texts() == [texts[1].strip()]


@pytest.mark.parametrize(
    ("fault", "complaint", "requests"),
    [
        (error(401), r"wants a key in \$OCRPOST_API_KEY", 1),
        (error(404, "No such model"), "has no big:8b .*No such model", 1),
        (error(429, headers={"Retry-After": 3600}), "retry after 3600", 1),
        (error(503, headers={"Retry-After": 3600}), "retry after 3600", 1),
        (error(500), "fails on any request", 4),
        (error(400, "This server has only small"), "fails on any request .*only small", 2),
        (Response(200, "<html>Welcome</html>"), "fails on any request .*Welcome", 2),
    ],
)
def test_a_server_that_cannot_be_used_is_not_sent_the_rest(server, connect, fault, complaint, requests):
    server.fault = lambda request: fault

    with pytest.raises(InputError, match=complaint):
        connect(batch_size=1).correct(numbered(OCR, 100))
    assert len(server.requests) == requests


def test_an_address_where_nothing_listens_is_reported_without_retries(connect, monkeypatch):
    monkeypatch.setattr("hf_ocrpost.endpoint.client.RETRIES", 1000)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))

        with pytest.raises(InputError, match="cannot be reached"):
            connect(endpoint=f"http://127.0.0.1:{deaf.getsockname()[1]}").correct(OCR)


@pytest.mark.parametrize("status", [302, 307, 308])
def test_no_redirect_is_followed(server, start_server, connect, status):
    other = start_server()
    server.fault = lambda request: Response(status, "", {"Location": other.address + request.path})

    with pytest.raises(InputError, match=f"redirects to {other.address}"):
        connect().correct(OCR)
    assert other.requests == []


def test_the_settings_of_other_programs_send_nothing_elsewhere_and_add_nothing(
    server, start_server, connect, monkeypatch
):
    other = start_server()
    for name in ("HTTP_PROXY", "http_proxy", "ALL_PROXY", "OPENAI_BASE_URL"):
        monkeypatch.setenv(name, other.address)
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.setenv(name, "")
    for name in ("OPENAI_API_KEY", "OPENAI_ADMIN_KEY", "OPENAI_ORG_ID", "OPENAI_PROJECT_ID"):
        monkeypatch.setenv(name, KEY)
    monkeypatch.setenv("OPENAI_CUSTOM_HEADERS", f"X-Gateway-Key: {KEY}\nAuthorization: Bearer {KEY}")

    assert connect().correct(OCR).text == TRUTH
    assert (
        other.requests == [] and KEY not in str(server.requests) and "authorization" not in server.requests[0].headers
    )


@pytest.mark.parametrize("status", [400, 401, 404])
def test_the_key_is_sent_and_appears_nowhere_else(server, connect, monkeypatch, caplog, tmp_path, status):
    monkeypatch.setenv("OCRPOST_API_KEY", f"{KEY}\n")
    caplog.set_level(logging.DEBUG)
    corrector = connect(answers=tmp_path)
    corrector.correct(OCR)
    server.fault = lambda request: error(status, f"Bad header: {request.headers['authorization']}")

    with pytest.raises(InputError) as raised:
        corrector.correct(numbered(OCR, 1))

    assert server.requests[0].headers["authorization"] == f"Bearer {KEY}"
    assert KEY not in "".join([*traceback.format_exception(raised.value), caplog.text])
    assert KEY.encode() not in b"".join(
        [pickle.dumps(corrector), *(each.read_bytes() for each in tmp_path.rglob("*.json"))]
    )


def test_a_pickle_works_and_is_the_same_after_use(connect):
    before = pickle.dumps(corrector := connect())
    corrector.correct(OCR)

    assert pickle.dumps(corrector) == before and pickle.loads(before).correct(numbered(OCR, 1)).text == numbered(
        TRUTH, 1
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"endpoint": "localhost:8000"}, "begins with http"),
        ({"endpoint": ""}, "begins with http"),
        ({"endpoint": "http://127.0.0.1:port"}, "begins with http"),
        ({"endpoint": f"http://me:{KEY}@127.0.0.1"}, "no password"),
        ({"endpoint": f"http://127.0.0.1/v1?key={KEY}"}, "no query"),
        ({"endpoint": None, "answers": "kept"}, "only for"),
        ({"precision": "bf16"}, "runs here"),
        ({"device": "cpu"}, "runs here"),
        ({"token": KEY}, "runs here"),
        ({"prompt": "Correct this"}, "{text}"),
    ],
)
def test_a_mistake_is_refused_at_once(connect, options, message):
    with pytest.raises(InputError, match=message) as raised:
        connect(**options)
    assert KEY not in str(raised.value)


def test_a_key_that_no_header_can_hold_is_refused(connect, monkeypatch):
    monkeypatch.setenv("OCRPOST_API_KEY", "first\nsecond")

    with pytest.raises(InputError, match="the key alone"):
        connect()


def test_detecting_and_estimating_are_refused(server, connect):
    with pytest.raises(InputError, match="runs here"):
        Detector(connect()).detect(OCR)
    with pytest.raises(InputError, match="runs here"):
        QualityEstimator(connect())
    assert server.requests == []
