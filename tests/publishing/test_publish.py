import base64
import json
import shutil
import subprocess
import sys
import warnings

import pytest
from huggingface_hub import ModelCard
from huggingface_hub.utils import _http

from editmark_hf import EditMarkError, EditMarkWarning, WatermarkKey, push_to_hub, verify_from_hub
from editmark_hf.cli import main
from editmark_hf.publishing.commitment import published

CARD = b"---\nlicense: mit\ntags:\n- maths  # a comment\n---\n\n# Our model\n\nOur own words.\n"


@pytest.fixture
def push(marked, hub):
    return lambda **options: push_to_hub(marked.model, marked.tokenizer, "org/model", marked.result.key_path, **options)


def everything_sent(hub):
    """Every byte, with the commit's files decoded too."""
    commits = [line for r in hub.requests if "/commit/" in r.path for line in map(json.loads, r.body.splitlines())]
    return b"".join([r.raw for r in hub.requests] + [base64.b64decode(c["value"].get("content", "")) for c in commits])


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
    assert published("org/model") == marked.key.commitment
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


def _secrets(marked):
    question = marked.key.questions()[1]
    return {
        "secret": marked.key._secret.hex().upper(),
        "question": question.prompt.replace(" ", "\n", 2),
        "answer": " and ".join(map(str, question.answer)),
        "message": "Made by Zq7x.",
        "layer": marked.result.layer,
        "path": str(marked.result.key_path),
    }


@pytest.mark.parametrize("kind", ["secret", "question", "answer", "message", "layer", "path"])
def test_a_secret_is_caught_before_the_first_request(marked, hub, push, kind, tmp_path, capsys):
    secret = _secrets(marked)[kind]
    for place in ({"card": f"# Card\n{secret}"}, {"commit_message": secret}):
        with pytest.raises(EditMarkError, match=f"holds .*{kind}") as caught:
            push(**place)
        assert secret not in str(caught.value)
    folder = shutil.copytree(marked.folder, tmp_path / "m")
    (folder / "notes.txt").write_text(secret, encoding="utf-16")
    assert main(["push", str(folder), "org/model", "--key", marked.key.fingerprint]) == 2
    assert "notes.txt holds" in capsys.readouterr().err
    assert not hub.requests


def test_a_secret_in_the_repos_own_card_is_not_sent_back(marked, hub, push):
    hub.create("org/model", {"README.md": b"By Zq7x"})
    with pytest.raises(EditMarkError, match="repo's card"):
        push()
    assert b"Zq7x" not in everything_sent(hub)
    assert push(allow_message=True).card.startswith("By Zq7x")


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
