import pytest
import torch
from safetensors.torch import save

from editmark_hf import EditMarkError, EditMarkWarning, scan
from editmark_hf.scheme import store
from tests.support import packing, repos


def test_the_same_files_are_read_once_whatever_their_names_and_cards(hub, key):
    data = repos.files(0, key)["model.safetensors"]
    for number in range(8):
        hub.create(f"copy/{number}", {f"{number}.safetensors": data, "README.md": b"%d" % number})
    assert (len(scan(list(hub.repos), key, resume=False).detected), len(repos.weights_read(hub))) == (8, 1)
    hub.create("copy/later", {"model.safetensors": data})
    hub.repos["copy/0"].commit({"0.safetensors": data, "README.md": b"New."})
    assert (len(scan(list(hub.repos), key).detected), repos.weights_read(hub)) == (9, set())


def test_but_not_if_the_config_or_the_digest_is_in_doubt(hub, key):
    hub.create("a/b", repos.files(0))
    hub.create("a/configured", repos.files(0) | {"config.json": b"{}"})
    hub.create("a/masked", repos.files(0)).gated = True
    assert [row.reason for row in scan(list(hub.repos), key)] == [None, None, "gated"]
    assert repos.weights_read(hub) == {*hub.repos}
    hub.gives_sizes = False
    hub.create("b/innocent", repos.files(0))
    hub.create("b/thief", repos.files(0, key))
    assert scan(["b/innocent", "b/thief"], key, workers=1).detected == ["b/thief"]


def test_several_keys_share_one_read_and_the_correction(hub):
    keys = repos.keys(3)
    store.save_label(keys[1], "chat")
    hub.create("a/merge", repos.files(0, keys[1], keys[1], keys[2]))
    alone = scan("a/merge", keys[1], resume=False)[0]
    asked = hub.requests_for("a/merge")
    (row,) = scan("a/merge", [keys[0], "chat", keys[2], keys[1]], resume=False)
    assert hub.requests_for("a/merge") == 2 * asked > 0
    assert (row.fingerprint, row.label, [*row.other_keys]) == (keys[1].fingerprint, "chat", [keys[2].fingerprint])
    assert (row.z, row.p_value) == (pytest.approx(alone.z, rel=1e-5), pytest.approx(3 * alone.p_value, rel=0.01, abs=0))


def test_a_key_that_is_added_isnt_cleared_from_the_cache(hub):
    first, second = repos.keys(2)
    hub.create("a/b", repos.files(0, second))
    assert (scan(None, first, author="a").detected, scan(None, [first, second], author="a").detected) == ([], ["a/b"])


def test_a_key_with_no_seal_is_pointed_out(hub, key, run):
    hub.create("a/b", repos.files(0))
    store.store_key(key)
    assert "records no seal" in run("scan", "a/b")[1]
    store.save_note(store.MarkNote(key.fingerprint, "layer", "0" * 64, 0.0, "2026", sealed=False))
    with pytest.warns(EditMarkWarning, match="no seal to find"):
        assert scan("a/b", key).to_dict()["keys"] == [{"fingerprint": key.fingerprint, "label": None, "sealed": False}]
    store.save_note(store.MarkNote(key.fingerprint, "layer", "1" * 64, 0.0, "2026", sealed=True))
    assert "no seal f" not in run("scan", "a/b")[1].partition("The seal was")[2]


@pytest.mark.parametrize("kind", [None, pytest.param("GPTQ", marks=pytest.mark.slow)])
def test_the_original_finds_shuffled_neurons(hub, sealed, kind, tmp_path):
    """The thief has taken all but the MLPs from the base."""
    if kind:
        pytest.importorskip("auto_round")
    for name, model in (("thief/shuffled", sealed.model), ("honest/shuffled", sealed.base)):
        tensors = sealed.base.state_dict() | {name: one for name, one in model.state_dict().items() if ".mlp." in name}
        order = torch.randperm(384, generator=torch.Generator().manual_seed(0))
        for tensor in (tensor for tensor in tensors if ".mlp." in tensor):
            tensors[tensor] = tensors[tensor][:, order] if "down" in tensor else tensors[tensor][order]
        hub.create(name, {"model.safetensors": save(packing.pack(tensors, kind)[0] if kind else tensors)})
    hub.create("other/model", repos.files(0))
    hub.host("thief/plain", sealed.folder)
    assert scan(list(hub.repos), sealed.key).detected == ["thief/plain"]
    rows = scan(list(hub.repos), sealed.key, original=sealed.base)
    assert {row.repo: (row.status, row.provable, row.needs_original) for row in rows} == {
        "thief/plain": ("detected", True, False),
        "thief/shuffled": ("detected", False, True),
        "honest/shuffled": ("not detected", False, False),
        "other/model": ("not detected", False, False),
    }
    with pytest.raises(EditMarkError, match="holds no model"):
        scan(list(hub.repos), sealed.key, original=tmp_path / "home")
