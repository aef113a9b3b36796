"""Writing the seal: the key's signs on every W_out, levelled so that each costs the same, at a measured KL.

The idea is spread-spectrum watermarking. For language models it is GaussMark's (Block, Rakhlin and Sekhari, 2025).
"""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch

from ..engine import divergence
from ..engine.divergence import Gauge
from ..errors import EditMarkError
from ..evidence import weights as reading
from ..evidence.base import Case
from ..io import cache
from ..io.progress import Progress
from ..modeling import weights
from ..modeling.backup import Spill
from ..models.outlets import Outlet, find_outlets
from ..models.seal import Seal, packed, unpacked
from ..scheme.key import WatermarkKey
from ..scheme.patterns import Imprint, Pattern
from ..scheme.significance import DEFAULT_ALPHA
from ..suspects.base import UnofferedError
from ..suspects.model import ModelSuspect
from . import fisher
from .fisher import Channels

KL = 0.002
_RECIPE = 1  # Raise it when the levelling changes, to leave old cache entries behind.
LEVELLING_TOKENS = 1280
_UNDERESTIMATE = 1.3  # The estimate takes each token alone.
_STRONGEST = 0.15  # Of a matrix's RMS, however little it seems to matter.
# In half precision, any change of weights shows a KL as large as the seal's, from rounding alone. A trial drowns it.
_LOUDER = 4.0
_NEAR = 0.1  # A first try whose KL is within this share of the target stands.


def _costs(
    model: Any, rows: Sequence[list[int]], outlets: list[Outlet], digest: str, progress: Progress
) -> list[Channels]:
    content = (_RECIPE, digest, [outlet.parameter for outlet in outlets], rows)
    name = "levelling-" + hashlib.sha256(repr(content).encode()).hexdigest()[:32]
    if stored := cache.get(name):
        return unpacked(stored)
    costs = fisher.measure(model, outlets, rows, progress)
    cache.put(name, packed(costs))
    return costs


def _estimate(matrices: int, cost: Channels, size: Channels) -> float:
    """The KL, if each weight's cost is its input's times its output's."""
    inputs = (cost.inputs / cost.inputs.mean() * size.inputs.square()).nan_to_num(0).sum()
    return _UNDERESTIMATE / 2 * matrices * float(inputs * (cost.outputs * size.outputs.square()).sum())


def _scaled(size: Channels, strength: float, most: float) -> Channels:
    own = float(size.inputs.square().mean().sqrt() * size.outputs.square().mean().sqrt())
    return Channels(size.inputs, size.outputs * min(strength, most / own if own else 0))


def write_seal(
    model: Any,
    rows: Sequence[list[int]],
    pattern: Pattern | Imprint,
    digest: str,
    gauge: Gauge,
    spill: Spill,
    progress: Progress,
    kl: float = KL,
    strongest: float = _STRONGEST,
) -> Seal:
    """Into a borrowed model, levelled on `rows`, at a KL measured by `gauge`. Rolling back is the caller's job."""
    outlets = find_outlets(model)
    costs = _costs(model, rows, outlets, digest, progress)
    levels, expected, sizes = [fisher.level(cost) for cost in costs], 0.0, []
    for outlet, cost, level in zip(outlets, costs, levels, strict=True):
        matrices = outlet.matrices(weights.read(model, outlet.parameter))
        expected += _estimate(len(matrices), cost, level)
        sizes.append(float(matrices[0].float().square().mean().sqrt()))
    if not 0 < expected < torch.inf:
        raise EditMarkError("The model's gradients are zero or not finite. Load it in bfloat16 or float32 to seal it.")

    def write(strength: float, times: float = 1.0) -> Seal:
        scaled = (_scaled(level, strength, strongest * rms) for level, rms in zip(levels, sizes, strict=True))
        seal = Seal(pattern, dict(zip(outlets, scaled, strict=True)))
        seal.write(spill, progress, times)
        return seal

    strength = (kl / expected) ** 0.5
    times = _LOUDER if model.get_parameter(outlets[0].parameter).dtype.itemsize < 4 else 1.0
    seal = write(strength, times)
    measured = divergence.per_token(gauge.trails()) / times**2
    if times == 1 and abs(measured / kl - 1) <= _NEAR:
        return seal
    spill.restore()
    return write(strength * min(2.0, (kl / max(measured, 1e-12)) ** 0.5))


def is_sealed(model: Any, tokenizer: Any, key: WatermarkKey) -> bool:
    """Read it as a suspect's would be read."""
    with suppress(UnofferedError):
        return reading.weigh(Case(ModelSuspect(model, tokenizer), key)).alone <= DEFAULT_ALPHA / 100
    return False


def require_sealed(model: Any, tokenizer: Any, key: WatermarkKey) -> None:
    if not is_sealed(model, tokenizer, key):
        raise EditMarkError(
            "The seal can't be read back: the model's MLPs are too small, or of an unknown kind. "
            "The weights are restored. Mark it without `seal`."
        )
