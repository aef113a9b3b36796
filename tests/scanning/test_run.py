import json
import re

import gguf
import pytest
import torch
from safetensors.torch import save

from editmark_hf import EditMarkError, scan, verify_from_hub
from editmark_hf.io import retry
from editmark_hf.scheme.key import patterns_of
from editmark_hf.seal.signs import sign_matrix
from tests.support import ggufs
from tests.support.hub import TOKEN
from tests.support.loopback import serve


@pytest.fixture
def repos(hub, sealed, marked):
    hub.host("thief/copy", sealed.folder).tags = ("base_model:acme/model",)
    hub.host("thief/other", marked.folder)
    hub.create("thief/pickled", {"pytorch_model.bin": b"", "config.json": b"{}"})
    hub.create("thief/adapter", {"adapter_config.json": b"{}", "adapter_model.safetensors": b""})
    hub.create("thief/broken", {"model.safetensors": (sealed.folder / "model.safetensors").read_bytes()[:-9]})
    hub.host("honest/model", marked.folder).tags = ("base_model:acme/model",)
    return list(hub.repos)


def _ranges(hub):
    asked = sorted((request.target, request.headers.get("Range", "")) for request in hub.requests)
    hub.requests.clear()
    return asked


def test_ranked_corrected_and_never_clean_unread(repos, sealed, hub, tmp_path):
    result = scan([*repos, "no/such", "thief/copy", "<script>\x1b"], sealed.key)
    assert [row.status for row in result] == ["detected"] + ["not detected"] * 2 + ["unread"] * 5
    assert (result.detected, result[0].provable, result[0].revision) == (
        ["thief/copy"],
        True,
        hub.repos["thief/copy"].refs["main"],
    )
    assert all(row.error and row.p_value is None for row in result[3:])
    assert result[0].p_value == pytest.approx(8 * scan("thief/copy", sealed.key)[0].p_value, rel=1e-9, abs=0)
    assert json.loads(json.dumps(result.to_dict()))["unread"] == result.unread
    page = result.save_report(tmp_path / "scan.html").read_text()
    assert ("found in 1 of 8" in page, "<script" in page, "\x1b" in page) == (True, False, False)


def test_the_hub_learns_nothing_of_the_key(repos, sealed, key, hub):
    """With one worker, since of two repos with the same files, whichever comes first is read."""
    assert scan(repos, sealed.key, workers=1, resume=False)
    right = _ranges(hub)
    assert not scan(repos, key, workers=1, resume=False)
    assert _ranges(hub) == right


def test_it_resumes_until_a_repo_changes(repos, sealed, hub):
    hub.fault = lambda request: "other/resolve" in request.path and (403, {})
    assert scan(repos[:2], sealed.key).unread == ["thief/other"]
    hub.fault = lambda request: None
    hub.requests.clear()
    assert [row.status for row in scan(repos[:2], sealed.key)] == ["detected", "not detected"]
    assert not [target for target, _ in _ranges(hub) if "copy/resolve" in target]
    hub.repos["thief/other"].commit(hub.repos["thief/copy"].files())
    assert len(scan(repos[:2], sealed.key).detected) == 2


def test_a_damaged_result_is_read_again(repos, sealed, hub, tmp_path, monkeypatch):
    monkeypatch.setenv("EDITMARK_CACHE", str(tmp_path / "cache"))
    first = scan("honest/model", sealed.key)[0]
    (entry,) = (tmp_path / "cache").glob("scan-*")
    data = entry.read_bytes()
    entry.write_bytes(re.sub(rb'(?<="p_value": )[^,]+', lambda found: b"0." + b"0" * (len(found[0]) - 2), data))
    hub.requests.clear()
    assert (entry.read_bytes() != data, scan("honest/model", sealed.key)[0]) == (True, first)
    assert any(span for _, span in _ranges(hub))


def test_searches_and_lists(repos, sealed, hub, tmp_path, monkeypatch):
    def scanned(given=None, **search):
        return sorted(row.repo for row in scan(given, sealed.key, **search))

    monkeypatch.chdir(tmp_path)
    (tmp_path / "honest").mkdir()
    (tmp_path / "honest/model").symlink_to(sealed.folder)  # A repo's name must not lead to a folder of ours.
    assert scan(None, sealed.key, base_model="acme/model").detected == ["thief/copy"]
    assert scanned(author="thief") == sorted(repos[:5])
    assert scanned(author="thief", search="o", limit=2) == repos[:2]
    text = 'repo,notes\r\n# Found in May\r\n\r\n https://huggingface.co/thief/copy/tree/main ,x\r\n"thief/other"'
    (tmp_path / "repos.csv").write_text(text, encoding="utf-16")
    assert scanned("repos.csv") == ["thief/copy@main", "thief/other"]
    for given, search, cause in (
        ([], {}, "no repos"),
        (None, {"author": "x"}, "search found no"),
        ("a.txt", {}, "Cannot read"),
    ):
        with pytest.raises(EditMarkError, match=cause):
            scanned(given, **search)


@pytest.mark.filterwarnings("ignore:The Hub's rate limit")
def test_rate_limits_are_obeyed(repos, sealed, hub, monkeypatch):
    clock, refused = [0.0], []
    monkeypatch.setattr(retry, "monotonic", lambda: clock[0])
    monkeypatch.setattr(retry, "sleep", lambda seconds: clock.__setitem__(0, clock[0] + seconds))

    def limit(request):
        resolving = "resolve" in request.path
        if clock[0] < (300 if resolving else 100):
            refused.append(resolving)
            return 429, {}, {"RateLimit": '"resolvers";r=0;t=200'} if resolving else {"Retry-After": "100"}

    hub.fault = limit
    assert (scan(repos[:2], sealed.key, workers=1).unread, refused, clock) == ([], [False, True], [300])
    hub.fault = lambda request: (429, {}, {"Retry-After": "86400"})
    hub.requests.clear()
    assert all("rate limit" in row.error for row in scan(repos, sealed.key, workers=1))
    assert len(hub.requests) == 1


def test_one_quantisation_of_each_model_is_read(sealed, hub, tmp_path):
    files = {"m.f16.gguf": b"never read", "Q8_0/m-Q8_0.gguf": b"", "mmproj.gguf": b""}
    for name, model in (("a.Q4_0.gguf", sealed.base), ("m.Q4_0.gguf", sealed.model)):
        files[name] = ggufs.write(
            model, sealed.tokenizer, tmp_path / name, kind=gguf.GGMLQuantizationType.Q4_0
        ).read_bytes()
    hub.create("thief/ggufs", files)
    assert scan(["thief/ggufs"], sealed.key)[0].provable
    assert {target.rpartition("/")[2] for target, span in _ranges(hub) if span} == {
        "a.Q4_0.gguf",
        "m.Q4_0.gguf",
        "mmproj.gguf",
    }


def test_a_large_model_costs_a_few_megabytes_and_the_token_stays_with_the_hub(hub, key):
    noise, files = torch.randn(1024, 4096, generator=torch.Generator().manual_seed(0)), {}
    for block in range(6):
        values = noise + 0.01 * sign_matrix(patterns_of(key).first, block, 0, noise.shape, noise.device)
        tensors = {f"layers.{block}.mlp.down_proj.weight": values, f"layers.{block}.norm.weight": torch.ones(1024)}
        files[f"model-{block + 1}-of-6.safetensors"] = save(tensors)
    hub.create("thief/large", files)

    def storage(request):
        request.stored = True
        return hub.respond(request)

    with serve(storage) as cdn:
        hub.fault = lambda r: (
            "resolve" in r.path and not hasattr(r, "stored") and (302, b"", {"Location": cdn.url + r.path})
        )
        assert verify_from_hub("thief/large", key, evidence=["weights"]).provable
    assert 20e6 < sum(hub.sent) < 32e6
    assert TOKEN.encode() in hub.requests[-1].raw
    assert not any(TOKEN.encode() in request.raw for request in cdn.requests)


def test_a_hub_that_ignores_ranges(repos, sealed, hub):
    hub.fault = lambda request: request.headers.__delitem__("Range")
    assert scan(repos[:1], sealed.key)[0].provable


def test_the_command(repos, sealed, run, tmp_path):
    key = sealed.key.save(tmp_path / "key")
    code, out, _ = run("scan", "--author", "thief", "--key", key, "--report", tmp_path / "scan.html")
    assert (code, "SEAL FOUND" in out, out.count("NOT READ"), (tmp_path / "scan.html").exists()) == (0, True, 3, True)
    assert run("scan", "honest/model", "--key", key)[0] == 1
    code, out, _ = run("scan", "honest/model", "thief/broken", "--key", key, "--json")
    assert (code, json.loads(out)["unread"]) == (2, ["thief/broken"])
    code, out, _ = run("verify", "thief/copy", "--key", key, "--evidence", "weights", "--original", sealed.folder)
    assert (code, "The seal in its weights (seal): found" in out) == (0, True)
