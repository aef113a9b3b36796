"""A seal of one size everywhere, which takes no time to write."""

import torch

from editmark_hf.modeling.projections import find_down_projections
from editmark_hf.scheme.key import secret_of
from editmark_hf.seal.embed import Seal
from editmark_hf.seal.fisher import ChannelValues


@torch.no_grad()
def stamp(model, key, strength=0.1):
    for projection in find_down_projections(model):
        values = model.get_parameter(projection.parameter)
        outputs, inputs = projection.matrices(values).shape[1:]
        size = ChannelValues(torch.ones(inputs), torch.full((outputs,), strength * float(values.float().std())))
        values.copy_(Seal(secret_of(key).pattern, {projection: size}).applied(projection, values))
    return model
