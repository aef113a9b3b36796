from itertools import count

import torch

from editmark_hf.marking import profiling


def test_time_goes_to_the_innermost_phase_and_adds_up(monkeypatch):
    monkeypatch.setattr(profiling.time, "perf_counter", count().__next__)
    with profiling.time_phases([torch.device("cpu")]) as watch:
        for report in [("a", 0, 2), ("a", 1, 2), ("b", 0, 1), ("b", 1, 1), ("a", 2, 2), ("b", 0, 1), ("b", 1, 1)]:
            watch(*report)
    assert {name: phase.seconds for name, phase in watch.phases.items()} == {"a": 2, "b": 2, profiling.BETWEEN: 3}
    assert all(phase.process_bytes > 0 and phase.device_bytes is None for phase in watch.phases.values())


def test_an_accelerator_is_waited_for_and_its_peak_goes_to_its_phase(monkeypatch):
    """The stand-in keeps a peak as CUDA's allocator does."""
    memory, waits = {"held": 100, "peak": 900}, []
    monkeypatch.setattr(torch.cuda, "max_memory_allocated", lambda device: memory["peak"])
    monkeypatch.setattr(torch.cuda, "reset_peak_memory_stats", lambda device: memory.update(peak=memory["held"]))
    monkeypatch.setattr(torch.accelerator, "synchronize", waits.append)
    monkeypatch.setattr(profiling, "_SAMPLING_SECONDS", 60)
    with profiling.time_phases([torch.device("cuda", 1)]) as watch:
        for name, peak in (("a", 150), ("b", 120)):
            watch(name, 0, 1)
            memory["peak"] = peak
            watch(name, 1, 1)
    assert {name: phase.device_bytes for name, phase in watch.phases.items()} == {
        "a": 50,
        "b": 20,
        profiling.BETWEEN: 0,
    }
    assert waits == [torch.device("cuda", 1)] * 5
