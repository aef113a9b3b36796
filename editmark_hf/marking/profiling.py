"""Profiling a trial marking: each phase's time and peak memory. It leaves nothing behind."""

import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import psutil
import torch

from ..config import WatermarkConfig
from ..io import cache
from ..io.cache import cache_folder
from ..io.files import require_folder
from ..io.progress import Progress, silent
from ..modeling import weights
from ..modeling.backup import backup_weights
from .apply import WatermarkResult, apply_editmark
from .editing import changed_parameters, target_for

BETWEEN = "Between phases"
_SAMPLING_SECONDS = 0.01


@dataclass
class Phase:
    seconds: float = 0.0
    process_bytes: int = 0  # The most that the process held in main memory.
    device_bytes: int | None = None  # The most that any one accelerator held, beyond what it held at the start.


class Stopwatch:
    """A progress callback that times each phase. At a phase's end, it waits for any accelerator."""

    def __init__(self, devices: Sequence[torch.device], progress: Progress) -> None:
        self.phases = {BETWEEN: Phase()}
        self._running = [BETWEEN]
        self._progress = progress
        self._since = time.perf_counter()
        self._allocated_at_start = {device: _allocated(device) for device in devices if device.type != "cpu"}
        self._process = psutil.Process()

    def sample(self) -> None:
        phase = self.phases[self._running[-1]]
        phase.process_bytes = max(phase.process_bytes, self._process.memory_info().rss)
        for device, start in self._allocated_at_start.items():
            phase.device_bytes = max(phase.device_bytes or 0, _allocated(device) - start)

    def lap(self) -> None:
        """Add the time since the last lap to the phase that is running."""
        for device in self._allocated_at_start:
            torch.accelerator.synchronize(device)
        self.sample()
        self._since, before = time.perf_counter(), self._since
        self.phases[self._running[-1]].seconds += self._since - before

    def __call__(self, phase: str, done: int, total: int) -> None:
        self._progress(phase, done, total)
        if (phase in self._running) != (done < total):
            self.lap()
            self.phases.setdefault(phase, Phase())
            self._running = [name for name in self._running if name != phase]
            if done < total:
                self._running.append(phase)


def _allocated(device: torch.device) -> int:
    """Return a device's peak memory since the last call, or its current memory if the backend keeps no peak."""
    backend = getattr(torch, device.type)
    if not hasattr(backend, "max_memory_allocated"):
        return int(getattr(backend, "current_allocated_memory", int)())
    peak = int(backend.max_memory_allocated(device))
    backend.reset_peak_memory_stats(device)
    return peak


@contextmanager
def time_phases(devices: Sequence[torch.device], progress: Progress = silent) -> Iterator[Stopwatch]:
    """Yield a stopwatch to give to a job as its `progress`. Its `phases` are complete once the block ends."""
    for device in (device for device in devices if device.type != "cpu"):
        _allocated(device)  # Loading's peak is no part of the job.
    stopwatch = Stopwatch(devices, progress)
    ended = threading.Event()

    def keep_sampling() -> None:
        while not ended.wait(_SAMPLING_SECONDS):
            stopwatch.sample()

    sampler = threading.Thread(target=keep_sampling, daemon=True)
    sampler.start()
    try:
        yield stopwatch
    finally:
        ended.set()
        sampler.join()
        stopwatch.lap()
        stopwatch.phases[BETWEEN] = stopwatch.phases.pop(BETWEEN)


@dataclass(frozen=True, repr=False)
class Trial:
    phases: dict[str, Phase]
    result: WatermarkResult

    @property
    def seconds(self) -> float:
        return sum(phase.seconds for phase in self.phases.values())


@contextmanager
def from_scratch() -> Iterator[None]:
    """Give this whole process an empty cache and key store inside the block, and delete them afterwards."""
    require_folder(cache_folder())
    before = {name: os.environ.get(name) for name in ("EDITMARK_CACHE", "EDITMARK_HOME")}
    with cache.scratch_folder() as folder:
        try:
            os.environ.update({name: str(folder / name) for name in before})
            yield
        finally:
            for name, value in before.items():
                del os.environ[name]
                os.environ.update({} if value is None else {name: value})


def trial(model: Any, tokenizer: Any, config: WatermarkConfig, progress: Progress = silent) -> Trial:
    """Mark a whole model, and put its weights back."""
    with backup_weights(model, always_restore=True) as backup:
        for name in changed_parameters(model, target_for(model, config), config.seal):
            backup.take(name)
        with time_phases(weights.devices(model), progress) as stopwatch:
            result = apply_editmark(model, tokenizer, config, progress=stopwatch)
    return Trial(stopwatch.phases, result)
