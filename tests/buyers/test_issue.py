import copy
import csv
import hashlib
import io
import os
import shutil
import subprocess
import sys

import pytest
import torch
from peft import LoraConfig, get_peft_model

from editmark_hf import (
    EditMarkError,
    apply_patch,
    issue_copies,
    open_suspect,
    push_to_hub,
    trace,
)
from editmark_hf.buyers import edits, ledger, patch
from editmark_hf.buyers.recognising import require_owners_model
from editmark_hf.editor.subspace import Update
from editmark_hf.io import cache
from tests.support import tiny, towers
from tests.support.real import free_port
from tests.support.thieves import mixed

BUYERS = ["../../Acme", "=株式会社()"]


@pytest.fixture(scope="module")
def issued(marked, tmp_path_factory):
    before = tiny.snapshot(marked.model)
    paths = issue_copies(marked.model, marked.tokenizer, marked.key, BUYERS, tmp_path_factory.mktemp("patches"))
    assert not tiny.changed(marked.model, before)
    return paths


def traced(marked, path, buyers=None):
    model = copy.deepcopy(marked.model)
    apply_patch(model, path)
    result = trace(open_suspect(model, marked.tokenizer), marked.key, buyers)
    assert result.verdict.message == b"Zq7x"
    return result.buyers


def test_each_copy_is_traced_through_the_ledger(marked, issued):
    assert len({path.parent for path in issued.values()}) == 1
    for name, path in issued.items():
        assert traced(marked, path) == [name]
        assert not any(secret in path.read_bytes() for secret in (marked.key._secret.hex().encode(), name.encode()))
    for model in (marked.model, marked.base):
        assert not trace(open_suspect(model, marked.tokenizer), marked.key)


def test_a_faint_copy_is_traced_by_its_likelihoods(marked, issued, tmp_path):
    model, names = copy.deepcopy(marked.model), [*BUYERS, *map(str, range(1000))]
    apply_patch(model, issued[BUYERS[0]])
    faint = open_suspect(mixed(model, marked.model, 0.05), marked.tokenizer)
    assert not trace(faint, marked.key, names, evidence=["replies"])
    result = trace(faint, marked.key, names, original=marked.model)
    assert (result.buyers, result.accusations[0].evidence, result.verdict.provable) == (BUYERS[:1], "likelihoods", True)
    assert "The likelihoods carry the mark" in result.save_report(tmp_path / "trace.html").read_text()
    assert trace(faint, marked.key, names, original=marked.model, evidence=["likelihoods"]).buyers == BUYERS[:1]
    nobody = trace(faint, marked.key, names[1:], original=marked.model)
    assert "No buyer is named" in nobody.save_report(tmp_path / "trace.html").read_text()
    assert not trace(faint, marked.key, names, evidence=["weights"])  # The model has no seal.


def test_a_patch_refuses_other_weights_and_a_second_time(marked, issued, tmp_path):
    patched, tuned = copy.deepcopy(marked.model), copy.deepcopy(marked.model)
    path = issued[BUYERS[0]]
    apply_patch(patched, path)
    tuned.model.norm.weight.data += 0.01
    (tmp_path / "bad").write_bytes(path.read_bytes()[:-4] + b"oops")
    (tmp_path / "new").write_bytes(path.read_bytes().replace(b'"version":"1"', b'"version":"9"'))
    for model, file, cause in [
        (patched, path, "already patched"),
        (marked.base, path, "not the marked one"),
        (tuned, path, "other weights"),
        (tiny.model("gpt2"), path, "other weights"),
        (marked.model, tmp_path / "bad", "corrupt"),
        (marked.model, tmp_path / "new", "newer release"),
        (marked.model, tmp_path / "absent", "no patch"),
    ]:
        before = tiny.snapshot(model)
        with pytest.raises(EditMarkError, match=cause):
            apply_patch(model, file)
        assert not tiny.changed(model, before)


@pytest.mark.slow
def test_issuing_again_skips_what_is_done_even_after_a_kill(marked, issued, home, monkeypatch):
    """The store is new here, as if the process had died between writing the patches and recording them."""
    old = {path: path.read_bytes() for path in issued.values()}
    solved, solve = [], edits.BuyerEditor.solve
    monkeypatch.setattr(edits.BuyerEditor, "solve", lambda *args: solved.extend(args[1]) or solve(*args))
    folder = issued[BUYERS[0]].parent
    for _ in range(2):
        issue_copies(marked.model, marked.tokenizer, marked.key, ["late", *BUYERS], folder)
    assert solved == ["late"]
    assert all(path.read_bytes() == data for path, data in old.items())
    rows = list(csv.DictReader(io.StringIO(ledger.as_csv(marked.key).removeprefix("\ufeff"))))
    assert sorted(row["buyer"] for row in rows) == ["'=株式会社()", "../../Acme", "late"]
    with pytest.raises(EditMarkError, match="case or spacing"):
        issue_copies(marked.model, marked.tokenizer, marked.key, ["LATE"], folder)


def test_an_unmarked_model_is_refused(marked, tmp_path):
    with pytest.raises(EditMarkError, match="doesn't carry"):
        issue_copies(marked.base, marked.tokenizer, marked.key, ["a"], tmp_path)


@pytest.mark.slow
def test_two_processes_under_accelerate_launch(marked, home, tmp_path):
    """Two one-process "machines" on loopback."""
    buyers, port = ["a", "b", "c"], free_port()
    (tmp_path / "buyers.txt").write_text("\n".join(buyers))
    launch = [sys.executable, "-m", "accelerate.commands.launch", "--num_machines", 2, "--num_processes", 2]
    launch += ["--multi_gpu", "--main_process_ip", "127.0.0.1", "--main_process_port", port]
    job = ["-m", "editmark_hf", "issue", marked.folder, tmp_path / "out", "--buyers", tmp_path / "buyers.txt", "--json"]
    job += ["--key", marked.result.key_path]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    processes = [
        subprocess.Popen([*map(str, [*launch, "--machine_rank", rank, *job])], env=environment, stdout=subprocess.PIPE)
        for rank in (0, 1)
    ]
    shares = [process.communicate(timeout=400)[0].count(b".safetensors") for process in processes]
    assert ([process.returncode for process in processes], shares) == ([0, 0], [2, 1])
    entries = ledger.entries(marked.key)
    assert sorted(entry.buyer for entry in entries) == buyers
    assert all(traced(marked, entry.patch) == [entry.buyer] for entry in entries)


def test_a_patch_whose_digest_covers_the_towers_still_fits(tmp_path):
    model, layer = towers.model("gemma3"), "model.language_model.layers.1.mlp.down_proj"
    edited, before = f"{layer}.weight", tiny.snapshot(model)
    digests = {name: cache.tensor_digest(p) for name, p in model.named_parameters()}
    rest = hashlib.sha256("\n".join(sorted((digests | {edited: ""}).values())).encode()).hexdigest()
    update = Update(torch.ones(256, 1).half(), torch.ones(1, 64).half())
    (tmp_path / "patch").write_bytes(patch.Patch(patch.BaseWeights(layer, digests[edited], rest), update).serialised())
    apply_patch(model, tmp_path / "patch")
    assert tiny.changed(model, before) == [edited]


def test_a_buyers_copy_is_neither_issued_from_nor_published_nor_taken_as_a_base(marked, key, issued, hub, tmp_path):
    apply_patch(model := copy.deepcopy(marked.model), issued[BUYERS[0]])
    with pytest.raises(EditMarkError, match="already a buyer's copy"):
        issue_copies(model, marked.tokenizer, marked.key, ["Another"], tmp_path / "patches")
    with pytest.raises(EditMarkError, match="already a buyer's copy"):
        push_to_hub(model, marked.tokenizer, "org/m", marked.key)
    with pytest.raises(EditMarkError, match=f"a buyer's copy under key {marked.key.fingerprint}"):
        require_owners_model(model, marked.tokenizer, key, "Marked again under another key")
    assert (hub.requests, (tmp_path / "patches").exists()) == ([], False)

    base = towers.save(model, tmp_path / "copy")
    get_peft_model(copy.deepcopy(marked.base), LoraConfig()).save_pretrained(tmp_path / "innocent")
    with pytest.raises(EditMarkError, match="itself a buyer's copy"):
        trace(open_suspect(tmp_path / "innocent", base=base), marked.key)


@pytest.mark.parametrize("has_ledger", [True, False])
def test_a_patch_that_was_saved_over_anothers_is_refused(marked, issued, run, tmp_path, has_ledger):
    folder = shutil.copytree(issued[BUYERS[0]].parent, tmp_path / "patches")
    first, second = (folder / issued[name].name for name in BUYERS)
    if has_ledger:
        issue_copies(marked.model, marked.tokenizer, marked.key, BUYERS, folder)
    shutil.copyfile(second, first)
    with pytest.raises(EditMarkError, match="another was saved over it"):
        issue_copies(marked.model, marked.tokenizer, marked.key, BUYERS, folder)
    for which in (["--buyer", BUYERS[0]], ["--patch", first]) if has_ledger else ():
        code, _, err = run("export", marked.folder, tmp_path / "out", *which)
        assert (code, "digest isn't the ledger's" in err, (tmp_path / "out").exists()) == (2, True, False)
