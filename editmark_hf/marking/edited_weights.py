"""Where an update is written: into a whole matrix, or into some of the ranks of a LoRA layer."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..editor import subspace
from ..editor.covariance import Covariance
from ..editor.statistics import Statistics
from ..editor.subspace import Update
from ..modeling import lora, weights
from ..modeling.backup import WeightBackup
from ..modeling.edit_target import EditTarget
from ..modeling.projections import as_inputs_first


class EditedWeights(ABC):
    """The weights that take the edit. Rolling back is the job of the backup that they were made with."""

    rank: int | None = None  # The most that an update may have.
    update: Update | None = None  # The one that is in place.

    @abstractmethod
    def write(self, update: Update | None) -> None:
        """Put an update in the place of any earlier one. With None, the model is as it was before the first."""

    @abstractmethod
    def delta(self) -> Tensor:
        """Return the edit as it stands in the weights, as (inputs, outputs)."""


class EditedMatrix(EditedWeights):
    def __init__(self, target: EditTarget, backup: WeightBackup) -> None:
        self._target = target
        self._unedited = backup.snapshot(target.parameter)

    def write(self, update: Update | None) -> None:
        self.update = update
        if update:
            self._target.add(self._unedited, update.dense())
        else:
            weights.write(self._target.model, self._target.parameter, self._unedited)

    def delta(self) -> Tensor:
        target = self._target
        edited = weights.read(target.model, target.parameter).to(target.device).float()
        return as_inputs_first(target.module, edited - self._unedited.to(target.device))


class EditedLora(EditedWeights):
    """A LoRA layer in which `rank` ranks are freed for the edit, by dropping the weakest part of its own update."""

    def __init__(
        self, target: EditTarget, backup: WeightBackup, rank: int, statistics: Statistics, preserved: Covariance | None
    ) -> None:
        self._target = target
        self._backup = backup
        self.rank = rank
        a, b = lora.read_factors(target.model, target.name)
        self._total_rank = len(a)
        own = Update(a.T, b.T)
        self._kept = subspace.strongest_part(own, len(a) - rank, statistics, preserved)
        self.dropped = own.dense() - self._kept.dense()  # As (inputs, outputs).
        self.write(None)

    def joined(self, update: Update | None) -> Update:
        """Return the layer's whole update, at the layer's rank, with this one in it."""
        parts = [self._kept, update] if update else [self._kept]
        whole = Update(torch.cat([one.left for one in parts], 1), torch.cat([one.right for one in parts])).balanced()
        spare = self._total_rank - len(whole.right)
        pad = torch.nn.functional.pad
        return Update(pad(whole.left, (0, spare)), pad(whole.right, (0, 0, 0, spare)))

    def write(self, update: Update | None) -> None:
        self.update = update
        whole = self.joined(update)
        lora.write_factors(self._backup, self._target.name, whole.left.T, whole.right.T)

    def delta(self) -> Tensor:
        a, b = lora.read_factors(self._target.model, self._target.name)
        return a.T @ b.T - self._kept.dense()
