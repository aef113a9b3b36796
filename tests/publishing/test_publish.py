import subprocess
import sys
import warnings

import pytest
from huggingface_hub import ModelCard
from huggingface_hub.utils import _http

from editmark_hf import EditMarkError, EditMarkWarning, WatermarkKey, push_to_hub, verify_from_hub
from editmark_hf.publishing import commitment
from tests.support.hub import everything_sent

CARD = b"---\nlicense: mit\ntags:\n- maths  # a comment\n---\n\n# Our model\n\nOur own words.\n"


def test_one_commit_that_loads_verifies_and_holds_no_secret(marked, hub, push):
    result = push(private=True)
    repo, sent = hub.repos["org/model"], everything_sent(hub)
    assert (len(repo.commits), repo.private, result.commit) == (2, True, repo.refs["main"])
    assert {"model.safetensors", "tokenizer.json", "README.md", "editmark.json"} <= repo.files().keys()
    secrets = [marked.key._secret.hex(), "Zq7x", str(marked.result.key_path), marked.result.key_path.name]
    for question in marked.key.questions():
        secrets += [question.prompt, ", ".join(map(str, question.answer))]
    assert not [secret for secret in secrets if secret.encode() in sent]
    assert sent.count(marked.result.layer.encode()) == sent.count(marked.result.layer.replace(".1.", ".2.").encode())
    verdict = verify_from_hub("org/model", marked.key)
    assert (verdict.message, verdict.revision) == (b"Zq7x", result.commit)
    assert commitment.read("org/model").key == marked.key.commitment
    plain = "import transformers as t; t.AutoModelForCausalLM.from_pretrained('org/model')"
    subprocess.run([sys.executable, "-c", plain], check=True)


def test_stale_weights_go_and_the_card_stays(hub, push):
    repo = hub.create(
        "org/model", {"model.safetensors": b"old", "pytorch_model.bin": b"old", "README.md": CARD, "a.png": b"x"}
    )
    with pytest.warns(EditMarkWarning, match="Earlier revisions"):
        result = push(max_shard_size="400KB")
    assert set(result.deleted) == {"model.safetensors", "pytorch_model.bin"}
    assert {"a.png", "model.safetensors.index.json"} <= repo.files().keys() - set(result.deleted)
    assert repo.files()["README.md"].startswith(CARD)
    with pytest.warns(EditMarkWarning, match="Earlier revisions"):
        push(tags=["ours"])
    card = ModelCard(repo.files()["README.md"].decode())
    assert (card.data.license, card.data.tags, card.text.count("## Watermark")) == ("mit", ["maths", "ours"], 1)


def test_publishing_again_changes_nothing_and_warns_of_nothing(hub, push):
    with warnings.catch_warnings():
        warnings.simplefilter("error", EditMarkWarning)
        assert push().commit == push().commit


def test_undisclosed_shows_no_sign(marked, hub, push):
    push(disclose=False)
    assert not any(
        sign in everything_sent(hub).lower() for sign in (b"editmark", b"watermark", marked.key.fingerprint.encode())
    )


def test_a_branch_a_pull_request_and_a_token(hub, push):
    repo = hub.create("org/model")
    push(revision="v2", commit_message="Second edition", token="hf_other")
    assert hub.requests[-1].headers["Authorization"] == "Bearer hf_other"
    assert b"Second edition" in hub.requests[-1].body
    assert push(create_pr=True).url.endswith("/discussions/1")
    assert ["config.json" in repo.files(ref) for ref in ("main", "v2", "refs/pr/1")] == [False, True, True]


def test_a_dry_run_sends_nothing_but_stores_the_key(marked, hub, home):
    result = push_to_hub(marked.model, marked.tokenizer, "org/model", marked.key, dry_run=True)
    assert result.files["model.safetensors"] > 0
    assert (result.commit, hub.requests) == (None, [])
    assert WatermarkKey.load(*home.glob("*.json")) == marked.key


def test_refusals(marked, hub, push, key):
    for model, used in ((marked.base, marked.key), (marked.model, key)):
        with pytest.raises(EditMarkError, match="doesn't carry"):
            push_to_hub(model, marked.tokenizer, "org/model", used)
    assert not hub.requests
    repo = hub.create("org/model")
    with pytest.raises(EditMarkError, match="is public"):
        push(private=True)
    assert len(repo.commits) == 1


@pytest.mark.filterwarnings("ignore::editmark_hf.EditMarkWarning")
@pytest.mark.parametrize("old", [None, {"pytorch_model.bin": b"old", "README.md": CARD}])
def test_a_fault_at_each_request_leaves_nothing_half_done(marked, hub, push, old, monkeypatch):
    monkeypatch.setattr(_http.time, "sleep", lambda seconds: None)
    stored = marked.result.key_path.read_bytes()

    def reset():
        hub.repos.clear()
        hub.requests.clear()
        hub.fault = lambda request: None
        return dict(hub.create("org/model", old).files()) if old else {".gitattributes": b""}

    for _ in range(2):  # The second time, as in every later one, the old card is in the download cache.
        reset()
        push()
    whole, requests = hub.repos["org/model"].files(), len(hub.requests)
    for first in range(requests):
        before = reset()
        hub.fault = lambda request, first=first: len(hub.requests) > first and (500, {"error": "injected"})
        with pytest.raises(EditMarkError):
            push()
        assert all(repo.files() == before for repo in hub.repos.values())
        hub.fault = lambda request: None
        push()
        assert hub.repos["org/model"].files() == whole
    assert marked.result.key_path.read_bytes() == stored


def test_someone_elses_commit_meanwhile_is_not_mixed_in(hub, push):
    repo = hub.create("org/model")
    hub.fault = lambda request: "/preupload/" in request.path and not repo.commit({"theirs": b"x"})
    with pytest.raises(EditMarkError, match="run it again"):
        push()
    assert repo.files() == {"theirs": b"x"}


@pytest.mark.parametrize("ref", ["old", "refs/tags/v0", "refs/pr/3", "refs/convert/onnx"])
@pytest.mark.parametrize("deleted", [False, True])
def test_unmarked_weights_under_any_ref_are_warned_of(hub, push, ref, deleted):
    repo = hub.create("org/model")
    repo.commit({"model.safetensors": b"old"}, ref)
    if deleted:
        repo.commit({"README.md": b""}, ref)
    with pytest.warns(EditMarkWarning, match=f"Other branches, tags or pull requests.*{ref}"):
        push()


def test_refs_that_cant_be_listed_are_warned_of(hub, push):
    hub.fault = lambda request: request.path.endswith("/refs") and (403, {})
    with pytest.warns(EditMarkWarning, match="Not all of org/model could be searched"):
        push()
