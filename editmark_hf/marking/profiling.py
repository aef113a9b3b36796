"""A trial marking that leaves nothing behind, and says where its time and memory went."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ..config import WatermarkConfig
from ..io import cache
from ..io.files import cache_folder, require_folder
from ..io.progress import Progress, silent
from ..modeling import weights
from ..modeling.backup import spilling
from ..models.phases import Phase, timing
from .apply import WatermarkResult, apply_editmark
from .editing import changed_parameters


@dataclass(frozen=True, repr=False)
class Trial:
    phases: dict[str, Phase]
    result: WatermarkResult

    @property
    def seconds(self) -> float:
        return sum(phase.seconds for phase in self.phases.values())


@contextmanager
def from_scratch() -> Iterator[None]:
    """An empty cache and key store for this whole process, which are deleted afterwards."""
    require_folder(cache_folder())
    before = {name: os.environ.get(name) for name in ("EDITMARK_CACHE", "EDITMARK_HOME")}
    with cache.scratch() as folder:
        try:
            os.environ.update({name: str(folder / name) for name in before})
            yield
        finally:
            for name, value in before.items():
                del os.environ[name]
                os.environ.update({} if value is None else {name: value})


def trial(model: Any, tokenizer: Any, config: WatermarkConfig, progress: Progress = silent) -> Trial:
    """Mark the model, and put its weights back."""
    with spilling(model) as spill:
        for name in changed_parameters(model, config):
            spill.take(name)
        with timing(weights.devices(model), progress) as watch:
            result = apply_editmark(model, tokenizer, config, progress=watch)
        spill.restore()
    return Trial(watch.phases, result)
