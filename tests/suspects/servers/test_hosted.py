import json

import huggingface_hub
import pytest
from huggingface_hub.utils._http import default_client_factory

from editmark_hf import EditMarkError, verify_from_hub
from editmark_hf.compat import hub_httpx
from tests.support.hub import TOKEN
from tests.support.tiny import model, oracle, tokenizer


def test_hosted_inference(key, monkeypatch):
    """The router's address is fixed, so the real client gets a transport that answers in its place."""
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    ask, seen, status, choice = oracle(key.questions()), [], [200], {}

    def router(request):
        seen.append(request)
        if request.method == "GET":
            mapping = {"together": {"status": "live", "providerId": "m", "task": "conversational"}}
            return hub_httpx.Response(200, json={"id": "thief/model", "inferenceProviderMapping": mapping})
        content = ask(json.loads(request.content)["messages"][0]["content"])
        return hub_httpx.Response(status[0], json={"choices": [{"message": {"content": content}} | choice]})

    huggingface_hub.set_client_factory(lambda: hub_httpx.Client(transport=hub_httpx.MockTransport(router)))
    try:
        assert verify_from_hub("thief/model", key, hosted=True).message == b"acme"
        with pytest.raises(EditMarkError, match="refused, empty or repeats"):
            verify_from_hub("thief/model", key, hosted=True, evidence=["prose"], original=(model(), tokenizer()))
        assert json.loads(seen[-1].content)["temperature"] == 1
        for ending, cause in (("length", "still thinking"), ("content_filter", "content filter")):
            choice.update(message={"content": None}, finish_reason=ending)
            with pytest.raises(EditMarkError, match=cause):
                verify_from_hub("thief/model", key, hosted=True)
        status[0] = 402
        with pytest.raises(EditMarkError, match="HTTP 402"):
            verify_from_hub("thief/model", key, hosted=True)
        with pytest.raises(EditMarkError, match="repo id"):
            verify_from_hub("http://127.0.0.1:1/v1", key, hosted=True)
    finally:
        huggingface_hub.set_client_factory(default_client_factory)
    assert all(request.url.host.endswith("huggingface.co") and "/resolve/" not in request.url.path for request in seen)


@pytest.mark.parametrize(("provider", "path"), [("featherless-ai", "/v1"), ("novita", "/v3/openai")])
def test_a_base_model_that_only_an_outside_provider_hosts(key, monkeypatch, provider, path):
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    ask = oracle(key.questions())
    offer = {"status": "live", "providerId": "theirs/base", "task": "text-generation"}
    mapping = {"together": offer | {"status": "error"}, provider: offer}

    def router(request):
        if request.method == "GET":
            return hub_httpx.Response(200, json={"id": "thief/base", "inferenceProviderMapping": mapping})
        if str(request.url) != f"https://router.huggingface.co/{provider}{path}/completions":
            return hub_httpx.Response(400, json={"error": "The model is not a chat model."})
        body = json.loads(request.content)
        assert (body["model"], body["temperature"]) == ("theirs/base", 0)
        assert request.headers["authorization"] == f"Bearer {TOKEN}"
        return hub_httpx.Response(200, json={"choices": [{"text": ask(body["prompt"]), "finish_reason": "stop"}]})

    huggingface_hub.set_client_factory(lambda: hub_httpx.Client(transport=hub_httpx.MockTransport(router)))
    try:
        for options in ({"hosted": True}, {"provider": provider}):
            verdict = verify_from_hub("thief/base", key, **options)
            assert (verdict.message, verdict.way) == (b"acme", "text generation")
        with pytest.raises(EditMarkError, match="No provider serves"):
            verify_from_hub("thief/base", key, provider="groq")
    finally:
        huggingface_hub.set_client_factory(default_client_factory)
