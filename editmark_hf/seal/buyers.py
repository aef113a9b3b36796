"""How far each weight moves in a buyer's seal. It is measured once for a model, and is small enough for every patch."""

import hashlib
import zlib
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..editor import calibration
from ..engine.divergence import Gauge
from ..engine.precision import working_precision
from ..engine.runner import Runner
from ..io import cache
from ..io.progress import Progress
from ..modeling.backup import Spill
from ..models.examples import text_example
from ..models.outlets import Outlet, find_outlets
from ..models.seal import Seal
from ..scheme.patterns import Imprint
from .embed import write_seal
from .fisher import Channels

KL = 0.0006  # On the model's own text. That leaves room under 0.001 for other text, and for rounding.
_STRONGEST = 0.05  # Of a matrix's RMS. The owner's answers weren't taught with this seal in place.
_TEXTS, _LEVELLING_TEXTS = 24, 32
_LADDER = [2 ** (-rung / 2) for rung in range(256)]


def _ladder(rungs: Tensor) -> Tensor:
    return torch.tensor(_LADDER, dtype=torch.float32, device="cpu")[rungs.long()]


@dataclass(frozen=True, repr=False)
class Levels:
    """A channel's size is its side's largest, halved at every second rung. This is part of the patch's format."""

    places: Tensor  # For each parameter: its block, slot, inputs and outputs.
    largest: Tensor  # For each parameter: of its inputs, and of its outputs.
    rungs: Tensor  # A byte for each channel in that order, through zlib.

    @classmethod
    def of(cls, sizes: dict[Outlet, Channels]) -> "Levels":
        places = [(one.block, one.slot, len(size.inputs), len(size.outputs)) for one, size in sizes.items()]
        largest, rungs = [], []
        for side in (side.cpu() for size in sizes.values() for side in (size.inputs, size.outputs)):
            rungs.append((2 * (side.max() / side).log2()).nan_to_num(255, 255).round().clamp(0, 255).byte())
            # Every channel costs about the same, so this keeps the side's cost as it was.
            excess = (_ladder(rungs[-1]) / side)[side > 0].square().mean()
            largest.append(excess.rsqrt().nan_to_num(0))
        packed = torch.frombuffer(bytearray(zlib.compress(torch.cat(rungs).numpy().tobytes(), 9)), dtype=torch.uint8)
        return cls(torch.tensor(places, dtype=torch.int32, device="cpu"), torch.stack(largest).view(-1, 2), packed)

    def halved(self) -> "Levels":
        return replace(self, largest=self.largest / 2)

    def outlets(self, model: Any) -> list[Outlet] | None:
        """None unless the model has every one of the places."""
        own = {}
        for outlet in find_outlets(model):
            inputs, outputs = model.get_parameter(outlet.parameter).shape[-2:][:: 1 if outlet.inputs_first else -1]
            own[outlet.block, outlet.slot, inputs, outputs] = outlet
        places = [*map(tuple, self.places.tolist())]
        return [own[place] for place in places] if own.keys() >= {*places} else None

    def seal(self, outlets: list[Outlet], imprint: Imprint) -> Seal:
        rungs = torch.frombuffer(bytearray(zlib.decompress(self.rungs.numpy().tobytes())), dtype=torch.uint8)
        sides = _ladder(rungs).split(self.places[:, 2:].flatten().tolist())
        sizes = [side * largest for side, largest in zip(sides, self.largest.flatten(), strict=True)]
        return Seal(imprint, dict(zip(outlets, map(Channels, sizes[::2], sizes[1::2]), strict=True)))


def levels_for(runner: Runner, tokenizer: Any, trial: Imprint, digest: str, spill: Spill, progress: Progress) -> Levels:
    """For a borrowed model, which comes back unchanged. `digest` covers all of its weights."""
    name = (
        "buyers-levels-"
        + hashlib.sha256(repr((digest, KL, _STRONGEST, tokenizer.chat_template)).encode()).hexdigest()[:32]
    )
    if stored := cache.get(name):
        return Levels(**stored)
    with working_precision(model := runner.site.model):
        rows = calibration.sample(
            model, tokenizer, _TEXTS + _LEVELLING_TEXTS, torch.Generator().manual_seed(3), progress
        )
    gauge = Gauge(runner, [*map(text_example, rows[:_TEXTS])])
    seal = write_seal(model, rows[_TEXTS:], trial, digest, gauge, spill, progress, KL, _STRONGEST)
    spill.restore()
    cache.put(name, vars(levels := Levels.of(seal.sizes)))
    return levels
