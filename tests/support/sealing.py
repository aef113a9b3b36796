"""A seal of one size everywhere, which takes no time to write."""

import torch

from editmark_hf.models.outlets import find_outlets
from editmark_hf.models.seal import Seal
from editmark_hf.scheme.key import secret_of
from editmark_hf.seal.fisher import Channels


@torch.no_grad()
def stamp(model, key, strength=0.1):
    for outlet in find_outlets(model):
        values = model.get_parameter(outlet.parameter)
        outputs, inputs = outlet.matrices(values).shape[1:]
        size = Channels(torch.ones(inputs), torch.full((outputs,), strength * float(values.float().std())))
        values.copy_(Seal(secret_of(key).pattern, {outlet: size}).applied(outlet, values))
    return model
