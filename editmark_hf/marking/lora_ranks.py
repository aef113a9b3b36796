"""Choosing how many of a LoRA's ranks the edit gets, and the rank that the whole LoRA then needs.

The answers take some rank, and less of it costs more damage and more rounds. A large model does with less than a small
one.
"""

from dataclasses import dataclass, replace

from ..modeling.edit_target import EditTarget
from ..modeling.lora import SERVED_RANKS, lora_rank

# Ranks for each question.
_LARGE_MODEL = 2
_AMPLE = 8


@dataclass(frozen=True)
class LoraRanks:
    own: int  # The LoRA's rank as it was given.
    wanted: int  # For the edit.
    ample: int  # What the edit gets if that is too few.
    at_least: int = 0  # For the whole LoRA.

    @classmethod
    def first_try(cls, target: EditTarget, questions: int) -> "LoraRanks":
        own = lora_rank(target.model)
        most = max(SERVED_RANKS[-1], own // 2)
        each = _LARGE_MODEL if target.is_large else _AMPLE
        return cls(own, min(most, each * questions), min(most, _AMPLE * questions))

    @property
    def total(self) -> int:
        """The marked LoRA's rank: its own if the edit fits into that, and else the lowest that servers take."""
        needed = max(self.own, self.wanted, self.at_least)
        return min(rank for rank in (self.own, *SERVED_RANKS) if rank >= needed)

    @property
    def edit(self) -> int:
        """The ranks that the edit gets. Those that were added, and half of a large rank, are as good as free."""
        return max(self.wanted, min(self.ample, max(self.total - self.own, self.total // 2)))

    def with_larger_edit(self) -> "LoraRanks | None":
        return replace(self, wanted=self.ample) if self.edit < self.ample else None

    def with_higher_total(self) -> "LoraRanks | None":
        return replace(self, at_least=self.total + 1) if self.total < SERVED_RANKS[-1] else None
