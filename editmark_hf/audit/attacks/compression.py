"""Attacks that recompute weights directly: quantising, noise, pruning, projecting."""

from collections.abc import Callable, Iterable
from importlib.util import find_spec

import torch
from torch import Tensor

from ...editor.linalg import eigh
from ...modeling import weights
from ...modeling.projections import is_attention
from ..target import AttackedModel, NotApplicableError

_GROUP = 64


def rewrite(attacked: AttackedModel, names: Iterable[str], change: Callable[[Tensor], Tensor]) -> None:
    """Apply `change`, which maps float32 (outputs, inputs) matrices, to the named weights and to each expert's."""
    layouts = attacked.matrices()
    for name in names:
        stored = attacked.take(name).to(weights.device_of(attacked.model.get_submodule(name.rpartition(".")[0])))
        changed = weights.map_matrices(stored, layouts[name], lambda matrix: change(matrix.T.float().contiguous()).T)
        weights.write(attacked.model, name, changed)


def _round_to_nearest(groups: Tensor, bits: int) -> Tensor:
    step = (groups.abs().amax(-1, keepdim=True) / (2 ** (bits - 1) - 1)).clamp(min=1e-12)
    return (groups / step).round() * step


def quantise(attacked: AttackedModel, bits: float) -> None:
    """Quantise by symmetric round-to-nearest: per output at 8 bits, and in groups of 64 inputs below that."""

    def change(matrix: Tensor) -> Tensor:
        if bits >= 8:
            return _round_to_nearest(matrix, int(bits))
        return torch.cat([_round_to_nearest(group, int(bits)) for group in matrix.split(_GROUP, dim=1)], dim=1)

    rewrite(attacked, attacked.matrices(), change)


def quanto(attacked: AttackedModel, bits: float) -> None:
    """Round the weights to the values that optimum-quanto stores."""
    if find_spec("optimum") is None or find_spec("optimum.quanto") is None:
        raise NotApplicableError("needs optimum-quanto: install the `audit` extra")
    from optimum.quanto import AbsmaxOptimizer, MaxOptimizer, qint4, qint8, quantize_weight

    def change(matrix: Tensor) -> Tensor:
        if bits == 8:
            quantised = quantize_weight(matrix, qint8, 0, AbsmaxOptimizer()(matrix, qint8, 0))
        else:
            group = _GROUP if matrix.shape[1] % _GROUP == 0 else None
            scale, shift = MaxOptimizer()(matrix, qint4, 0, group)
            quantised = quantize_weight(matrix, qint4, 0, scale, shift, group, optimized=False)
        values: Tensor = quantised.dequantize()
        return values

    rewrite(attacked, attacked.matrices(), change)


def gguf(attacked: AttackedModel, bits: float) -> None:
    """Round the weights as llama.cpp's Q4_0, Q5_0 or Q8_0 does. The editor trains with none of them."""
    if find_spec("gguf") is None:
        raise NotApplicableError("needs gguf: install the `audit` extra")
    from gguf import GGML_QUANT_SIZES, GGMLQuantizationType, dequantize, quantize

    kind = GGMLQuantizationType[f"Q{bits:g}_0"]

    def change(matrix: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(matrix, (0, -matrix.shape[1] % GGML_QUANT_SIZES[kind][0]))
        values = torch.from_numpy(dequantize(quantize(padded.cpu().numpy(), kind), kind))
        return values[:, : matrix.shape[1]].to(matrix)

    rewrite(attacked, attacked.matrices(), change)


def noise(attacked: AttackedModel, deviation: float) -> None:
    """Add Gaussian noise to every attention and MLP matrix, the experts' included."""
    generator = torch.Generator().manual_seed(0)

    def change(matrix: Tensor) -> Tensor:
        return matrix + deviation * torch.randn(matrix.shape, generator=generator, device="cpu").to(matrix)

    rewrite(attacked, attacked.matrices(), change)


def prune(attacked: AttackedModel, share: float) -> None:
    """Zero the smallest weights of every MLP matrix."""

    def change(matrix: Tensor) -> Tensor:
        sizes = matrix.abs()
        count = max(1, int(share * matrix.numel()))
        # Selecting is faster than sorting only on a CPU. On CUDA it is far slower, and MPS may lack it.
        threshold = sizes.flatten().kthvalue(count).values if sizes.is_cpu else sizes.flatten().sort().values[count - 1]
        return matrix * (sizes > threshold)

    rewrite(attacked, [name for name in attacked.matrices() if not is_attention(name)], change)


def drop_singular(attacked: AttackedModel, count: float) -> None:
    """Remove the marked layer's top singular vectors, where a crude edit would stand out."""

    def change(matrix: Tensor) -> Tensor:
        top = eigh(matrix @ matrix.T)[1][:, -int(count) :]
        return matrix - top @ (top.T @ matrix)

    rewrite(attacked, [attacked.target.parameter], change)


def erase(attacked: AttackedModel, share: float) -> None:
    """Project out the directions that text uses least, where AlphaEdit hides."""
    strongest = attacked.statistics.strongest(1 - share)
    rewrite(attacked, [attacked.target.parameter], lambda matrix: matrix @ strongest @ strongest.T)


def shrink(attacked: AttackedModel, share: float) -> None:
    """Scale the marked layer down. At 1 it is zeroed."""
    rewrite(attacked, [attacked.target.parameter], lambda matrix: matrix * (1 - share))
