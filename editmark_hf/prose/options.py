"""How to get prose from a suspect."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

from ..config import option, require_int
from ..io.files import PathLike
from ..io.progress import Progress, bars

BUDGET, MAX_BUDGET = 50_000, 1_000_000


@dataclass(frozen=True, repr=False, kw_only=True)
class ProseOptions:
    budget: int | None = option(None, f"The most tokens that the suspect is to write. By default, {BUDGET:,}.")
    prompts: Iterable[str] | PathLike | None = option(None, "A file of your own prompts, one on each line.")
    transcript: PathLike | None = option(
        None, "Where to save the text, and to resume from. By default, in the key store."
    )
    progress: Progress | None = bars

    def __post_init__(self) -> None:
        if self.budget is not None:
            require_int("budget", self.budget, 1, MAX_BUDGET)

    @property
    def given(self) -> list[str]:
        return [one.name for one in fields(self) if "help" in one.metadata and getattr(self, one.name) is not None]
