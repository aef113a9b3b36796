import pytest
import torch

from editmark_hf import EditMarkError
from editmark_hf.engine.batches import IGNORE, Example, text_example
from editmark_hf.engine.runner import Runner
from editmark_hf.modeling.edit_target import find_edit_target
from tests.support import architectures, tiny


@pytest.mark.parametrize(("family", "packs"), [("llama", True), ("gpt2", True), ("bloom", False), ("lfm2", False)])
def test_shortcuts_are_taken_only_where_they_give_the_same_logits(family, packs):
    target = find_edit_target(tiny.model(family))
    examples = [text_example([5, 6, 7, 8, 9, 10]), text_example([5, 6, 30, 31])]
    with torch.no_grad():
        fast, plain = Runner.fastest(target), Runner(target)
        logits = [runner.logits(next(runner.batches(examples))) for runner in (fast, plain)]
        some = fast.logits(next(fast.batches(examples)), tokens=torch.tensor([7, 31]))
    assert (fast.packed, fast.replay) == (packs, True)
    torch.testing.assert_close(*logits)
    torch.testing.assert_close(some, logits[1][:, [7, 31]])


@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_every_family_is_replayed_without_a_second_copy_of_the_projections_input(family):
    target = find_edit_target(tiny.model(family))
    with torch.no_grad():
        runner = Runner.fastest(target)
        (batch,) = runner.batches([text_example(list(range(5, 25)))])
    assert runner.replay
    tensors = [output for output in batch.cached_outputs.values() if isinstance(output, torch.Tensor)]
    wide = [output for output in tensors if output.shape[-1] == batch.activations.shape[-1]]
    assert all(output.untyped_storage().nbytes() == output.itemsize for output in wide)


def test_a_model_that_reads_its_gate_after_the_projection_is_not_replayed():
    target = find_edit_target(tiny.model())
    mlp = target.blocks[target.index].mlp
    mlp.forward = lambda x: mlp.down_proj(gate := mlp.gate_proj(x)) + 1e-6 * gate.mean()
    with torch.no_grad():
        assert not Runner.fastest(target).replay


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_shared_prompts_run_through_the_lower_layers_once(family):
    def answered(*answer):
        prompts = ((5, 6, 7, 8), (5, 6, 30))
        return [Example(prompt + answer[:-1], (IGNORE,) * (len(prompt) - 1) + answer) for prompt in prompts]

    target, prefixes, read = find_edit_target(tiny.model(family)), {}, []
    later = answered(50, 51, 52), answered(60, 61)
    with torch.no_grad():
        runner = Runner.fastest(target)
        assert runner.can_share_prefixes()
        plain = runner.logits(next(runner.batches(*later)))
        list(runner.batches(answered(40, 41), prefixes=prefixes))
        with target.model.get_input_embeddings().register_forward_pre_hook(lambda _, args: read.append(args[0])):
            (batch,) = runner.batches(*later, prefixes=prefixes)
        torch.testing.assert_close(runner.logits(batch), plain)
    assert {50, 60} <= {*read[0].flatten().tolist()}
    assert not {7, 30} & {*torch.cat(read).flatten().tolist()}


@pytest.mark.parametrize("value", [1e6, -1e6, torch.nan])
def test_an_edit_that_overflows_is_not_stored(value):
    target = find_edit_target(model := tiny.model(dtype=torch.float16))
    before, delta = tiny.snapshot(model), torch.zeros(256, 64)
    delta[200, 3] = value
    with pytest.raises(EditMarkError, match="overflows"):
        target.add(target.module.weight.detach(), delta)
    assert not tiny.changed(model, before)


def test_a_module_that_runs_again_after_the_projection_isnt_replayed():
    """X-MOD's blocks call one LayerNorm on both sides of it."""
    with torch.no_grad():
        assert not Runner.fastest(find_edit_target(architectures.model("xmod"))).replay
