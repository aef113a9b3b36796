"""Small repos for the stand-in Hub, by the hundred."""

import torch
from safetensors.torch import save

from editmark_hf import WatermarkConfig, WatermarkKey
from editmark_hf.scheme.key import patterns_of
from editmark_hf.seal.signs import sign_matrix


def keys(count):
    return [WatermarkKey.generate(WatermarkConfig("acme", seed=100 + seed)) for seed in range(count)]


def tensors(seed, *sealed_by, blocks=2, size=(64, 256)):
    """A few blocks' `down_proj`, with each key's seal at a z of about 18."""
    generator = torch.Generator().manual_seed(seed)
    made = {}
    for block in range(blocks):
        values = torch.randn(size, generator=generator)
        for key in sealed_by:
            values += 0.1 * sign_matrix(patterns_of(key).first, block, 0, size, values.device)
        made[f"model.layers.{block}.mlp.down_proj.weight"] = values
        made[f"model.layers.{block}.norm.weight"] = torch.ones(size[0])
    return made


def files(seed, *sealed_by):
    return {"model.safetensors": save(tensors(seed, *sealed_by))}


def derive(hub, name, parents, content, relation="finetune"):
    """Create a repo with the tags that the Hub gives one whose card names these parents."""
    repo = hub.create(name, content)
    repo.tags = tuple(f"base_model:{prefix}{parent}" for parent in parents for prefix in ("", f"{relation}:"))
    return repo


def weights_read(hub):
    """Return the repos of which weights were asked for since the last call."""
    asked = {request.path[1:].partition("/resolve/")[0] for request in hub.requests if "/resolve/" in request.path}
    hub.requests.clear()
    return asked
