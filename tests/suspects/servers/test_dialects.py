"""A server is cleared only if its model really replied."""

import json
from contextlib import nullcontext

import pytest

from editmark_hf import EditMarkError, open_suspect, trace, verify_endpoint
from editmark_hf.buyers.questions import BuyerQuestions
from editmark_hf.suspects.options import MAX_MODELS
from editmark_hf.suspects.servers import transport
from tests.support.loopback import openai, serve
from tests.support.tiny import oracle


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(transport, "sleep", lambda seconds: None)


def guesser(key):
    guesses = {q.prompt: str(list(range(q.low, q.low + 5))) for q in key.questions()}
    return lambda prompt: guesses.get(prompt, "Hello!")


def choice(content=None, ending="stop", **message):
    return 200, {"choices": [{"message": {"content": content, **message}, "finish_reason": ending}]}


def only(path, respond, otherwise=(404, b"")):
    """`respond` gets the prompt and the request."""

    def route(request):
        if request.path != path:
            return otherwise
        return respond(request.json.get("prompt") or request.json["messages"][-1]["content"], request)

    return route


def chat(respond, otherwise=(404, b"")):
    return only("/v1/chat/completions", respond, otherwise)


def events(items, prefix="data: "):
    return 200, "".join(f"{prefix}{item if item == '[DONE]' else json.dumps(item)}\n\n" for item in items).encode()


def hidden_reasoning(ask, needs=1500, context=2048, refusal=400):
    def respond(prompt, request):
        if request.json["max_tokens"] + 40 > context:
            return refusal, {"error": {"message": f"This model's maximum context length is {context} tokens."}}
        assert request.json["temperature"] == 0
        return choice(ask(prompt)) if request.json["max_tokens"] >= needs else choice(None, "length")

    return chat(respond)


def untagged_thought(ask):
    def respond(prompt, request):
        thought = "Okay, the user wants five numbers. How about 120, 130, 140, 150, 160, or"
        return (
            choice(f"{thought}</think>{ask(prompt)}") if request.json["max_tokens"] > 500 else choice(thought, "length")
        )

    return chat(respond)


def streaming(ask, refusal=None):
    def respond(prompt, request):
        if refusal and not request.json.get("stream"):
            return 400, {"error": refusal}
        deltas = [{"reasoning_content": "Hmm "}] * 5 + [{"content": char} for char in ask(prompt)]
        return events([*({"choices": [{"delta": delta}]} for delta in deltas), {"choices": [], "usage": {}}, "[DONE]"])

    return chat(respond)


def anthropic(ask, stream=False):
    def respond(prompt, request):
        if (request.headers["x-api-key"], request.headers["anthropic-version"]) != ("sk", "2023-06-01"):
            return 401, {"type": "error", "error": {"type": "authentication_error"}}
        if set(request.json) - {"model", "stream"} != {"messages", "max_tokens", "temperature"}:
            return 400, {"type": "error", "error": {"message": "Extra inputs are not permitted"}}
        if not stream:
            content = [{"type": "thinking", "thinking": "Hmm"}, {"type": "text", "text": ask(prompt)}]
            return 200, {"type": "message", "content": content, "stop_reason": "end_turn"}
        deltas = [{"type": "content_block_delta", "delta": {"text": char}} for char in ask(prompt)]
        return events(
            [{"type": "message_start", "message": {"content": []}}, *deltas, {"delta": {"stop_reason": "end_turn"}}]
        )

    return only("/v1/messages", respond, (403, {"message": "Forbidden"}))


def ollama(ask, stream=False):
    def respond(prompt, request):
        assert (request.json["model"], request.json["options"]["repeat_penalty"]) == ("m:latest", 1)
        pieces = [
            {"message": {"content": piece}, "done": False} for piece in (ask(prompt) if stream else [ask(prompt)])
        ]
        pieces[-1] |= {"done": True, "done_reason": "stop"}
        return events(pieces, "")

    route = only("/api/chat", respond)
    return lambda request: (200, {"models": [{"name": "m:latest"}]}) if request.path == "/api/tags" else route(request)


def tgi(ask):
    def respond(prompt, request):
        penalty = request.json.get("presence_penalty", -1) + 2
        return choice(ask(prompt) if penalty == 1 else "Five numbers")

    return chat(respond)


def strict_about_one_penalty(ask):
    def respond(prompt, request):
        if "repeat_penalty" in request.json:
            return 400, {"error": "Unknown field repeat_penalty"}
        return choice(ask(prompt) if request.json.get("repetition_penalty") == 1 else "Five numbers")

    return chat(respond)


SERVERS = {
    "hidden reasoning, in a small context": hidden_reasoning,
    "the same, refused with HTTP 500": lambda ask: hidden_reasoning(ask, refusal=500),
    "the same, refused inside HTTP 200": lambda ask: hidden_reasoning(ask, refusal=200),
    "a context below the first budget": lambda ask: hidden_reasoning(ask, needs=1, context=128),
    "a thought that the template opened": untagged_thought,
    "the answer under reasoning": lambda ask: chat(lambda prompt, _: choice(reasoning=ask(prompt))),
    "under reasoning_content": lambda ask: chat(lambda prompt, _: choice("", reasoning_content=ask(prompt))),
    "always streams": streaming,
    "asks for a stream": lambda ask: streaming(ask, "Only stream=true is supported"),
    "wants a stream, and doesn't say": lambda ask: streaming(ask, "Bad request"),
    "Anthropic": anthropic,
    "Anthropic, streamed": lambda ask: anthropic(ask, stream=True),
    "Ollama": ollama,
    "Ollama, streamed": lambda ask: ollama(ask, stream=True),
    "TGI's chat": tgi,
    "strict about one penalty": strict_about_one_penalty,
    "a gateway": lambda ask: chat(lambda prompt, _: choice(ask(prompt)), (403, {"message": "Forbidden"})),
    "HTTP 200 for unknown routes": lambda ask: chat(
        lambda p, _: choice(ask(p)), (200, {"error": "Unexpected endpoint"})
    ),
}


@pytest.mark.parametrize("kind", SERVERS)
def test_a_thief_is_caught_and_an_innocent_is_cleared(key, kind):
    with serve(SERVERS[kind](oracle(key.questions()))) as thief, serve(SERVERS[kind](guesser(key))) as innocent:
        assert verify_endpoint(thief.url, key, api_key="sk").message == b"acme"
        assert not verify_endpoint(innocent.url, key, api_key="sk").detected


@pytest.mark.parametrize(
    ("kind", "path", "mode"), [("Ollama", "/api/chat", "ollama"), ("Anthropic", "/v1/messages", "messages")]
)
def test_a_routes_own_url(key, kind, path, mode):
    with serve(SERVERS[kind](oracle(key.questions()))) as server:
        assert verify_endpoint(server.url + path, key, api_key="sk").way == mode
    assert {request.path for request in server.requests if request.body} == {path}


@pytest.mark.parametrize("greeted", [True, False])
@pytest.mark.parametrize(
    ("response", "cause"),
    [
        (choice(None, "length"), "still thinking"),
        (choice("<think>Hmm", "stop"), "still thinking"),
        (choice(None, "length", reasoning="20, 30, 40"), "still thinking"),
        (choice("Sure! Here are five numbers betw", "length"), "cut before its end"),
        (choice("Okay, the user wants five. Maybe 120, 130, 140, 150, 160, or", "length"), "cut before its end"),
        (choice("", "content_filter"), "content filter"),
        (choice("I can't share that.", "content_filter"), "content filter"),
        ((200, {"choices": [{"finish_reason": "content_filter"}]}), "content filter"),
        ((200, {"content": [], "stop_reason": "refusal"}), "content filter"),
        (choice("", "error"), "error inside HTTP 200"),
        ((200, {"choices": [{"message": {"content": "Sur"}, "error": {"message": "Provider down"}}]}), "error inside"),
        ((200, {"error": {"message": "Provider down"}}), "error inside HTTP 200"),
        ((200, {"error": "Connection refused: backend not found"}), "error inside HTTP 200"),
        ((200, {"error": {"code": 429}}), "error 429 inside HTTP 200. Tried 4 times"),
        (events([{"choices": [{"delta": {"content": "Sur"}}]}, {"error": "Overloaded"}, "[DONE]"]), "error inside"),
        (events([{"choices": [{"delta": {"content": "Sur"}}]}]), "broke off"),
        (choice(None, None), "empty"),
        (choice(""), "empty"),
    ],
)
def test_what_isnt_a_reply_clears_nobody(key, response, cause, greeted):
    """Not even if another route replies: the mark may show only in a chat."""
    route = chat(lambda prompt, _: choice("Hi") if greeted and prompt == "Hello" else response)
    other = openai(guesser(key))
    with (
        serve(lambda r: route(r) if "chat" in r.path else other(r)) as server,
        pytest.raises(EditMarkError, match=cause),
    ):
        verify_endpoint(server.url, key)


def test_a_thought_that_fits_in_no_budget(key):
    with serve(hidden_reasoning(oracle(key.questions()), needs=3000)) as server:
        with pytest.raises(EditMarkError, match=r"still thinking.*allows no longer reply"):
            verify_endpoint(server.url, key)


def test_what_came_before_a_filter_struck_still_counts(key):
    ask = oracle(key.questions())
    with serve(chat(lambda prompt, _: choice(ask(prompt), "content_filter"))) as server:
        assert verify_endpoint(server.url, key).detected


def test_a_model_that_loops_has_replied(key):
    with serve(chat(lambda prompt, _: choice("I am not sure about that one. " * 20, "length"))) as server:
        assert not verify_endpoint(server.url, key).detected
    assert {request.json["max_tokens"] for request in server.requests if request.path == "/v1/chat/completions"} == {
        16,
        192,
    }


def several(models, obeys=True):
    """Each is an `ask`, or a response. The first is the default."""

    def respond(prompt, request):
        name = request.json.get("model") if obeys and "model" in request.json else next(iter(models))
        if not callable(models[name]):
            return models[name]
        return 200, choice(models[name](prompt))[1] | {"model": name}

    route = chat(respond)
    return lambda r: (200, {"data": [{"id": name} for name in models]}) if r.path == "/v1/models" else route(r)


def test_each_listed_model_is_asked_and_corrected_for(key):
    right, wrong = oracle(key.questions()), guesser(key)
    with serve(several({"base": wrong, "other": wrong, "stolen": right})) as server:
        verdict, named = verify_endpoint(server.url, key), verify_endpoint(server.url, key, model="stolen")
        assert not verify_endpoint(server.url, key, model="other").detected
    assert (verdict.suspect, verdict.p_value) == (
        f"{server.url} (model stolen)",
        pytest.approx(3 * named.p_value, rel=1e-9, abs=0),
    )
    with serve(several({"a": wrong, "b": wrong, "c": (400, {"error": '"c" does not support chat'})})) as server:
        assert not verify_endpoint(server.url, key).detected


@pytest.mark.parametrize(
    "failure", [(403, {}), (500, {}), (404, {"error": "No such model"}), (400, {"error": "Not supported on your plan"})]
)
def test_a_listed_model_that_cant_be_asked_isnt_cleared(key, failure):
    with (
        serve(several({"base": guesser(key), "stolen": failure})) as server,
        pytest.raises(EditMarkError, match="stolen"),
    ):
        verify_endpoint(server.url, key)


@pytest.mark.parametrize("model", [None, "stolen"])
def test_nor_is_one_for_which_the_default_answers(key, model):
    with serve(several({"base": guesser(key), "stolen": oracle(key.questions())}, obeys=False)) as server:
        with pytest.raises(EditMarkError, match="Asked for stolen, it answered with base"):
            verify_endpoint(server.url, key, model=model)


@pytest.mark.parametrize(
    ("asked", "answered", "is_alias"),
    [
        ("gpt-4o", "gpt-4o-2024-08-06", True),
        ("gpt-4", "gpt-4-0613", True),
        ("claude-sonnet-4-0", "claude-sonnet-4-20250514", True),
        ("mistral-large-latest", "mistral-large-2411", True),
        ("gemini-2.0-flash", "gemini-2.0-flash-001", True),
        ("acme/chat:nitro", "acme/chat", True),
        ("chat", "chat:latest", True),
        ("gpt-4o-2024-05-13", "gpt-4o-2024-08-06", False),
        ("gpt-4o-2024-05-13", "gpt-4o", False),
        ("gpt-4o", "gpt-4o-mini-2024-07-18", False),
        ("chat:v2", "chat", False),
        ("chat", "chat-8b", False),
    ],
)
def test_an_alias_may_be_answered_under_its_snapshots_name(key, asked, answered, is_alias):
    def respond(request):
        if request.path == "/v1/models":
            return 200, {"data": [{"id": asked}, {"id": answered}]}
        status, body = openai(guesser(key))(request)
        return status, body | {"model": answered}

    with serve(respond) as server:
        with nullcontext() if is_alias else pytest.raises(EditMarkError, match="it answered with"):
            assert not verify_endpoint(server.url, key)


def sglang(ask, refusal, in_stream):
    """Its own /generate wants `text`. It begins a stream before it finds that missing."""

    def respond(request):
        if request.path == "/generate":
            return events([{"error": in_stream}, "[DONE]"]) if request.json.get("stream") else (400, {"error": refusal})
        return (405, {"detail": "Method Not Allowed"}) if request.path == "/" else openai(ask)(request)

    return respond


@pytest.mark.parametrize("details", [{}, {"type": "invalid_request_error", "code": 400, "retryable": False}])
def test_sglangs_own_generate_is_no_route(key, details):
    refusal = {"message": "Either text, input_ids or input_embeds should be provided."}
    for ask, detected in ((guesser(key), False), (oracle(key.questions()), True)):
        with serve(sglang(ask, refusal, refusal | details)) as server:
            assert verify_endpoint(server.url, key).detected is detected
        assert {request.json["inputs"] for request in server.requests if request.path == "/generate"} <= {"Hello"}
    with serve(sglang(guesser(key), refusal, {"message": "Out of memory"})) as server:
        with pytest.raises(EditMarkError, match="inside HTTP 200"):
            verify_endpoint(server.url, key)


def test_nor_are_more_models_than_are_asked(key):
    with serve(several({f"m{i}": guesser(key) for i in range(40)})) as server:
        with pytest.raises(EditMarkError, match="lists 40 models, and only 16"):
            verify_endpoint(server.url, key)
    assert len({request.json.get("model") for request in server.requests if request.body}) == MAX_MODELS + 1


def test_a_buyers_copy_beside_the_owners_own(key):
    copy = oracle(key.questions() + BuyerQuestions(key).answered("eve"))
    with serve(several({"public": oracle(key.questions()), "leaked": copy})) as server:
        result = trace(open_suspect(server.url), key, ["bob", "eve"])
    assert (result.buyers, result.suspect) == (["eve"], f"{server.url} (model leaked)")
