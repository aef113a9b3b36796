import copy
import itertools
import json

import gguf
import pytest
import torch
from safetensors.torch import save_file

from editmark_hf import EditMarkError, compare
from editmark_hf.checkpoints.formats.reader import ModelTensorReader
from editmark_hf.lineage.neurons import ModelNeurons
from tests.support import adapters, disputes, ggufs, packing, thieves, tiny, towers

SIZE = {"hidden_size": 128, "num_hidden_layers": 6, "intermediate_size": 384}


@pytest.fixture(scope="module")
def base():
    return tiny.model(**SIZE)


@pytest.fixture(scope="module")
def ours(base):
    return disputes.fine_tuned(base, 0.1, 1)


def without_blocks(model, *dropped):
    model = copy.deepcopy(model)
    for block in sorted(dropped, reverse=True):
        del model.model.layers[block]
    return model


def test_a_fine_tune_and_a_sibling_are_related_and_a_stranger_is_not(base, ours):
    for relative in (base, disputes.fine_tuned(base, 0.5, 2)):
        result = compare(relative, ours)
        assert (bool(result), result.p_value < 1e-100, result.share) == (True, True, None)
        assert result.assumption in result.summary
    for stranger in (tiny.model(seed=1, **SIZE), tiny.model("gpt2", seed=1)):
        result = compare(stranger, ours, base=base)
        assert (bool(result), result.p_value > 1e-3, result.share, result.explained) == (False, True, 0, 0)


def test_a_relation_too_faint_for_the_size_of_the_match_shows_in_the_p_value(ours):
    result = compare(disputes.fine_tuned(ours, 6, 2), ours)
    assert (result.related, result.details["blocks"], result.p_value < 1e-6) == (True, [], True)


def test_dropped_blocks_are_paired_with_the_right_ones(base, ours):
    result = compare(without_blocks(ours, 0, 3), ours, base=base)
    assert result.details["blocks"] == [[0, 1], [1, 2], [2, 4], [3, 5]]
    assert (result.p_value < 1e-100, result.share, result.explained) == (True, pytest.approx(1), pytest.approx(1))


@pytest.mark.parametrize("scale", [1, 2])
def test_shuffled_neurons_are_related_without_a_p_value(base, ours, scale):
    result = compare(disputes.shuffled(thieves.mixed(ours, base, 0.4), scale=scale), ours, base=base)
    assert (result.related, result.p_value, result.share) == (True, None, pytest.approx(0.4, abs=0.01))
    assert result.explained > 0.95


def test_a_rotated_stream_is_related_and_has_no_share(base, ours):
    result = compare(thieves.rotate(copy.deepcopy(ours)), ours, base=base)
    assert (result.related, result.p_value, result.share, result.details["rotated"]) == (True, None, None, True)


@pytest.mark.parametrize("share", [0.1, 0.4, 0.8])
def test_the_share_of_a_merge_with_a_sibling(base, ours, share):
    result = compare(thieves.mixed(ours, disputes.fine_tuned(base, 0.1, 2), share), ours, base=base)
    assert result.share == pytest.approx(share, abs=0.01)
    assert result.explained == pytest.approx(share**2 / (share**2 + (1 - share) ** 2), abs=0.01)


@pytest.mark.parametrize("kind", ["gguf", "gptq"])
def test_changes_to_queries_and_keys_alone_are_found_in_a_quantised_copy(base, kind, tmp_path):
    tuned = disputes.fine_tuned(base, 0.3, 1)
    kept = {name: values for name, values in base.state_dict().items() if "q_proj" not in name and "k_proj" not in name}
    tuned.load_state_dict(kept, strict=False)
    if kind == "gguf":
        ggufs.write(tuned, tiny.tokenizer(), tmp_path / "m.gguf", kind=gguf.GGMLQuantizationType.Q4_0)
    else:
        pytest.importorskip("auto_round")
        packing.save_packed(tuned, next(name for name in packing.FORMATS if "GPTQ" in name.upper()), tmp_path)
    result = compare(tmp_path, tuned, base=base)
    assert (result.p_value < 1e-100, result.share) == (True, pytest.approx(1, abs=0.03))


def test_a_base_with_noise_inflates_an_innocent_siblings_share_and_the_result_says_who_names_the_base(base, ours):
    sibling = disputes.fine_tuned(base, 0.1, 2)
    crafted = compare(sibling, ours, base=disputes.fine_tuned(base, 0.3, 3))
    assert (crafted.share > 0.85, abs(compare(sibling, ours, base=base).share) < 0.01) == (True, True)
    assert "the accused should name it" in crafted.summary


def test_the_p_value_is_calibrated_even_for_a_copy_in_a_random_order_with_repeated_blocks():
    """Nothing is more like the model, yet exchangeable. Counting a repeated block twice would fail this."""
    model = tiny.model(hidden_size=32, num_hidden_layers=4)
    for block in model.model.layers[1:]:
        block.load_state_dict(model.model.layers[0].state_dict())
    reader = ModelTensorReader(model)
    (layout,) = reader.weight_map().layouts
    neurons = ModelNeurons(reader, layout, 32)
    copies = (ModelTensorReader(disputes.shuffled(model, seed)) for seed in range(300))
    p = torch.tensor([neurons.permutation_p(neurons.pair_blocks(one, layout)) for one in copies])
    for level in (0.02, 0.1, 0.5):
        assert (p <= level).float().mean() == pytest.approx(level, abs=3 * (level * (1 - level) / 300) ** 0.5)


def test_models_that_were_trained_apart_on_the_same_batches_are_unrelated():
    text = " ".join(tiny.FRAMES)
    ids = torch.tensor(tiny.tokenizer()(text).input_ids)
    batches = [ids.roll(7 * step)[:128].view(4, 32) for step in range(30)]
    models = [disputes.trained(seed, batches) for seed in range(7)]
    results = [compare(*pair) for pair in itertools.combinations(models, 2)]
    assert not any(results)
    assert 0.3 < sum(result.p_value for result in results) / len(results) < 0.7


def test_renamed_tensors_are_related_without_a_p_value(ours, tmp_path):
    renamed = {name.replace("down_proj", "b").replace("mlp.", ""): one for name, one in ours.state_dict().items()}
    save_file(renamed, tmp_path / "model.safetensors")
    result = compare(tmp_path, ours)
    assert (result.related, result.p_value) == (True, None)


def test_an_adapter_is_compared_on_its_base(tmp_path):
    base = adapters.save_base(tmp_path / "base")
    adapters.tuned(base).save_pretrained(tmp_path / "adapter")
    merged = adapters.tuned(base).merge_and_unload()
    assert compare(merged, tmp_path / "adapter", base=base).share == pytest.approx(1, abs=1e-3)
    assert compare(tmp_path / "adapter", merged, base=base).share == pytest.approx(1, abs=1e-3)


def test_a_repo_is_read_by_ranges_and_a_copy_behind_a_decoy_is_found(hub, run, tmp_path):
    large = {"hidden_size": 512, "num_hidden_layers": 2, "intermediate_size": 512 + 64}
    ours = towers.save(tiny.model(**large), tmp_path / "ours")
    towers.save(tiny.model(seed=1), tmp_path / "theirs")
    towers.save(tiny.model(**large), tmp_path / "theirs" / "extra")
    repo = hub.host("thief/model", tmp_path / "theirs")
    code, out, _ = run("compare", "thief/model", ours, "--json")
    assert (code, json.loads(out)["suspect"]) == (0, f"thief/model at {repo.refs['main']}")
    assert not list((tmp_path / "hf").rglob("*.safetensors"))
    assert run("compare", "thief/model", ours, "--weights-file", "model.safetensors")[0] == 1


@pytest.mark.parametrize("fault", ["zeros", "packed", "truncated"])
def test_a_suspect_that_wasnt_read_is_not_called_unrelated(ours, fault, tmp_path):
    tensors = {name: values.clone() for name, values in ours.state_dict().items()}
    if fault == "zeros":
        tensors = {name: 0 * values for name, values in tensors.items()}
    elif fault == "packed":
        tensors = {name.replace("down_proj.weight", "down_proj.q_weight"): one.int() for name, one in tensors.items()}
    save_file(tensors, path := tmp_path / "model.safetensors")
    if fault == "truncated":
        path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(EditMarkError):
        compare(tmp_path, ours)


def test_bad_arguments(base, ours):
    with pytest.raises(EditMarkError, match="isn't what the model was trained from"):
        compare(ours, ours, base=tiny.model(seed=1, **SIZE))
    with pytest.raises(EditMarkError, match="no changes to look for"):
        compare(ours, base, base=base)
    with pytest.raises(EditMarkError, match="`suspect` has no weights"):
        compare("http://127.0.0.1:1/v1", ours)
