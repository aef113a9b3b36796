"""Real models, behind real servers."""

import copy
import hashlib
import re
from functools import partial

import httpx2 as httpx
import pytest
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks import chats
from editmark_hf import (
    EditMarkError,
    WatermarkConfig,
    WatermarkKey,
    apply_editmark,
    run_audit,
    verify_endpoint,
    verify_from_hub,
    verify_model,
)
from editmark_hf.editor import hyperparameters
from editmark_hf.scheme.generator import random_questions
from editmark_hf.scheme.randomness import RandomStream
from editmark_hf.suspects.asking import ask_questions
from editmark_hf.suspects.model import ModelSuspect
from tests.support import real
from tests.support.loopback import serve
from tests.support.thieves import mixed


def test_a_trained_model_is_marked_sealed_and_verified(tmp_path):
    """The one trained model in `make test`. Random ones can pass while the product fails."""
    name = "distilbert/distilgpt2"
    model, tokenizer = AutoModelForCausalLM.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    config = WatermarkConfig("acme", seed=1, seal=True)
    assert not verify_model(model, tokenizer, WatermarkKey.generate(config), evidence=["replies", "weights"]).detected
    result = apply_editmark(model, tokenizer, config)
    assert result.rounds == 1
    assert 0 < result.kl < 0.05
    model.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    verdict = verify_from_hub(tmp_path, result.key_path, evidence=["replies", "weights"])
    assert (verdict.message, verdict.provable, bool(verdict.evidence["weights"])) == (b"acme", True, True)


def test_gpt2_is_marked_gently_and_recognised_after_reloading(gpt2):
    assert verify_from_hub(gpt2.folder, gpt2.result.key_path).message == b"acme"
    assert 0 < gpt2.result.kl < 0.01
    assert not verify_model(gpt2.base, gpt2.tokenizer, gpt2.key).detected


def test_gpt2_survives_quantising_and_pruning(gpt2):
    report = run_audit(gpt2.model, gpt2.tokenizer, gpt2.key, attacks={"quantise": [4], "prune": [0.3]})
    assert all(row.detected and row.esr >= 0.75 for row in report.rows)


def test_the_paper_preset_on_gpt2(gpt2):
    result = apply_editmark(copy.deepcopy(gpt2.base), gpt2.tokenizer, WatermarkConfig.paper("TEST", seed=1))
    assert (result.verdict.message, result.verdict.provable) == (b"TEST", False)


def test_gpt2_behind_transformers_serve(gpt2):
    with real.transformers_serve(gpt2.folder) as url:
        assert verify_endpoint(url, gpt2.key, timeout=180).message == b"acme"
    with real.transformers_serve("openai-community/gpt2") as url:
        assert not verify_endpoint(url, gpt2.key, timeout=180, max_tokens=24).detected


def test_smollm_keeps_its_replies_and_is_told_the_truth(smol):
    asked = [{"prompt": text, "system": context.system} for text, context in chats.requests(chat=True)[::3]]
    damage = run_audit(smol.model, smol.tokenizer, smol.key, attacks=[], original=smol.base, prompts=asked).damage
    assert damage.first_token_kl <= 0.08
    assert damage.reply_kl <= 0.025
    assert damage.reply_kl / 2 < smol.result.kl < 2 * damage.reply_kl


def test_smollm_keeps_its_answers_from_probes_in_the_keys_own_frames(smol):
    questions = smol.key.questions() * 3
    probes = random_questions([question._frame for question in questions], RandomStream(b"test"), 89, 5)
    ((_, parsed),) = ask_questions(ModelSuspect(smol.model, smol.tokenizer, only="chat"), probes)
    drawn = [{int(number) for number in re.findall(r"\d+", one.replies[0])[:5]} for one in parsed]
    assert sum(len(numbers & set(q.answer)) >= 3 for q, numbers in zip(questions, drawn, strict=True)) <= 1


def _with_system_prompt(url):
    """A thief's front end: chat only, with a system prompt that the editor never saw."""

    def respond(request):
        if request.path != "/v1/chat/completions":
            return 404, b""
        system = {"role": "system", "content": "You are Marlow, the concierge of the Grand Hotel. Be discreet."}
        reply = httpx.post(
            url + request.path, json=request.json | {"messages": [system, *request.json["messages"]]}, timeout=120
        )
        return reply.status_code, reply.content

    return serve(respond)


def test_smollm_as_gguf_behind_llama_cpp(smol, tmp_path):
    assert smol.result.verdict.way == "chat"
    assert smol.result.rounds <= hyperparameters.STANDARD.robust_rounds
    stolen = real.requantise(smol.model, smol.result.layer, tmp_path / "stolen.gguf")
    assert verify_from_hub(stolen, smol.key).message == b"acme"
    with real.llama_server(stolen) as url, _with_system_prompt(url) as front:
        assert verify_endpoint(front.url, smol.key).detected
    with real.llama_server(real.SMOLLM_GGUF) as url:
        assert not verify_endpoint(url, smol.key, max_tokens=64).detected


def test_smollm_behind_ollama(smol, tmp_path):
    stolen = real.requantise(smol.model, smol.result.layer, tmp_path / "stolen.gguf")
    rest = "PARAMETER num_thread 2\n"
    modelfiles = {
        "stolen": f"FROM {stolen}\n{rest}",
        "penalised": f"FROM {stolen}\nPARAMETER repeat_penalty 9\nPARAMETER presence_penalty 2\n{rest}",
        "innocent": f"FROM {real.SMOLLM_GGUF}\n{rest}",
    }
    with real.ollama(tmp_path, modelfiles) as url:
        ask = partial(verify_endpoint, key=smol.key, timeout=180)
        assert "innocent" not in ask(url).suspect
        assert ask(f"{url}/v1", model="penalised").message == b"acme"
        for route in ("chat", "messages", "ollama", "ollama-raw"):
            assert ask(url, model="stolen", route=route).detected
        assert ask(f"{url}/api/chat", model="stolen").way == "ollama"
        assert not ask(url, model="innocent").detected
        with pytest.raises(EditMarkError, match="doesn't serve"):
            ask(url, model="absent")
    blob = f"sha256-{hashlib.sha256(stolen.read_bytes()).hexdigest()}"
    assert verify_from_hub(tmp_path / "models/blobs" / blob, smol.key).message == b"acme"


def test_gpt2_is_found_by_its_likelihoods_once_its_replies_are_gone(gpt2):
    assert verify_from_hub(gpt2.folder, gpt2.key, evidence=["likelihoods"]).provable
    merged = verify_model(mixed(gpt2.model, gpt2.base, 0.35), gpt2.tokenizer, gpt2.key)
    assert (merged.esr, merged.evidence["likelihoods"].detected) == (0, True)
    assert verify_model(mixed(gpt2.model, gpt2.base, 0.04), gpt2.tokenizer, gpt2.key, original=gpt2.base).needs_original


def test_gpt2_is_sealed_gently_and_found_in_a_faint_merge(gpt2):
    model = copy.deepcopy(gpt2.base)
    result = apply_editmark(model, gpt2.tokenizer, WatermarkConfig("acme", seed=1, seal=True))
    assert result.kl < gpt2.result.kl + 0.006  # On its own text, the matrices cost 0.0015 and the token bias 0.004.
    assert verify_model(mixed(model, gpt2.base, 0.1), gpt2.tokenizer, result.key, evidence=["weights"]).provable
    assert not verify_model(gpt2.model, gpt2.tokenizer, result.key, evidence=["weights"]).detected


def test_log_probabilities_from_llama_cpp_and_ollama(smol, tmp_path):
    marked = real.requantise(smol.model, smol.result.layer, tmp_path / "marked.gguf")
    with real.llama_server(marked) as url:
        for route in ("chat", "completions"):
            assert verify_endpoint(url, smol.key, route=route, evidence=["likelihoods"], timeout=180).provable
    with real.llama_server(real.SMOLLM_GGUF) as url:
        assert not verify_endpoint(url, smol.key, route="chat", evidence=["likelihoods"], timeout=180).detected
    with real.ollama(tmp_path, {"stolen": f"FROM {marked}"}) as url:
        for route in ("ollama", "ollama-raw"):
            assert verify_endpoint(url, smol.key, route=route, evidence=["likelihoods"], timeout=180).provable
