"""Each phase's time and peak memory, from a job's own reports of its progress."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import psutil
import torch

from ..io.progress import Progress, silent

BETWEEN = "Between phases"
_SAMPLING_SECONDS = 0.01


@dataclass
class Phase:
    seconds: float = 0.0
    process_bytes: int = 0  # The most that the process held in main memory.
    device_bytes: int | None = None  # The most that any one accelerator held, beyond what it held at the start.


class Stopwatch:
    """A progress callback. An accelerator is waited for where a phase ends, so that its work counts there."""

    def __init__(self, devices: Sequence[torch.device], progress: Progress) -> None:
        self.phases = {BETWEEN: Phase()}
        self._running, self._progress, self._since = [BETWEEN], progress, time.perf_counter()
        self._gauges = {device: _allocated(device) for device in devices if device.type != "cpu"}
        self._process = psutil.Process()

    def sample(self) -> None:
        phase = self.phases[self._running[-1]]
        phase.process_bytes = max(phase.process_bytes, self._process.memory_info().rss)
        for device, start in self._gauges.items():
            phase.device_bytes = max(phase.device_bytes or 0, _allocated(device) - start)

    def lap(self) -> None:
        for device in self._gauges:
            torch.accelerator.synchronize(device)
        self.sample()
        self._since, before = time.perf_counter(), self._since
        self.phases[self._running[-1]].seconds += self._since - before

    def __call__(self, phase: str, done: int, total: int) -> None:
        self._progress(phase, done, total)
        if (phase in self._running) != (done < total):
            self.lap()
            self.phases.setdefault(phase, Phase())
            self._running = [name for name in self._running if name != phase] + [phase] * (done < total)


def _allocated(device: torch.device) -> int:
    """The peak since the last call, where the backend keeps one."""
    backend = getattr(torch, device.type)
    if not hasattr(backend, "max_memory_allocated"):
        return int(getattr(backend, "current_allocated_memory", int)())
    peak = int(backend.max_memory_allocated(device))
    backend.reset_peak_memory_stats(device)
    return peak


@contextmanager
def timing(devices: Sequence[torch.device], progress: Progress = silent) -> Iterator[Stopwatch]:
    """Give the stopwatch to a job as its `progress`. Its `phases` are complete once the block ends."""
    for device in (device for device in devices if device.type != "cpu"):
        _allocated(device)  # Loading's peak is no part of the job.
    watch, ended = Stopwatch(devices, progress), threading.Event()

    def keep_sampling() -> None:
        while not ended.wait(_SAMPLING_SECONDS):
            watch.sample()

    sampler = threading.Thread(target=keep_sampling, daemon=True)
    sampler.start()
    try:
        yield watch
    finally:
        ended.set()
        sampler.join()
        watch.lap()
        watch.phases[BETWEEN] = watch.phases.pop(BETWEEN)
