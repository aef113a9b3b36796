import itertools
import json
import random
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from editmark_hf import EditMarkError, Question, verify_endpoint
from editmark_hf.suspects.servers import logprobs
from tests.support.loopback import openai, serve


def _biased_logprobs(key, prompt, start, count):
    """A model that spells digit by digit, and whose second choice is always the secret's next character."""
    answer = next((" " + ", ".join(map(str, q.answer)) for q in key.questions() if q.prompt == prompt), "")
    top = {"No": -0.1} | ({answer[len(start)]: -3.0} if answer.startswith(start) and answer != start else {})
    return [("No", top | {f"word {i}": -9.0 for i in range(3)})] * count


def _entries(found):
    return [
        {"token": t, "logprob": -1, "top_logprobs": [{"token": o, "logprob": v} for o, v in top.items()]}
        for t, top in found
    ]


def _server(key, route):
    def respond(request):
        if request.method != "POST":
            return 404, {}
        body = request.json
        turns = [turn["content"] for turn in body.get("messages", ())]
        text = "".join(turns) or body.get("prompt") or body["inputs"]
        prompt = next((q.prompt for q in key.questions() if text.startswith(q.prompt)), text)
        found = _biased_logprobs(key, prompt, text[len(prompt) :], 2)
        if route == "completions" and body.get("logprobs", 0) > 5:
            return 400, {"error": "logprobs is at most 5"}
        said, tokens, tops = {"content": "No"}, [token for token, _ in found], [top for _, top in found]
        details = {
            "tokens": [{"text": t} for t in tokens],
            "top_tokens": [[{"text": t, "logprob": v} for t, v in top.items()] for top in tops],
        }
        return 200, {
            "chat": {"choices": [{"message": said, "logprobs": {"content": _entries(found)}}]},
            "completions": {"choices": [{"text": "No", "logprobs": {"tokens": tokens, "top_logprobs": tops}}]},
            "ollama": {"message": said, "done": True, "logprobs": _entries(found)},
            "tgi": {"generated_text": "No", "details": details},
        }[route]

    return respond


@pytest.mark.parametrize("route", ["chat", "completions", "ollama", "tgi"])
def test_the_answers_are_fed_only_when_asked(key, route):
    with serve(_server(key, route)) as server:
        quiet = verify_endpoint(server.url + "/v1", key, route=route)
        bodies = [request.json for request in server.requests if request.body]
        sent = {"".join(t["content"] for t in b.get("messages", ())) or b.get("prompt") or b["inputs"] for b in bodies}
        fed = verify_endpoint(server.url + "/v1", key, route=route, evidence=["likelihoods"])
    assert sent == {"Hello", *(question.prompt for question in key.questions())}
    assert (quiet.detected, list(quiet.evidence)) == (False, ["replies", "likelihoods"])
    assert (fed.provable, fed.evidence["likelihoods"].details["ranks"]) == (True, [[1] * 5] * 4)


def test_a_server_without_them_is_never_fed(key):
    with serve(openai(lambda prompt: "No.")) as server:
        assert "no log-probabilities" in verify_endpoint(server.url, key).untried["likelihoods"]
        server.requests.clear()
        with pytest.raises(EditMarkError, match="offers no likelihoods"):
            verify_endpoint(server.url, key, evidence=["likelihoods"])
    assert all(b"Hello" in request.body for request in server.requests if request.body)


def test_one_that_withholds_them_for_the_questions_is_not_cleared(key):
    willing = _server(key, "chat")
    for refusal in ((403, {}), (200, {"choices": [{"message": {"content": "No"}}]})):
        with serve(lambda r, refusal=refusal: willing(r) if b"Hello" in r.body else refusal) as server:
            with pytest.raises(EditMarkError, match="not for the question"):
                verify_endpoint(server.url, key, route="chat", evidence=["likelihoods"])


@settings(max_examples=40)
@given(st.integers(0, 1 << 32), st.booleans())
def test_censored_ranks_are_valid(seed, feed):
    """At each place, at most r of the possible secrets get a rank of r or better."""
    tokens = [" ", "\n", ",", "1", " 1", "9", " 9", "0", "10", " 10", "98", " 99", "100", " 101", "01", "2", "7,", "8"]

    def ask(text, depth=3):
        rng = random.Random(f"{seed}{text}")
        top = {token: -float(rng.randrange(6)) for token in rng.sample(tokens, 12)}
        best = max(top, key=top.get)
        return [(best, top), *(ask(text + best, depth - 1) if depth else ())]

    question = Question("", 97, 102, 2)
    found = {
        a: logprobs.rank_answer(replace(question, answer=a), ask, feed)
        for a in itertools.permutations(range(97, 103), 2)
    }
    rows = [[*{a[0]: row[0] for a, row in found.items()}.values()]]
    rows += [[row[1] for a, row in found.items() if a[0] == first] for first in range(97, 103)]
    assert all(place <= rank <= len(row) for row in rows for place, rank in enumerate(sorted(row), 1))


_JSON = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=2),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["token", "logprob", "top_logprobs", "content"]), inner)
    ),
    max_leaves=8,
)


@given(_JSON)
def test_any_json_gives_only_text_and_finite_numbers(value):
    for token, top in logprobs.parse_logprobs([value, {"logprobs": value}, {"choices": [{"logprobs": value}]}]):
        assert isinstance(token, str)
        json.dumps(top, allow_nan=False)
