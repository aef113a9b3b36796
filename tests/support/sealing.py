"""A seal of one size everywhere, which takes no time to write."""

import torch

from editmark_hf.modeling.projections import find_block_matrices, find_down_projections, find_token_tables
from editmark_hf.scheme.key import patterns_of
from editmark_hf.seal.embed import Seal
from editmark_hf.seal.fisher import ChannelValues


@torch.no_grad()
def stamp(model, key, strength=0.1, version=2):
    """The second version's matrices, without a token bias, or else the first version."""
    patterns = patterns_of(key)
    sealed = find_down_projections(model) if version == 1 else find_block_matrices(model) + find_token_tables(model)
    for projection in sealed:
        values = model.get_parameter(projection.parameter)
        outputs, inputs = projection.matrices(values).shape[1:]
        size = ChannelValues(torch.ones(inputs), torch.full((outputs,), strength * float(values.float().std())))
        values.copy_(Seal(patterns.first if version == 1 else patterns, {projection: size}).applied(projection, values))
    return model
