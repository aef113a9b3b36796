"""Attention over short rows on a CPU, where torch's fused kernel is slow in half precision."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_MOST_SCORES = 1 << 24  # The fused kernel never holds them all.


def _by_products(
    dtype: torch.dtype, query: Tensor, key: Tensor, value: Tensor, mask: Tensor, scale: float | None
) -> Tensor:
    scores = (query * (query.shape[-1] ** -0.5 if scale is None else scale)).to(dtype) @ key.to(dtype).mT
    lowest = torch.finfo(dtype).min / 2  # Finite, so that a row of padding alone gives no NaN.
    bias = torch.where(mask, 0, lowest).to(dtype) if mask.dtype == torch.bool else mask.to(dtype).clamp(min=lowest)
    return (scores.add_(bias).softmax(-1) @ value.to(dtype)).to(query.dtype)


class CpuAttention(TorchFunctionMode):
    """Masked attention in half precision becomes two plain products in `dtype`, which are two to five times faster."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self._dtype = dtype

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is not nn.functional.scaled_dot_product_attention or len(args) != 3 or args[0].dtype.itemsize > 2:
            return func(*args, **kwargs)
        (query, key, value), mask = args, kwargs.get("attn_mask")
        plain = not any(given for name, given in kwargs.items() if name not in ("attn_mask", "scale"))
        # While decoding, converting the whole KV cache at each step would cost more than the products save.
        decoding = query.shape[-2] == 1 and self._dtype != query.dtype
        if plain and not decoding and mask is not None and query.shape[:-1].numel() * key.shape[-2] <= _MOST_SCORES:
            return _by_products(self._dtype, query, key, value, mask, kwargs.get("scale"))
        wanted = self._dtype if self._dtype.itemsize > 2 and query.requires_grad else query.dtype
        if mask is not None and mask.is_floating_point():
            kwargs = kwargs | {"attn_mask": mask.to(wanted)}
        return func(*(part.to(wanted) for part in args), **kwargs).to(query.dtype)
