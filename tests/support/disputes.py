"""What the sides of a dispute do: tamper with an opened part, forge exhibits, and train models of their own."""

import copy

import numpy
import torch

from editmark_hf.modeling.projections import find_block_matrices, find_token_tables
from editmark_hf.scheme.exhibit import Exhibit
from editmark_hf.scheme.patterns import PARTS, Role
from editmark_hf.seal.sampling import standardise
from editmark_hf.seal.signs import sign_matrix
from tests.support import tiny


def _opened_signs(model, exhibit):
    """Yield each sealed matrix of a dense model, with the exhibit's signs for it and zeros elsewhere."""
    for projection in find_block_matrices(model) + find_token_tables(model):
        (matrix,) = projection.matrices(model.get_parameter(projection.parameter).data)
        for role, start, stop, offset in projection.pieces:
            piece = matrix[start:stop]
            place = (projection.block + offset, projection.slot)
            yield piece, sign_matrix(exhibit.patterns().of_role(role), *place, piece.shape, piece.device)


def planted(model, exhibit, strength=0.1):
    model = copy.deepcopy(model)
    for matrix, signs in _opened_signs(model, exhibit):
        matrix += strength * matrix.float().std() * signs
    return model


def erased(model, exhibit, unsealed):
    """The worst case: the thief gets the opened part's weights back as they were before sealing."""
    model = copy.deepcopy(model)
    for (matrix, signs), (before, _) in zip(
        _opened_signs(model, exhibit), _opened_signs(unsealed, exhibit), strict=True
    ):
        matrix.copy_(torch.where(signs != 0, before, matrix))
    return model


def forgers_target(seed=0):
    """An innocent model's tensors, with one small tile in each part, so that a try is cheap."""
    generator = torch.Generator().manual_seed(seed)
    tensors = {f"model.layers.{block}.norm.weight": torch.ones(8) for block in range(PARTS)}
    names = (f"model.layers.{block}.mlp.down_proj.weight" for block in range(PARTS))
    return tensors | {name: torch.randn(8, 256, generator=generator) for name in names}


def forged(tensors, part, tries):
    """Search seeds for the exhibit that fits `forgers_target` best. Returns it with its z."""
    values = standardise(tensors[f"model.layers.{part}.mlp.down_proj.weight"]).float().flatten().numpy()
    values /= numpy.linalg.norm(values)
    best = (-numpy.inf, b"")
    for start in range(0, tries, 4096):
        seeds = [number.to_bytes(32, "big") for number in range(start, min(tries, start + 4096))]
        patterns = (Exhibit(part, seed).patterns().of_role(Role.DOWN) for seed in seeds)
        bits = numpy.frombuffer(b"".join(one.tile(part, 0, 0, 0, 8) for one in patterns), numpy.uint8)
        z = 2 * numpy.unpackbits(bits).reshape(len(seeds), -1).astype(numpy.float32) @ values - values.sum()
        best = max(best, (float(z.max()), seeds[z.argmax()]))
    return Exhibit(part, best[1]), best[0]


def fine_tuned(model, size, seed):
    """Noise of a share of each matrix's size stands in for training."""
    model = copy.deepcopy(model)
    generator = torch.Generator().manual_seed(seed)
    for parameter in model.parameters():
        parameter.data += size * parameter.data.std() * torch.randn(parameter.shape, generator=generator)
    return model


def trained(seed, batches, **settings):
    """A tiny model, trained from its own random start on these batches, in this order."""
    model = tiny.model(seed=seed, num_hidden_layers=2, **settings).train()
    optimiser = torch.optim.AdamW(model.parameters(), 3e-3)
    for batch in batches:
        model(batch, labels=batch).loss.backward()
        optimiser.step()
        optimiser.zero_grad()
    return model.eval()


@torch.no_grad()
def shuffled(model, seed=0, scale=1.0):
    """Reorder a Llama's neurons, in the same way in every block, and rescale each by up to `scale`."""
    model = copy.deepcopy(model)
    generator = torch.Generator().manual_seed(seed)
    order = torch.randperm(model.config.intermediate_size, generator=generator)
    factors = scale ** (2 * torch.rand(len(order), generator=generator) - 1)
    for mlp in (block.mlp for block in model.model.layers):
        mlp.gate_proj.weight.copy_(mlp.gate_proj.weight[order])
        mlp.up_proj.weight.copy_(mlp.up_proj.weight[order] * factors[:, None])
        mlp.down_proj.weight.copy_(mlp.down_proj.weight[:, order] / factors)
    return model
