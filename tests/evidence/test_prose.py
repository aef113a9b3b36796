import copy
import json
import math
import re
import statistics
import uuid
from collections import Counter
from itertools import islice
from types import SimpleNamespace

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from editmark_hf import (
    EditMarkError,
    WatermarkConfig,
    WatermarkKey,
    open_suspect,
    trace,
    verify,
    verify_endpoint,
    verify_from_hub,
    verify_model,
    verify_text,
)
from editmark_hf.evidence import prose
from editmark_hf.io.progress import silent
from editmark_hf.scheme.key import patterns_of
from editmark_hf.scheme.significance import z_tail
from editmark_hf.seal import text_tests
from editmark_hf.seal.correlation import Correlation
from editmark_hf.seal.pattern_set import KeyPatterns
from editmark_hf.seal.text_rows import ROW_LENGTH, TextRows
from editmark_hf.seal.text_tests import FACTORS, TextScorer, TextTests
from editmark_hf.suspects.model import ModelSuspect
from editmark_hf.suspects.prose.default_prompts import default_prompts
from editmark_hf.suspects.servers import transport
from tests.support import real, tiny
from tests.support.loopback import openai, serve
from tests.support.sealing import stamp

KEY = WatermarkKey.generate(WatermarkConfig("acme", seed=1))
OTHER = WatermarkKey.generate(WatermarkConfig("acme", seed=2))


@pytest.fixture(autouse=True)
def _a_tenth_of_the_text(monkeypatch, home):
    monkeypatch.setattr(prose, "CHECKPOINTS", tuple(rung // 10 for rung in prose.CHECKPOINTS))
    monkeypatch.setattr(prose, "_TOKENS_TO_CLEAR", 2000)
    monkeypatch.setattr(prose, "BUDGET", 5000)
    monkeypatch.setattr(transport, "sleep", lambda seconds: None)


@pytest.fixture(scope="module")
def thief(tmp_path_factory):
    """A model with a loud seal in its blocks, and what it wrote for the first prompts."""
    base, tokenizer, folder = tiny.model(), tiny.tokenizer(), tmp_path_factory.mktemp("prose")
    base.lm_head.weight.data *= 10
    model, prompts = copy.deepcopy(base), list(islice(default_prompts(), 128))
    model.model.layers = stamp(copy.deepcopy(base), KEY, 0.5).model.layers
    for name, one in (("base", base), ("sealed", model)):
        one.save_pretrained(folder / name)
        tokenizer.save_pretrained(folder / name)
    passages = ModelSuspect(model, tokenizer).write(prompts, "raw", 48)
    said = {passage.prompt: passage.text for passage in passages}
    settings = {"evidence": ["prose"], "original": (base, tokenizer)}
    return SimpleNamespace(**locals(), ask=lambda prompt: said.get(prompt, "I can't help with that."))


def details(verdict):
    return verdict.evidence["prose"].details


def looked(thief, passages, keys):
    scorer = TextScorer(thief.base, TextRows(thief.tokenizer, ROW_LENGTH), KeyPatterns([*map(patterns_of, keys)]))
    for passage in passages:
        scorer.add(passage)
    return scorer.look(silent)


def posts(server):
    return [request.json for request in server.requests if request.method == "POST" and b"Hello" not in request.body]


@pytest.mark.slow
def test_the_seal_is_found_in_every_kind_of_suspect(thief, tmp_path, capsys):
    with serve(openai(thief.ask)) as server:
        verdicts = [
            verify(thief.ask, KEY, **thief.settings),
            verify_endpoint(server.url, KEY, **thief.settings),
            verify_model(thief.model, thief.tokenizer, KEY, evidence="prose", original=thief.base),
            verify_from_hub(thief.folder / "sealed", KEY, evidence=["prose"], original=thief.folder / "base"),
        ]
    for verdict in verdicts:
        assert (verdict.detected, verdict.provable, verdict.needs_original) == (True, False, True)
        assert details(verdict)["tokens"] < 3000
        again = verify_text(details(verdict)["transcript"], KEY, original=thief.folder / "base")
        assert (again.p_value, {*again.files.values()} <= {*verdict.files.values()}) == (verdict.p_value, True)
    assert "sampled for prose" in verdicts[3].settings["decoding"]
    assert {body["temperature"] for body in posts(server)} == {1}
    assert not any(question.prompt in str(posts(server)) for question in KEY.questions())
    assert capsys.readouterr().err.count("for up to 5,000 tokens") == 4
    page = verdicts[1].save_report(tmp_path / "page.html").read_text()
    assert ("The seal in its prose: found" in page, "--evidence prose" in page, "confidential" in page) == (
        True,
        True,
        False,
    )
    json.dumps(verdicts[1].to_dict())


def test_an_innocent_is_cleared_without_the_whole_budget(thief, home):
    verdict = verify(thief.ask, OTHER, budget=4000, **thief.settings)
    assert (verdict.detected, verdict.p_value > 0.01, details(verdict)["tokens"] < 3000) == (False, True, True)
    assert home.stat().st_mode & 0o77 == 0  # The transcript was the first to need the key store.


def test_prose_is_never_asked_for_by_default_and_outlasts_a_filter(thief):
    with serve(openai(thief.ask)) as server:
        assert "prose" not in verify_endpoint(server.url, KEY).evidence
        verdict = verify_endpoint(server.url, KEY, **thief.settings | {"evidence": ["replies", "prose"]})
    assert {kind: one.detected for kind, one in verdict.evidence.items()} == {"replies": False, "prose": True}
    assert verdict.p_value == pytest.approx(9 * verdict.evidence["prose"].p_value, rel=1e-9, abs=0)


def test_too_little_text_is_no_verdict_and_a_rerun_resumes(thief):
    def respond(request):
        status, body = openai(thief.ask)(request)
        if request.method == "POST":
            body["choices"][0]["message"]["content"] = body["choices"][0]["message"]["content"][
                : request.json["max_tokens"]
            ]
        return status, body

    with serve(respond) as server:
        with pytest.raises(EditMarkError, match=r"No verdict.* 2,000 would do.*`budget` of 2,500.*rerun resumes"):
            verify_endpoint(server.url, OTHER, budget=700, **thief.settings)
        first = len(posts(server))
        verdict = verify_endpoint(server.url, OTHER, budget=2600, **thief.settings)
        asked = [body["messages"][0]["content"] for body in posts(server)]
        assert (verdict.detected, len({*asked}), details(verdict)["tokens"] <= 2600) == (False, len(asked), True)
        assert verify_endpoint(server.url, KEY, **thief.settings)  # After a verdict, the server is asked afresh.
        assert (first > 3, posts(server)[len(asked)]["messages"][0]["content"] in asked[:8]) == (True, True)


def test_a_server_that_fails_loses_no_text_and_clears_nobody(thief):
    working = [30]

    def respond(request):
        working[0] -= 1
        return openai(thief.ask)(request) if working[0] > 0 else (503, {})

    with serve(respond) as server:
        with pytest.raises(EditMarkError, match=r"No verdict.*503.*rerun resumes"):
            verify_endpoint(server.url, OTHER, **thief.settings)
        working[0], before = 1000, len(posts(server))
        assert not verify_endpoint(server.url, OTHER, **thief.settings)
    assert not {body["messages"][0]["content"] for body in posts(server)[before:]} & {*thief.prompts[:20]}


def test_a_transcript_resumes_after_a_kill_and_only_for_its_suspect(thief, tmp_path):
    asked, path = [], tmp_path / "text.jsonl"

    def ask(prompt):
        asked.append(prompt)
        if len(asked) == 6:
            raise KeyboardInterrupt
        return thief.ask(prompt)

    with pytest.raises(KeyboardInterrupt):
        verify(ask, KEY, transcript=path, **thief.settings)
    path.write_bytes(path.read_text()[:-9].encode("utf-16"))
    assert verify(ask, KEY, transcript=path, **thief.settings)
    assert asked[6:8] == thief.prompts[4:6]
    before, key_file = path.read_bytes(), KEY.save(tmp_path / "key.json")
    with serve(openai(thief.ask)) as server:
        for file, cause in ((path, "another suspect"), (key_file, "never written over")):
            with pytest.raises(EditMarkError, match=cause):
                verify_endpoint(server.url, KEY, transcript=file, **thief.settings)
    assert (path.read_bytes(), WatermarkKey.load(key_file).commitment) == (before, KEY.commitment)


@pytest.mark.parametrize("reply", [lambda prompt: "", lambda prompt: prompt, lambda prompt: "No, no, no, no. " * 20])
def test_a_suspect_that_says_nothing_new_is_not_cleared(thief, reply):
    with pytest.raises(EditMarkError, match=r"No verdict.*would do"):
        verify(reply, KEY, **thief.settings)


def test_repeats_add_nothing(thief):
    texts = [*thief.said.values()][:60]
    once, often = (verify_text(texts * times, KEY, original=thief.settings["original"], alpha=0.05) for times in (1, 3))
    assert (details(often)["looks"], often.p_value, once.detected) == (details(once)["looks"], once.p_value, True)
    with pytest.raises(EditMarkError, match="Give more of its text"):
        verify_text(texts[:3] * 20, OTHER, original=thief.settings["original"])


def test_a_hint_of_the_seal_is_no_verdict(thief, monkeypatch):
    monkeypatch.setattr(prose, "tokens_to_clear", lambda threshold: 100)
    with pytest.raises(EditMarkError, match=r"No verdict.*so high a z. Give more"):
        verify_text([*thief.said.values()][:60], KEY, original=thief.settings["original"], alpha=1e-200)


def test_a_high_z_in_any_test_is_no_verdict_though_another_test_has_a_smaller_p(thief, monkeypatch):
    monkeypatch.setattr(prose, "tokens_to_clear", lambda threshold: 100)
    z = {text_tests.FIRST_VERSION: 2.9, text_tests.PROBABILITIES: 3.1}
    found = TextTests({test: Correlation(z.get(test, 0), 1, 1) for test in FACTORS})
    assert found.z == 2.9
    monkeypatch.setattr(TextScorer, "look", lambda *_: [found])
    with pytest.raises(EditMarkError, match=r"z = 3\.1.*so high a z"):
        verify_text([*thief.said.values()], KEY, original=thief.settings["original"], budget=700)


def test_the_recommended_budget_is_a_checkpoint_whatever_z_is(thief, monkeypatch):
    monkeypatch.setattr(prose, "tokens_to_clear", lambda threshold: 100)
    budgets = set()
    for z in (3.1, 4.0, 5.0):
        found = [TextTests(dict.fromkeys(FACTORS, Correlation(z, 1, 1)))]
        monkeypatch.setattr(TextScorer, "look", lambda *_, found=found: found)
        with pytest.raises(EditMarkError, match="so high a z") as caught:
            verify_text([*thief.said.values()], KEY, original=thief.settings["original"], budget=700)
        budgets.add(re.search(r"`budget` of ([\d,]+)", str(caught.value))[1])
    assert budgets == {f"{prose.CHECKPOINTS[1]:,}"}


def test_a_rerun_at_the_recommended_budget_adds_no_test(thief, tmp_path, monkeypatch):
    tested = []
    monkeypatch.setattr(prose, "announce", lambda _, text: tested.extend(re.findall(r"After ([\d,]+)", text)))
    monkeypatch.setattr(prose, "tokens_to_clear", lambda threshold: 10**6)
    for budget in prose.CHECKPOINTS[:3]:
        with pytest.raises(EditMarkError, match="No verdict"):
            verify_model(thief.base, thief.tokenizer, OTHER, budget=budget, transcript=tmp_path / "t", **thief.settings)
    assert (len(tested), len({*tested})) == (6, 3)


@pytest.mark.slow
def test_picking_an_innocents_passages_frames_it_and_the_page_says_so(thief, tmp_path):
    base = ModelSuspect(thief.base, thief.tokenizer)
    passages = base.write(list(islice(default_prompts(), 384)), "raw", 48)

    def z_of(chosen):
        return looked(thief, chosen, [OTHER])[0].found[text_tests.BOTH].z

    picked = [passage for passage in passages if z_of([passage]) > 0]
    records = [{"prompt": passage.prompt, "reply": passage.text} for passage in picked]
    verdict = verify_text(records, OTHER, original=thief.settings["original"], budget=10_000)
    assert (abs(z_of(passages)) < 3, verdict.detected, verdict.provable) == (True, True, False)
    assert "must collect its own text" in verdict.save_report(tmp_path / "page.html").read_text()


def test_notices_of_an_outage_are_no_text(thief):
    ask = openai(lambda prompt: f"The service is down. Incident {uuid.uuid4()} {uuid.uuid4()}")
    with serve(ask) as server, pytest.raises(EditMarkError, match="refused, empty or repeats"):
        verify_endpoint(server.url, KEY, **thief.settings)


def test_each_of_a_servers_models_is_asked_and_corrected_for(thief):
    innocent = ModelSuspect(thief.base, thief.tokenizer).write(thief.prompts, "raw", 48)
    voices = {"a": {passage.prompt: passage.text for passage in innocent}.get, "b": thief.ask}

    def respond(request):
        if request.path == "/v1/models":
            return 200, {"data": [{"id": name} for name in voices]}
        if "min_p" in request.json:
            return 400, {"error": "Unrecognized request argument: min_p"}
        return openai(lambda prompt: voices[request.json["model"]](prompt) or "Hi")(request)

    with serve(respond) as server:
        with pytest.raises(EditMarkError, match="holds 2 models"):
            verify_endpoint(server.url, KEY, budget=3000, **thief.settings)
        assert not posts(server)
        verdict = verify_endpoint(server.url, KEY, **thief.settings)
        both = verify_endpoint(server.url, KEY, budget=7000, **thief.settings | {"evidence": ["replies", "prose"]})
    assert (verdict.suspect[-9:], both.suspect[-9:]) == ("(model b)", "(model b)")
    tries = 2 * prose.INTERIM_TESTS * FACTORS[details(verdict)["test"]]
    assert verdict.p_value == pytest.approx(tries * z_tail(details(verdict)["z"]), rel=1e-9, abs=0)


def test_bad_settings_are_refused_before_anything_is_asked(thief):
    asked = []
    for settings, cause in [
        ({"original": None}, "is read with `original`"),
        ({"original": (thief.model, thief.tokenizer)}, "carries this seal"),
        ({"original": tiny.model()}, "tokenizer of `original`"),
        ({"original": (tiny.model().to(torch.float8_e5m2), thief.tokenizer)}, "plain weights"),
        ({"budget": 0}, "`budget` is 0"),
        ({"prompts": [" "]}, "no prompts"),
        ({"evidence": None, "budget": 100}, "`budget` is for prose"),
    ]:
        with pytest.raises(EditMarkError, match=cause):
            verify(asked.append, KEY, **thief.settings | settings)
    with pytest.raises(EditMarkError, match="names no buyer"):
        trace(open_suspect(thief.model, thief.tokenizer), KEY, ["a"], evidence=["prose"])
    assert not asked


def test_an_original_that_overflows_clears_nobody(thief):
    broken = copy.deepcopy(thief.base)
    broken.model.norm.weight.data[0] = math.inf
    with pytest.raises(EditMarkError, match="no gradient"):
        verify(thief.ask, KEY, **thief.settings | {"original": (broken, thief.tokenizer)})


@pytest.mark.slow
def test_behind_transformers_serve(thief):
    with real.transformers_serve(thief.folder / "sealed") as url:
        assert verify_endpoint(url, KEY, max_tokens=48, timeout=180, **thief.settings)


def test_the_command_takes_prompts_and_text(thief, run, tmp_path):
    (tmp_path / "prompts.jsonl").write_text("\n".join(json.dumps({"prompt": one}) for one in thief.prompts[::-1]))
    (tmp_path / "text.txt").write_text("\n\n".join(thief.said.values()))
    common = ["--key", KEY.save(tmp_path / "key.json"), "--original", thief.folder / "base"]
    with serve(openai(thief.ask)) as server:
        code, out, err = run(
            "verify", server.url, "--evidence", "prose", "--prompts", tmp_path / "prompts.jsonl", *common
        )
        assert (code, "The seal in its prose (prose): found" in out, "secret questions" in err) == (0, True, False)
        assert {body["messages"][0]["content"] for body in posts(server)} <= {*thief.prompts[64:]}
    assert run("verify", "--text", tmp_path / "text.txt", *common)[0] == 0
    assert run("verify", "--replies", tmp_path / "text.txt", "--evidence", "prose", *common)[0] == 0
    assert run("verify", "--text", tmp_path / "text.txt", "--evidence", "weights", *common)[0] == 2


def test_p_values_are_calibrated_on_text_from_another_keys_seal(thief):
    keys = [WatermarkKey.generate(WatermarkConfig("acme", seed)) for seed in range(10, 1010)]
    results = looked(thief, thief.passages[:40], keys)
    for test in FACTORS:
        found = [one.found[test] for one in results]
        assert statistics.stdev(one.z for one in found) == pytest.approx(1, abs=0.07)
        for level in (0.3, 0.1, 0.01):
            assert statistics.fmean(z_tail(one.z) <= level for one in found) <= level
    assert all(statistics.fmean(one.p <= level for one in results) <= level for level in (0.3, 0.1, 0.01))


def test_the_first_version_is_found_and_is_no_student(thief):
    model = stamp(copy.deepcopy(thief.base), KEY, 0.6, version=1)
    verdict = verify_model(model, thief.tokenizer, KEY, **thief.settings)
    assert (details(verdict)["test"], verdict.seal_in, verdict.may_be_student) == (
        "first version",
        ("matrices",),
        False,
    )


@given(st.lists(st.integers(1, 6), min_size=1, max_size=40))
@example([1, 1])  # The bound is tight here.
def test_the_bound_holds_exactly_for_any_few_coins(sizes):
    counts = Counter({0: 1})
    for size in sizes:
        counts = Counter({total + size: n for total, n in counts.items()}) + Counter(
            {total - size: n for total, n in counts.items()}
        )
    for total in counts:
        exact = sum(n for other, n in counts.items() if other >= total) / counts.total()
        assert exact <= z_tail(total / math.hypot(*sizes))


def test_the_z_threshold_is_corrected_for_every_interim_test():
    assert prose.INTERIM_TESTS * max(FACTORS.values()) * z_tail(prose.z_threshold(1e-6)) == pytest.approx(1e-6)
    assert (sum(1 / factor for factor in FACTORS.values()), FACTORS[text_tests.FIRST_VERSION]) == (1, 2)
