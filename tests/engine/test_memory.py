import threading

import pytest
import torch

from editmark_hf import EditMarkError, EditMarkWarning, WatermarkConfig, apply_editmark, run_audit, verify_model
from editmark_hf.editor import linalg
from editmark_hf.engine import memory, recording
from editmark_hf.engine.runner import Runner
from editmark_hf.marking.editing import MarkingJob
from editmark_hf.modeling import weights
from editmark_hf.modeling.edit_target import find_edit_target
from tests.support import tiny

CONFIG = WatermarkConfig("acme", seed=1)
CARDS = [torch.device("cuda", 0), torch.device("cuda", 1)]


def failing(error):
    def fail(*args, **kwargs):
        raise error

    return fail


@pytest.mark.parametrize(("size", "expected"), [(5, "cuda:0"), (15, "cuda:1"), (25, "cpu")])
def test_a_large_matrix_goes_where_it_fits(size, expected, monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda device: 10 + 10 * (device.index or 0))
    assert str(memory.device_with_room(CARDS, size)) == expected
    assert memory.device_with_room([torch.device("mps")], size) == memory.CPU


def test_too_little_room_is_said_before_any_work(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda device: 1000)
    monkeypatch.setattr(weights, "checksum", failing(KeyboardInterrupt))
    with pytest.warns(EditMarkWarning, match="needs about .* GB free"), pytest.raises(KeyboardInterrupt):
        apply_editmark(tiny.model(), tiny.tokenizer(), CONFIG)


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB."),
        RuntimeError("MPS backend out of memory"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        MemoryError(),
    ],
)
def test_out_of_memory_is_our_error_and_the_weights_are_restored(error, monkeypatch):
    model = tiny.model()
    before, state = tiny.snapshot(model), tiny.state(model, tiny.tokenizer())

    def check(*args):
        assert tiny.changed(model, before)
        raise error

    monkeypatch.setattr(MarkingJob, "_check", check)
    with pytest.raises(EditMarkError, match=r"out of memory.*max_memory.*needs about"):
        apply_editmark(model, tiny.tokenizer(), CONFIG)
    assert not tiny.changed(model, before)
    assert tiny.state(model, tiny.tokenizer()) == state


def test_out_of_memory_in_an_audit_or_a_verdict(marked):
    before = tiny.snapshot(marked.model)

    def exhaust_once_attacked(*args):
        if tiny.changed(marked.model, before):
            torch.empty(1 << 60)

    with marked.model.register_forward_pre_hook(exhaust_once_attacked), pytest.raises(EditMarkError, match="of memory"):
        run_audit(marked.model, marked.tokenizer, marked.key, attacks={"noise": [0.1234]}, original=None)
    assert not tiny.changed(marked.model, before)
    with marked.model.register_forward_pre_hook(failing(torch.OutOfMemoryError())):
        with pytest.raises(EditMarkError, match="of memory"):
            verify_model(marked.model, marked.tokenizer, marked.key)


def test_out_of_memory_is_not_taken_for_a_saving_that_the_model_lacks(monkeypatch):
    record = recording.record
    exhausted = failing(torch.OutOfMemoryError())
    monkeypatch.setattr(recording, "record", lambda *args: exhausted() if args[2] else record(*args))
    with pytest.raises(torch.OutOfMemoryError), torch.no_grad():
        Runner.fastest(find_edit_target(tiny.model()))


@pytest.mark.parametrize("name", ["cholesky_ex", "eigh"])
@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError(), RuntimeError("cusolver error: CUSOLVER_STATUS_INVALID_VALUE")]
)
def test_a_decomposition_that_its_device_refuses_is_done_on_the_cpu(name, error, monkeypatch):
    real, errors = getattr(torch.linalg, name), [error]
    monkeypatch.setattr(torch.linalg, name, lambda *a, **k: failing(errors.pop())() if errors else real(*a, **k))
    assert apply_editmark(tiny.model(), tiny.tokenizer(), CONFIG).verdict.esr == 1
    assert not errors


def test_no_wide_eigh_is_tried_on_the_device(monkeypatch):
    """On the meta device, a move to the CPU fails."""
    tried = []
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: tried.append(len(matrix)) or (matrix[0], matrix))
    linalg.eigh(torch.empty(14_336, 14_336, device="meta"))
    with pytest.raises(NotImplementedError, match="meta"):
        linalg.eigh(torch.empty(27_648, 27_648, device="meta"))
    assert tried == [14_336]


@pytest.mark.parametrize(("kind", "alone"), [("mps", True), ("cuda", False)])
def test_weights_on_mps_are_read_by_one_thread(kind, alone, monkeypatch):
    model, threads, read = tiny.model(), set(), weights.read
    monkeypatch.setattr(weights, "device_of", lambda module: torch.device(kind))
    monkeypatch.setattr(weights, "read", lambda *args: threads.add(threading.current_thread()) or read(*args))
    weights.model_digest(model)
    assert (threads == {threading.current_thread()}) == alone
