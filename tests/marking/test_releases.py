import copy
import json
from functools import partial

import pytest
import torch

from editmark_hf import (
    EditMarkError,
    EditMarkWarning,
    WatermarkConfig,
    apply_editmark,
    issue_copies,
    open_suspect,
    trace,
    verify_model,
)
from editmark_hf.buyers import issue, ledger
from editmark_hf.buyers.backup import Backup
from editmark_hf.buyers.questions import BuyerQuestions
from editmark_hf.cli import models
from editmark_hf.io.display import describe_time
from editmark_hf.scheme import store
from tests.support import adapters, tiny, towers

SEALED = WatermarkConfig("Zq7x", seed=1, seal=True)


@torch.no_grad()
def faded(sealed, seal=1.0, answers=1.0):
    """The sealed model with that share left of its seal, and of its edited layer's change."""
    model = copy.deepcopy(sealed.model)
    for name, parameter in model.named_parameters():
        parameter.lerp_(sealed.base.get_parameter(name), 1 - (answers if sealed.result.layer in name else seal))
    return model


def seal_z(model, sealed):
    return verify_model(model, sealed.tokenizer, sealed.key, evidence=["weights"]).evidence["weights"].details["z"]


@pytest.mark.slow
def test_nothing_changes_if_nothing_has_faded(sealed, adapted, home):
    for marked, model in ((sealed, faded(sealed)), (adapted, adapters.reload(adapted.base, adapted.folder))):
        before = tiny.snapshot(model)
        with pytest.raises(EditMarkError, match=r"nothing has faded.*exist_ok"):
            apply_editmark(model, marked.tokenizer, SEALED)
        result = apply_editmark(model, marked.tokenizer, SEALED, exist_ok=True)
        assert (result.written, result.sealed, result.verdict.esr, tiny.changed(model, before)) == ((), True, 1, [])
    assert apply_editmark(model, marked.tokenizer, key=marked.key, exist_ok=True).release == result.release == "v2"


@pytest.mark.slow
def test_faded_answers_are_renewed_and_the_seal_isnt_doubled(sealed):
    model = faded(sealed, answers=0)
    before = tiny.snapshot(model)
    result = apply_editmark(model, sealed.tokenizer, SEALED)
    assert (result.written, result.verdict.esr) == (("answers",), 1)
    assert tiny.changed(model, before) == [f"{result.layer}.weight"]


@pytest.mark.parametrize("left", [pytest.param(0.0, marks=pytest.mark.slow), 0.5])
def test_a_faded_seal_is_brought_back_to_its_size(sealed, left):
    model = faded(sealed, seal=left)
    result = apply_editmark(model, sealed.tokenizer, SEALED)
    assert ("seal" in result.written, result.verdict.esr) == (True, 1)
    assert seal_z(model, sealed) == pytest.approx(seal_z(sealed.model, sealed), rel=0.25)  # Calibrations vary.


def test_the_store_and_its_backup_record_each_release(marked, run, tmp_path):
    key = ["--key", marked.result.key_path]
    assert "--exist-ok" in run("embed", marked.folder, tmp_path / "a", *key)[2].replace("`exist_ok`", "--exist-ok")
    assert run("embed", marked.folder, tmp_path / "a", *key, "--exist-ok", "--release", "spring")[0] == 0
    assert towers.differences(marked.folder, tmp_path / "a") == []
    assert (
        "already has a release"
        in run("embed", tmp_path / "a", tmp_path / "b", *key, "--seal", "--release", "spring")[2]
    )
    assert run("embed", tmp_path / "a", tmp_path / "b", *key, "--seal")[0] == 0
    releases = json.loads(run("keys", "show", marked.result.key_path, "--json")[1])["releases"]
    assert {one["name"]: one["sealed"] for one in releases} == {"spring": False, "v2": True}
    assert len({one["files"]["model.safetensors"] for one in releases}) == 2
    restored = Backup.parse(Backup.of(marked.key.fingerprint).text(), "It").notes
    assert sorted(map(store.note_record, restored), key=str) == sorted(
        map(store.note_record, store.load_notes()), key=str
    )


def test_a_name_stands_for_one_set_of_weights(marked, home):
    mark = partial(apply_editmark, copy.deepcopy(marked.model), marked.tokenizer, key=marked.key, exist_ok=True)
    assert [mark(release="spring").release for _ in range(2)] == ["spring", "spring"]
    with pytest.warns(EditMarkWarning, match="already the release spring"):
        assert mark(release="autumn").release == "spring"
    with pytest.raises(EditMarkError, match="already has a release named spring"):
        mark(config=SEALED, release="spring")
    assert tiny.changed(mark.args[0], tiny.snapshot(marked.model)) == []


def test_a_release_that_wasnt_saved_leaves_its_name_free(marked, run, monkeypatch, tmp_path):
    def fill_the_disk(*args):
        raise EditMarkError("The disk is full.")

    def names_after(out, *flags):
        run("embed", marked.folder, tmp_path / out, "--key", marked.result.key_path, "--exist-ok", *flags)
        return [note.name for note in store.load_notes(marked.key)]

    with monkeypatch.context() as patch:
        patch.setattr(models, "write_copy", fill_the_disk)
        assert names_after("a", "--release", "spring") == []
    assert names_after("a", "--release", "spring") == ["spring"]
    monkeypatch.setattr(models, "write_copy", fill_the_disk)
    assert names_after("b") == ["spring"]


@pytest.mark.slow
def test_export_and_trace_go_by_release(sealed, run, monkeypatch, tmp_path):
    second = copy.deepcopy(sealed.model)
    for layer in second.model.layers:  # As a merged LoRA leaves it, with the marked matrix as it was.
        layer.self_attn.q_proj.weight.data *= 1.02
    dates = {"v1": "2026-01-01T00:00:00Z", "v2": "2026-06-01T00:00:00Z"}
    for release, model in (("v1", sealed.model), ("v2", second)):
        monkeypatch.setattr(issue, "timestamp", dates[release].__str__)
        issue_copies(model, sealed.tokenizer, sealed.key, ["Ada"], tmp_path / f"patches-{release}", questions=False)
        towers.save(model, tmp_path / release)
    assert {entry.release: entry.issued_at for entry in ledger.entries(sealed.key)} == dates
    for release, date in dates.items():
        assert run("export", tmp_path / release, tmp_path / f"ada-{release}", "--buyer", "Ada")[0] == 0
        (found,) = trace(open_suspect(tmp_path / f"ada-{release}"), sealed.key, evidence=["weights"]).accusations
        assert (found.release, found.issued_at, found.copies) == (release, date, dates)
    assert "other weights" in run("export", tmp_path / "v1", tmp_path / "x", "--buyer", "Ada", "--release", "v2")[2]

    server = tiny.oracle(sealed.key.questions() + BuyerQuestions(sealed.key).answered("ada"))
    unsure = trace(server, sealed.key)
    page = unsure.save_report(tmp_path / "page.html").read_text()
    shown = [describe_time(date) in page for date in dates.values()]
    assert (unsure.accusations[0].release, shown) == (None, [True, True])
    assert trace(server, sealed.key, release="v2").accusations[0].issued_at == dates["v2"]
    with pytest.raises(EditMarkError, match="no copy of the release"):
        trace(server, sealed.key, release="v3")
