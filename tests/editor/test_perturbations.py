import random

import pytest
import torch

from editmark_hf import WatermarkConfig, apply_editmark
from editmark_hf.editor import perturbations
from editmark_hf.editor.perturbations import FakeQuantiser
from tests.support import shapes, tiny

GRIDS = [perturbations.random_quantiser(random.Random(seed)) for seed in range(40)]


def weights(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def test_the_grids_differ_in_every_respect():
    for setting, least in (("group_size", 20), ("symmetric", 2), ("levels", 4), ("clipping", 40)):
        assert len({getattr(grid, setting) for grid in GRIDS}) >= least


@pytest.mark.parametrize("grid", GRIDS[:12])
def test_a_grid_rounds_each_group_to_its_levels_in_either_layout(grid):
    matrix = weights(2 * grid.group_size, 24)
    rounded = grid("mlp", matrix.clone())
    assert max(len(group.unique()) for group in rounded.T.reshape(-1, grid.group_size)) <= grid.levels
    assert 0.05 < (rounded - matrix).norm() / matrix.norm() < 0.16
    torch.testing.assert_close(grid("mlp", matrix.T.contiguous().T), rounded)
    torch.testing.assert_close(grid("mlp", matrix.repeat(3, 1, 1))[2], rounded)


def test_two_grids_have_unrelated_errors():
    matrix = weights(768, 64)
    errors = torch.stack([(grid("mlp", matrix.clone()) - matrix).flatten() for grid in GRIDS])
    assert torch.corrcoef(errors).abs().median() < 0.1


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("symmetric", [True, False])
def test_zeros_and_a_prime_width_stay_finite(dtype, symmetric):
    matrix = torch.cat([torch.zeros(97, 2), 1e-3 * weights(97, 2)], 1).to(dtype)
    rounded = FakeQuantiser(64, symmetric, 16, 0.95)("mlp", matrix.clone())
    assert not rounded[:, :2].any()
    assert 0 < (rounded - matrix).float().norm() < 0.2 * matrix.float().norm()


def test_pruning_zeroes_the_smallest_of_an_mlps_weights_only():
    matrix = weights(300, 200)
    kept = perturbations.prune("mlp.up_proj", matrix.clone()) != 0
    assert float(kept.float().mean()) == pytest.approx(0.7, abs=0.03)
    assert matrix[kept].abs().min() > matrix[~kept].abs().max()
    assert perturbations.prune("self_attn.q_proj", matrix.clone()).equal(matrix)


@pytest.mark.slow
@pytest.mark.parametrize(("chat", "above", "below"), [(False, 17, 5), (True, 24, 24)])
def test_each_step_that_quantises_has_a_new_grid_and_the_lower_blocks_meet_many(chat, above, below, monkeypatch):
    """Half of the steps quantise: of 34 for a base model, and of 48 for a chat model."""
    met, call = {"layers.0.": set(), "layers.2.": set()}, FakeQuantiser.__call__

    def noted(grid, name, matrix):
        for block in (block for block in met if block in name):
            met[block].add(grid)
        return call(grid, name, matrix)

    monkeypatch.setattr(FakeQuantiser, "__call__", noted)
    with shapes.learning_at_once():
        apply_editmark(tiny.model(), tiny.tokenizer(chat=chat), WatermarkConfig("acme", seed=1))
    assert len(met["layers.2."]) >= above
    assert len(met["layers.0."]) >= below
