"""The seal lies in every matrix, and is found in whichever of them a thief keeps, in any layout."""

import copy
import re
import statistics

import gguf
import pytest
import torch
from safetensors.torch import save_file

from editmark_hf import EditMarkError, WatermarkConfig, WatermarkKey, scan, verify_from_hub, verify_model
from editmark_hf.checkpoints.formats.reader import ModelTensorReader
from editmark_hf.modeling.projections import find_block_matrices, find_token_tables
from editmark_hf.modeling.roles import ROLE_NAMES
from editmark_hf.scheme.key import patterns_of
from editmark_hf.scheme.patterns import Role
from editmark_hf.seal import detect
from editmark_hf.seal.pattern_set import KeyPatterns
from tests.support import ggufs, packing, thieves, tiny
from tests.support.sealing import stamp

ATTENTION = {"q_proj", "k_proj", "v_proj", "o_proj"}
BLOCKS = ATTENTION | {"gate_proj", "up_proj", "down_proj"}
EVERYWHERE = BLOCKS | {"embeddings", "lm_head"}


def verdict_on(tensors, key, folder):
    folder.mkdir(exist_ok=True)
    save_file(
        {name: values.detach().clone().contiguous() for name, values in tensors.items()}, folder / "model.safetensors"
    )
    return verify_from_hub(folder, key, evidence=["weights"])


@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_every_matrix_is_sealed_and_every_role_is_read_from_memory_and_from_files(family, key, tmp_path):
    model = tiny.model(family)
    before = tiny.snapshot(model)
    stamp(model, key, 0.3).save_pretrained(tmp_path)
    unsealed = {name for name, values in before.items() if values.ndim > 1} - {*tiny.changed(model, before)}
    assert not [name for name in unsealed if not re.search(r"router|gate\.weight|bias|conv|A_log|wpe|position", name)]
    roles = {piece.role for one in find_block_matrices(model) + find_token_tables(model) for piece in one.pieces}
    for verdict in (
        verify_model(model, tiny.tokenizer(), key, evidence="weights"),
        verify_from_hub(tmp_path, key, evidence="weights"),
    ):
        assert {*verdict.seal_in} == {ROLE_NAMES[role] for role in roles}


@pytest.mark.parametrize(
    ("swapped", "left"),
    [
        ("down_proj", EVERYWHERE - {"down_proj"}),
        ("mlp", EVERYWHERE - {"gate_proj", "up_proj", "down_proj"}),
        ("self_attn|down_proj|embed|lm_head", {"gate_proj", "up_proj"}),
    ],
)
def test_matrices_from_a_relative_leave_the_rest_provable(sealed, key, tmp_path, swapped, left):
    base = sealed.base.state_dict()
    tensors = {name: base[name] if re.search(swapped, name) else own for name, own in sealed.model.state_dict().items()}
    verdict = verdict_on(tensors, sealed.key, tmp_path)
    assert (verdict.provable, {*verdict.seal_in}, verdict.may_be_student) == (True, left, False)
    assert ", ".join(verdict.seal_in) in verdict.save_report(tmp_path / "page.html").read_text()
    assert not verdict_on(tensors, key, tmp_path).detected


def test_the_original_finds_attention_in_a_rotated_stream_without_our_mlps(sealed):
    model = copy.deepcopy(sealed.model)
    model.load_state_dict(
        {name: one for name, one in sealed.base.state_dict().items() if ".mlp." in name}, strict=False
    )
    verdict = verify_model(
        thieves.rotate(model), sealed.tokenizer, sealed.key, evidence="weights", original=sealed.base
    )
    assert (verdict.detected, verdict.needs_original, verdict.seal_in) == (True, True, ("o_proj",))


def test_a_scan_proves_shuffled_neurons(sealed, tmp_path):
    model = copy.deepcopy(sealed.model)
    order = torch.randperm(384, generator=torch.Generator().manual_seed(0))
    for mlp in (block.mlp for block in model.model.layers):
        mlp.gate_proj.weight.data = mlp.gate_proj.weight[order]
        mlp.up_proj.weight.data = mlp.up_proj.weight[order]
        mlp.down_proj.weight.data = mlp.down_proj.weight[:, order]
    model.save_pretrained(tmp_path / "model")
    assert [row.provable for row in scan(tmp_path / "model", sealed.key)] == [True]


def test_fusing_and_splitting_keep_every_role(key, tmp_path):
    sizes = {"num_key_value_heads": 2, "head_dim": 32}
    split = dict(stamp(tiny.model("llama", **sizes), key, 0.3).state_dict())
    fused = dict(stamp(tiny.model("phi3", **sizes), key, 0.3).state_dict())
    for block in range(3):
        for module, whole, parts, rows in (
            ("self_attn", "qkv_proj", ("q_proj", "k_proj", "v_proj"), (128, 64, 64)),
            ("mlp", "gate_up_proj", ("gate_proj", "up_proj"), 256),
        ):
            whole, *parts = (f"model.layers.{block}.{module}.{name}.weight" for name in (whole, *parts))
            split[whole] = torch.cat([split.pop(name) for name in parts])
            fused.update(zip(parts, fused.pop(whole).split(rows), strict=True))
    assert [{*verdict_on(tensors, key, tmp_path).seal_in} for tensors in (split, fused)] == [EVERYWHERE] * 2


def test_a_gguf_with_its_permuted_queries_and_keys(key, tmp_path):
    model = stamp(tiny.model(num_key_value_heads=2), key, 0.3)
    path = ggufs.write(model, tiny.tokenizer(), tmp_path / "m.gguf", kind=gguf.GGMLQuantizationType.Q4_0)
    stored = verify_from_hub(path, key, evidence="weights")
    loaded = verify_model(model, tiny.tokenizer(), key, evidence="weights")
    z, whole = (verdict.evidence["weights"].details["z_by_role"] for verdict in (stored, loaded))
    assert ({*stored.seal_in}, min(z[role] / whole[role] for role in z) > 0.65) == (EVERYWHERE, True)


@pytest.mark.parametrize("kind", packing.FORMATS)
@pytest.mark.parametrize("family", ["llama", "phi3"])
def test_every_role_in_every_packed_format(kind, family, key, tmp_path):
    for library in ("auto_round", "compressed_tensors", "mlx"):
        pytest.importorskip(library)
    model = stamp(tiny.model(family, num_hidden_layers=2), key, 0.3)
    assert {*verify_from_hub(packing.save_packed(model, kind, tmp_path), key, evidence="weights").seal_in} == EVERYWHERE


def test_attention_in_an_unknown_format_clears_nobody(sealed, tmp_path):
    tensors = dict(sealed.base.state_dict())
    for name in [name for name in tensors if "q_proj" in name]:
        tensors[name.removesuffix("weight") + "trellis"] = (1000 * tensors.pop(name)).to(torch.int16)
    with pytest.raises(EditMarkError, match="packed"):
        verdict_on(tensors, sealed.key, tmp_path)


def test_renamed_matrices_are_tried_in_every_role(sealed, tmp_path):
    tensors = sealed.model.state_dict() | {
        name: one for name, one in sealed.base.state_dict().items() if "down" in name
    }
    renamed = {re.sub(r"\w+\.(\w)\w*_proj", r"w_\1_x", name): one for name, one in tensors.items() if "layers" in name}
    verdict = verdict_on(renamed, sealed.key, tmp_path)
    assert (verdict.provable, {*verdict.seal_in}) == (True, BLOCKS - {"down_proj"})


def test_a_stack_whose_names_start_as_anothers_do_is_tested_too(sealed, tmp_path):
    tensors = {
        name: one if "attn" in name else sealed.base.state_dict()[name]
        for name, one in sealed.model.state_dict().items()
    }
    decoy = {name.replace("layers.", ""): one for name, one in sealed.base.state_dict().items() if "q_proj" in name}
    verdict = verdict_on(tensors | decoy, sealed.key, tmp_path)
    assert (verdict.provable, {*verdict.seal_in}) == (True, ATTENTION)


def test_dropped_blocks_are_found_without_down_proj(sealed):
    model = copy.deepcopy(sealed.model)
    model.load_state_dict({n: one for n, one in sealed.base.state_dict().items() if not re.search("attn", n)}, False)
    del model.model.layers[0]
    found = verify_model(model, sealed.tokenizer, sealed.key, evidence="weights").evidence["weights"]
    assert (found.provable, found.details["how"]) == (True, "moved")


@pytest.mark.parametrize("versions", [(1,), (2,), (1, 2)])
def test_both_versions_are_looked_for_and_never_added(versions, key):
    model = tiny.model()
    for version in versions:
        stamp(model, key, 0.1, version)
    reader = ModelTensorReader(model)
    tests = list(detect.run_seal_tests(reader, reader.weight_map(), reader.role_map(), KeyPatterns([patterns_of(key)])))
    assert detect.seal_versions(model, patterns_of(key)) == {*versions}
    assert {test.roles for test in tests if test.version == 1} == {(Role.DOWN,)}
    assert sum(1 / test.factor for test in tests if test.version == 1) == 0.5


@pytest.mark.parametrize("rename", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_all_the_tests_together_are_calibrated(rename):
    """Every block has the same weights, so any sign that was counted twice would widen z."""
    model = tiny.model(hidden_size=16, intermediate_size=32, head_dim=4, vocab_size=48)
    model.model.layers[1].load_state_dict(model.model.layers[0].state_dict())
    model.model.layers[2].load_state_dict(model.model.layers[0].state_dict())
    for module in [module for module in model.modules() if rename and hasattr(module, "down_proj")]:
        module.kernel = module.down_proj
        del module.down_proj
    reader = ModelTensorReader(model)
    keys = [WatermarkKey.generate(WatermarkConfig("acme", seed)) for seed in range(10, 310)]
    tests = list(
        detect.run_seal_tests(reader, reader.weight_map(), reader.role_map(), KeyPatterns([*map(patterns_of, keys)]))
    )
    assert sum(1 / test.factor for test in tests if test.pattern == 0) <= 1
    best = [min(test.p() for test in tests if test.pattern == index) for index in range(len(keys))]
    assert all(statistics.fmean(p <= level for p in best) <= level for level in (0.5, 0.1, 0.02))
    most = max(len(test.roles) for test in tests)
    together = {test.pattern: test for test in reversed(tests) if len(test.roles) == most and test.method == "in place"}
    assert statistics.stdev(test.correlation.z for test in together.values()) == pytest.approx(1, abs=0.12)
