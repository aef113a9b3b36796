"""The uncentred covariance of activations, kept in whichever form is smaller: the sample itself, or its Gram matrix."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..engine import memory
from ..modeling.edit_target import EditTarget
from ..modeling.projections import projection_shape
from .linalg import add_gram

_COPIED_ROWS = 512


class Covariance:
    """The sum Xᵀ X, for weighted activations X that arrive a batch at a time.

    While X has fewer rows than columns it is kept as it is, in bfloat16 on the CPU. At Llama-3-8B's width that is a
    fifth of the matrix, to hold, to write to the cache and to read back.
    """

    def __init__(self, width: int, devices: Sequence[torch.device] = ()) -> None:
        self.width = width
        self._devices = devices
        self._rows: list[Tensor] = []
        self._gram: Tensor | None = None  # On and below the diagonal.

    @classmethod
    def at(cls, target: EditTarget) -> "Covariance":
        """Start an empty sum for the inputs of the edited projection."""
        return cls(projection_shape(target.module)[0], target.devices)

    def add(self, rows: Tensor) -> None:
        if self._gram is None and len(rows) + sum(map(len, self._rows)) > self.width:
            # Half as much again as the matrix, for the passes beside it.
            device = memory.device_with_room(self._devices, 6 * self.width**2)
            gram = torch.zeros(self.width, self.width, device=device)
            self.add_to(gram)
            self._gram = gram
            self._rows = []
        if self._gram is None:
            self._rows.append(rows.bfloat16().cpu())
        else:
            add_gram(self._gram, rows.to(self._gram))

    def add_to(self, total: Tensor, weight: float = 1.0) -> None:
        """Add the sum, times `weight`, to a matrix's diagonal and lower triangle."""
        for rows in self._rows:
            for chunk in rows.split(_COPIED_ROWS):
                add_gram(total, chunk.to(total) * weight**0.5)
        if self._gram is not None:
            for into, chunk in zip(total.split(_COPIED_ROWS), self._gram.split(_COPIED_ROWS), strict=True):
                into.add_(chunk.to(into), alpha=weight)

    def diagonal(self) -> Tensor:
        if self._gram is not None:
            return self._gram.diagonal().cpu()
        parts = (chunk.float().square().sum(0) for rows in self._rows for chunk in rows.split(_COPIED_ROWS))
        return sum(parts, torch.zeros(self.width, device="cpu"))

    def along(self, directions: Tensor) -> Tensor:
        """Return Dᵀ (Xᵀ X) D for a few (width, count) directions D, on the CPU."""
        directions = directions.cpu()
        if self._gram is not None:
            lower = self._gram.cpu().tril()
            half = directions.T @ lower @ directions
            return half + half.T - (directions.T * lower.diagonal()) @ directions
        seen = torch.cat([chunk.float() @ directions for rows in self._rows for chunk in rows.split(_COPIED_ROWS)])
        return seen.T @ seen

    def stored(self) -> dict[str, Tensor]:
        """Return it as tensors on the CPU, for the cache."""
        if self._gram is not None:
            return {"gram": self._gram.cpu()}
        return {"rows": torch.cat(self._rows)}

    @classmethod
    def restored(cls, tensors: dict[str, Tensor]) -> "Covariance":
        """Undo `stored`."""
        gram, rows = tensors.get("gram"), tensors.get("rows")
        found = cls(tensors["rows" if gram is None else "gram"].shape[1])
        found._gram = gram
        found._rows = [] if rows is None else [rows]
        return found
