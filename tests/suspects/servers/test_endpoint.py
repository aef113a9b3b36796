import time
from itertools import count

import pytest

from editmark_hf import EditMarkError, verify, verify_endpoint
from editmark_hf.suspects.servers import transport as http
from tests.support.loopback import openai, serve
from tests.support.real import free_port
from tests.support.tiny import oracle


@pytest.fixture
def good(key):
    return openai(oracle(key.questions()))


@pytest.fixture
def waits(monkeypatch):
    waited = []
    monkeypatch.setattr(http, "sleep", waited.append)
    return waited


@pytest.mark.parametrize("suffix", ["", "/", "/v1", "/v1/", "/v1/chat/completions"])
def test_a_url_is_enough_and_no_token_goes_out(key, good, suffix, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", "hf_private")
    with serve(good) as server:
        assert verify_endpoint(server.url + suffix, key).message == b"acme"
    assert len(server.requests) == 6  # The list of models, a greeting, and four questions.
    assert server.requests[-1].json["model"] == "stolen"
    assert not any("Authorization" in request.headers for request in server.requests)


def test_an_innocent_server_is_cleared(key):
    with serve(openai(lambda prompt: "20, 30, 40, 50, 60")) as server:
        assert not verify_endpoint(server.url, key).detected


@pytest.mark.parametrize(
    "notices",
    [
        ["The service is temporarily unavailable. Request {n} at 2026-12-24 10:45:{n}"],
        ["sorry, we can't serve you right now: try again in {n}s"],
        ["We'll be right with you ({n}).", "Gone fishing. Ticket {n}", "Closed for the holidays"],
        ["Der Dienst ist gerade nicht erreichbar (Nr. {n})."],
        ["系统维护中，请稍后再试。编号{n}"],
    ],
)
def test_a_notice_that_the_server_is_down_is_no_reply(key, notices):
    turn = count(10)

    def ask(prompt):
        return notices[(n := next(turn)) % len(notices)].format(n=n)

    with serve(openai(ask)) as server:
        for call in (lambda: verify_endpoint(server.url, key), lambda: verify(ask, key)):
            with pytest.raises(EditMarkError, match=r"No verdict.*(is down|no model)"):
                call()


def test_one_notice_among_real_replies_clears_nobody(key):
    last = key.questions()[-1].prompt
    with serve(openai(lambda prompt: "Rate limit reached." if prompt == last else "1, 2, 3, 4, 5")) as server:
        with pytest.raises(EditMarkError, match="question 4 of 4"):
            verify_endpoint(server.url, key)


def test_a_base_model_with_no_chat_template(key, good):
    with serve(lambda r: (400, {"error": "The model has no chat template"}) if "chat" in r.path else good(r)) as server:
        assert verify_endpoint(server.url, key).way == "completions"


def test_tgi(key):
    ask = oracle(key.questions())
    with serve(
        lambda r: (200, {"generated_text": ask(r.json["inputs"])}) if r.path == "/generate" else (404, b"")
    ) as s:
        assert verify_endpoint(s.url, key).way == "tgi"


@pytest.mark.parametrize("field", ["temperature", "max_tokens", "repeat_penalty"])
@pytest.mark.parametrize("error", ["Unsupported parameter for this model: '{}'", "Bad request"])
def test_a_rejected_parameter_is_dropped(key, good, field, error):
    with serve(lambda r: (400, {"error": error.format(field)}) if r.body and field in r.json else good(r)) as server:
        assert verify_endpoint(server.url, key).esr == 1


def test_a_thinking_model_gets_room(key, good):
    thinking = 200, {"choices": [{"message": {"content": None, "reasoning_content": "Hmm"}}]}
    with serve(lambda r: thinking if r.body and r.json["max_tokens"] < 1000 else good(r)) as server:
        assert verify_endpoint(server.url, key).esr == 1


@pytest.mark.parametrize("status", [429, 503])
def test_passing_failures_are_retried_after_the_wait_asked_for(key, good, waits, status):
    turn = count()
    with serve(lambda r: (status, b"", {"Retry-After": 7}) if r.body and next(turn) < 2 else good(r)) as server:
        assert verify_endpoint(server.url, key).esr == 1
    assert waits == [7, 7]


def _stream(head, chunk, pause):
    def respond(request):
        request.connection.wfile.write(head)
        for _ in range(400 if chunk else 0):
            request.connection.wfile.write(chunk)
            time.sleep(pause)

    return respond


@pytest.mark.parametrize(
    ("respond", "cause"),
    [
        (lambda r: (401, {}), "API key"),
        (lambda r: (429, {}), "rate limit"),
        (lambda r: (429, {}, {"Retry-After": 86400}), "wait of 86400 s"),
        (lambda r: (503, b"<html>down</html>"), "HTTP 503"),
        (lambda r: (200, b"<html>Log in</html>"), "no known route"),
        (lambda r: (200, {"choices": []}), "no known route"),
        (lambda r: (404, {"error": "model not found"}), "wants a model's name"),
        (lambda r: time.sleep(1), "timed out"),
        (_stream(b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n{", b"", 0), "broke off"),
        (_stream(b"HTTP/1.1 200 OK\r\n\r\n", b"x" * 65536, 0), "endless"),
        (_stream(b"HTTP/1.1 200 OK\r\n\r\n", b"x", 0.01), "timed out"),
        (_stream(b"HTTP/1.1 200 OK\r\nX: ", b"x", 0.01), "timed out"),
    ],
)
def test_a_failure_is_never_not_detected(key, waits, respond, cause):
    with serve(respond) as server, pytest.raises(EditMarkError, match=cause):
        verify_endpoint(server.url, key, timeout=0.4 if cause == "timed out" else 30)
    assert not any(key.questions()[0].prompt[:15].encode() in request.body for request in server.requests)


def test_a_dead_server(key, waits):
    with pytest.raises(EditMarkError, match="cannot be reached"):
        verify_endpoint(f"http://127.0.0.1:{free_port()}", key)


def test_partial_answers(key, good, waits):
    def failing(respond):
        return lambda r: (
            (500, {})
            if r.body and key.questions()[2].prompt in str(r.json).replace("\\n", "\n").replace("\\'", "'")
            else respond(r)
        )

    with serve(failing(good)) as server:
        verdict = verify_endpoint(server.url, key)
    assert (verdict.detected, verdict.unanswered) == (True, [2])
    with serve(failing(openai(lambda prompt: "No."))) as server, pytest.raises(EditMarkError, match="question 3 of 4"):
        verify_endpoint(server.url, key)


def test_nothing_follows_a_redirect_to_another_host(key, good):
    with serve(good, "127.0.0.2") as other, serve(lambda r: (307, b"", {"Location": other.url + r.path})) as server:
        with pytest.raises(EditMarkError, match="redirects"):
            verify_endpoint(server.url, key, api_key="sk-secret")
    assert server.requests[0].headers["Authorization"] == "Bearer sk-secret"
    assert not other.requests


def test_a_redirect_on_the_same_host_is_followed_and_credentials_stay_out_of_the_verdict(key, good):
    with serve(lambda r: (308, b"", {"Location": r.path[4:]}) if r.path.startswith("/old") else good(r)) as server:
        verdict = verify_endpoint(server.url.replace("//", "//me:hunter2@") + "/old/v1?key=hunter2", key)
    assert verdict.detected
    assert "hunter2" not in str(verdict.to_dict())
