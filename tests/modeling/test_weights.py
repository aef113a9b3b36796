import random

import pytest
import torch

from editmark_hf.modeling import weights
from tests.support import tiny

NAME = "model.layers.1.mlp.up_proj.weight"
CHANGES = {
    "negated": lambda matrix: matrix.neg_(),
    "two rows swapped": lambda matrix: matrix[:2].copy_(matrix[:2].flip(0)),
    "two columns swapped": lambda matrix: matrix[:, 4:7].copy_(matrix[:, 4:7].flip(1)),
    "two neighbours swapped": lambda matrix: matrix[3, :2].copy_(matrix[3, :2].flip(0)),
}


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
@pytest.mark.parametrize("change", CHANGES)
def test_the_checksum_notices_rearranged_weights_unless_they_are_left_out(change, dtype):
    model = tiny.model(dtype=dtype).requires_grad_(False)
    whole, rest = weights.checksum(model), weights.checksum(model, without=NAME)
    CHANGES[change](model.get_parameter(NAME))
    assert (weights.checksum(model) == whole, weights.checksum(model, without=NAME) == rest) == (False, True)


@pytest.mark.parametrize("width", [256, 255])
def test_the_checksum_notices_any_one_bit(width):
    model, chance = tiny.model(dtype=torch.bfloat16, intermediate_size=width).requires_grad_(False), random.Random(0)
    seen = {weights.checksum(model)}
    for parameter in model.parameters():
        parameter.view(torch.int16).flatten()[chance.randrange(parameter.numel())] ^= 1 << chance.randrange(8)
        seen.add(weights.checksum(model))
    assert len(seen) == 1 + len([*model.parameters()])
