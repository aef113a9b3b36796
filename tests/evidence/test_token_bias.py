"""Prose reads the token bias: from samples or probabilities, with any tokenizer, and says what that doesn't show."""

import json
import math
from collections import Counter
from itertools import islice
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tokenizers import Tokenizer
from transformers import PreTrainedTokenizerFast

from editmark_hf import WatermarkConfig, WatermarkKey, verify, verify_endpoint, verify_model, verify_text
from editmark_hf.evidence import prose
from editmark_hf.io.records import Passage
from editmark_hf.modeling.vocabulary import token_bytes
from editmark_hf.scheme.key import patterns_of
from editmark_hf.seal.token_bias import token_positions, token_signs
from editmark_hf.suspects.model import ModelSuspect
from editmark_hf.suspects.prose import probabilities, transcript
from editmark_hf.suspects.prose.default_prompts import default_prompts
from tests.support import tiny
from tests.support.loopback import openai, serve

KEY = WatermarkKey.generate(WatermarkConfig("acme", seed=1))
OTHER = WatermarkKey.generate(WatermarkConfig("acme", seed=2))
BY_PROBABILITIES = "token bias, by probabilities"


@pytest.fixture(autouse=True)
def _a_tenth_of_the_text(monkeypatch, home):
    monkeypatch.setattr(prose, "CHECKPOINTS", tuple(rung // 10 for rung in prose.CHECKPOINTS))
    monkeypatch.setattr(prose, "_TOKENS_TO_CLEAR", 1000)
    monkeypatch.setattr(prose, "BUDGET", 5000)


def renumbered(tokenizer):
    """The same tokens under other ids."""
    core = json.loads(tokenizer.backend_tokenizer.to_str())
    size = len(core["model"]["vocab"])
    core["model"]["vocab"] = {text: i if i < 3 else size + 2 - i for text, i in core["model"]["vocab"].items()}
    return PreTrainedTokenizerFast(
        tokenizer_object=Tokenizer.from_str(json.dumps(core)), bos_token="<s>", eos_token="</s>"
    )


def logit_bias(tokenizer, nats):
    """The key's bias, on a model that writes only whole words, so that its text tokenises as it was written."""
    vocabulary = token_bytes(tokenizer, tiny.VOCABULARY)
    is_word = torch.tensor([token[:1] == b" " and token[1:].isalpha() for token in vocabulary])
    return nats * token_signs(patterns_of(KEY), token_positions(vocabulary)) - 30 * ~is_word


def student(nats, family="gpt2", tokenizer=None):
    """A model of another family and tokenizer that has the bias, and none of the sealed weights."""
    tokenizer = tokenizer or renumbered(tiny.tokenizer())
    model = tiny.model(family, seed=5, tie_word_embeddings=False)
    model.lm_head.bias = torch.nn.Parameter(logit_bias(tokenizer, nats))
    return model, tokenizer


@pytest.fixture(scope="module")
def settings():
    return {"evidence": ["prose"], "original": student(0, "llama", tiny.tokenizer())}


def details(verdict):
    return verdict.evidence["prose"].details


def test_a_student_is_found_by_its_text_and_not_accused_of_copying(settings, tmp_path):
    suspect = ModelSuspect(*student(0.4), shows_probabilities=False)
    verdict = verify(suspect, KEY, **settings)
    assert (verdict.detected, verdict.provable, verdict.may_be_student) == (True, False, True)
    assert (verdict.seal_in, BY_PROBABILITIES in details(verdict)["z_by_test"]) == (("token bias",), False)
    page = verdict.save_report(tmp_path / "page.html").read_text()
    assert ("may have learnt from text" in page, "found it on the web" in page) == (True, True)
    assert (verdict.to_dict()["may_be_student"], verify(suspect, OTHER, **settings).detected) == (True, False)


def test_its_probabilities_show_a_bias_that_its_samples_hide(settings):
    verdict = verify_model(*student(0.08), KEY, **settings)
    z = details(verdict)["z_by_test"]
    assert (verdict.detected, details(verdict)["tokens"] < 800, z["token bias"] < 4 < z[BY_PROBABILITIES]) == (
        True,
    ) * 3
    again = verify_text(details(verdict)["transcript"], KEY, original=settings["original"])
    assert again.p_value == verdict.p_value
    assert not verify_model(*student(0), KEY, **settings)


def server_of(nats, shown_nats, top):
    """A server that samples words with one bias, and shows the top logprobs of another."""
    tokenizer = tiny.tokenizer()
    words = tokenizer.batch_decode([[token] for token in range(len(tokenizer))])
    generator = torch.Generator().manual_seed(0)
    real, shown = (logit_bias(tokenizer, size).log_softmax(0) for size in (nats, shown_nats))
    likeliest = [{"token": words[token], "logprob": float(shown[token])} for token in shown.topk(top).indices]

    def respond(request):
        drawn = [words[token] for token in torch.multinomial(real.exp(), 40, True, generator=generator)]
        status, body = openai(lambda prompt: "".join(drawn))(request)
        if request.method == "POST" and request.json.get("logprobs") and status == 200:
            body["choices"][0]["logprobs"] = {"content": [{"token": word, "top_logprobs": likeliest} for word in drawn]}
        return status, body

    return serve(respond)


def test_a_servers_logprobs_are_used_and_kept(settings):
    with server_of(0.15, 0.15, 128) as server:
        verdict = verify_endpoint(server.url, KEY, **settings)
    assert (verdict.detected, details(verdict)["test"]) == (True, BY_PROBABILITIES)
    assert all(passage.corrections for passage in transcript.read(details(verdict)["transcript"])[1])


def test_a_server_cannot_hide_behind_false_logprobs(settings):
    with server_of(0.4, -0.4, 128) as server:
        verdict = verify_endpoint(server.url, KEY, **settings)
    assert (verdict.detected, details(verdict)["test"] != BY_PROBABILITIES) == (True, True)


def test_a_server_that_refuses_logprobs_after_the_greeting_is_asked_without(settings):
    passages = ModelSuspect(*student(0.4)).write(list(islice(default_prompts(), 128)), "raw", 48)
    said = {passage.prompt: passage.text for passage in passages}

    def respond(request):
        status, body = openai(lambda prompt: said.get(prompt, "Hi"))(request)
        if request.method == "POST" and request.json.get("logprobs"):
            body["choices"][0]["logprobs"] = {"content": [{"token": "Hi", "logprob": 0}]}
            return (status, body) if b'"Hello"' in request.body else (400, {"error": "no logprobs"})
        return status, body

    with serve(respond) as server:
        assert verify_endpoint(server.url, KEY, **settings)


@pytest.mark.parametrize("appends_the_written", [False, True])
def test_corrections_from_top_logprobs_have_a_mean_of_zero(appends_the_written):
    chances = {"a": 0.5, "b": 0.3, "c": 0.15, "d": 0.05}
    mean = Counter()
    for written, chance in chances.items():
        shown = {"a", "b"} | ({written} if appends_the_written else {"c"})
        found = probabilities.from_top_logprobs([(written, {token: math.log(chances[token]) for token in shown})])
        mean.update({token: chance * value for token, value in found.items()})
    assert (mean[b"a"], mean[b"c"], mean[b"d"]) == pytest.approx((0, 0, 0), abs=1e-4)


@given(st.dictionaries(st.binary(max_size=6), st.floats(-100, 100), max_size=5))
def test_a_transcript_keeps_any_bytes(corrections):
    record = json.loads(json.dumps(transcript._passage_record(Passage("a", "b", corrections=corrections))))
    assert transcript._parse_corrections(record.get("corrections")) == corrections


@pytest.mark.parametrize("stored", [[1], "a", {"a": "1"}, {"a": math.nan}, {"a": 1e300}, {"字": 1}, {"a": True}])
def test_damaged_corrections_are_left_out(stored):
    assert transcript._parse_corrections(stored) == {}


def test_a_tokens_bytes_are_the_same_in_any_kind_of_vocabulary():
    def vocabulary(*tokens):
        known = {index: token for index, token in enumerate(tokens) if token}
        kind = type("Vocabulary", (SimpleNamespace,), {"__len__": lambda self: len(tokens)})
        special = {"all_special_ids": [0], "added_tokens_decoder": {1: None}}
        return kind(convert_ids_to_tokens=lambda ids: [known[index] for index in ids], **special)

    expected = [b"", b"", " café".encode(), b"\n", b" a", b""]
    assert token_bytes(vocabulary("<s>", "<think>", "ĠcafÃ©", "Ċ", "Ġa"), 6) == expected
    assert token_bytes(vocabulary("<s>", "<think>", "▁café", "<0x0A>", "▁a"), 6) == expected
    assert token_bytes(vocabulary("<s>", "<think>", " café".encode(), b"\n", b" a", None), 6) == expected
