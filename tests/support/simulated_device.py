"""Pretend that CPU tensors are on cuda:0, cuda:1 or mps, and refuse what the real device would.

    with pretending() as sim:
        model.to("cuda:0"); apply_editmark(...)

Each storage carries a label. A function mode answers `.device`, `.to` and `device=`; a dispatch mode passes labels on
(through backward too) and refuses mixtures. Tensors stay plain `Tensor`s and `Parameter`s, and the product takes its
real cuda and mps branches. The arithmetic is the CPU's, so it says nothing of kernels, TF32, streams or memory.
"""

import re
import sys
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from unittest.mock import MagicMock, patch

import torch
import torchgen
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

CPU, ANY = torch.device("cpu"), None  # ANY: made by a backward formula, which always takes the right device.
_CROSSING = {"copy_", "_to_copy", "set_", "is_same_size", "lift_fresh", "_has_compatible_shallow_copy_type"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_NO_SCALARS = {"cat", "stack", "searchsorted", "index_select", "gather", "scatter", "scatter_add", "embedding"}
_WAITING = {"_local_scalar_dense", "nonzero", "equal", "_unique2", "bincount", "_linalg_check_errors"}
_FLAGS = {"is_cuda": "cuda", "is_mps": "mps", "is_cpu": "cpu"}


def label(tensor):
    with torch._C.DisableTorchFunction():
        return tensor.device if tensor.is_meta else getattr(tensor.untyped_storage(), "pretended", CPU)


def _tensors(items):
    for item in items:
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, (list, tuple)):
            yield from _tensors(item)


def _put(result, device):
    with torch._C.DisableTorchFunction():
        for tensor in _tensors([result]):
            tensor.untyped_storage().pretended = device
    return result


@cache
def _named(device):
    device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    return torch.device(device.type, device.index or 0) if device.type in ("cuda", "mps") else torch.device(device.type)


@cache
def kernels(yaml=Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"):
    """Each operator's backends, from the table that torch ships."""
    blocks = {b.split("(")[0].strip(): b for b in re.split(r"^- func: ", Path(yaml).read_text(), flags=re.M)[1:]}

    def backends(name):
        own = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w, ]+):", blocks[name], re.M)))
        delegate = re.search(r"structured_delegate: (\S+)", blocks[name])
        own += ["CUDA"] * ("ufunc_inner_loop" in blocks[name])
        return {*own} | backends(delegate[1]) if delegate else {*own} or {"Composite"}

    return {name: backends(name) for name in blocks}


@cache
def _described(func):
    """Return an operator's name, its name with the overload, and whether it writes to its first argument."""
    name, arguments = func.overloadpacket.__name__, func._schema.arguments
    overload = "" if func._overloadname == "default" else f".{func._overloadname}"
    return name, name + overload, bool(arguments) and arguments[0].is_write


@cache
def _implemented(operator, backend):
    known = kernels().get(operator, {"Composite"})
    return "_for_cpu" in operator or any(one == backend.upper() or "Composite" in one for one in known)


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.pretended = _named(device)


class _Move(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor, device):
        ctx.source = label(tensor)
        return _put(tensor.clone(), device)

    @staticmethod
    def backward(ctx, gradient):
        return _put(gradient.clone(), ctx.source), None


class Simulation(threading.local):
    """With `strict` off, faults are only listed, by the product's line."""

    ambient = CPU

    def __init__(self, strict, faults, counts, operators):
        self.strict, self.faults, self.counts, self.operators = strict, faults, counts, operators

    def fault(self, text, kind=RuntimeError):
        frame = sys._getframe()
        while frame and "editmark_hf" not in frame.f_code.co_filename:
            frame = frame.f_back
        place = f"{frame.f_code.co_filename.partition('editmark_hf/')[2]}:{frame.f_lineno}" if frame else "outside"
        self.faults[place, text] += 1  # Listed even if the product swallows the error.
        if self.strict:
            raise kind(text)


class _Functions(TorchFunctionMode):
    def __init__(self, sim):
        super().__init__()
        self.sim = sim

    def _move(self, tensor, device, dtype=None, copy=False):
        source, self.sim.ambient = label(tensor), ANY
        if device == source or source is ANY:
            return tensor.to(dtype or tensor.dtype, copy=copy)
        if device.type == "mps" and (dtype or tensor.dtype) == torch.float64:
            self.sim.fault("MPS has no float64", TypeError)
        self.sim.counts[f"bytes {source.type} to {device.type}"] += tensor.nbytes
        self.sim.counts["waits"] += CPU in (source, device)
        if source.type == "mps":
            return _Move.apply(tensor, device).to(dtype or tensor.dtype)
        return _Move.apply(tensor.to(dtype or tensor.dtype), device)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        sim, kwargs, name = self.sim, dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "__get__":
            field = getattr(func.__self__, "__name__", "")
            if field == "device":
                return label(args[0]) or CPU
            return (label(args[0]) or CPU).type == _FLAGS[field] if field in _FLAGS else func(*args)
        if name in ("_parse_to", "device", "__set__"):
            return func(*args, **kwargs)
        if name == "__deepcopy__":
            return _put(func(*args, **kwargs), label(args[0]))
        before = sim.ambient
        try:
            if name in ("to", "cpu", "cuda", "type_as") and not args[0].is_meta:
                given = [*args[1:], *(kwargs.get(key) for key in ("device", "dtype"))]
                like = next(_tensors(given), None)
                places = [one for one in given if isinstance(one, (str, torch.device)) or type(one) is int]
                device = _named(places[0]) if places else _named(name) if name in ("cpu", "cuda") else None
                dtype = next((one for one in given if isinstance(one, torch.dtype)), None)
                device, dtype = (device, dtype) if like is None else (label(like), like.dtype)
                if device is not None and device.type != "meta":
                    return self._move(args[0], device, dtype, kwargs.get("copy", False))
            if name in ("numpy", "__array__") and label(args[0]) not in (CPU, ANY):
                sim.fault(f"can't convert {label(args[0])} device type tensor to numpy", TypeError)
            if name == "tolist":
                sim.counts["waits"] += label(args[0]) != CPU
            asked = None if kwargs.get("device") is None else _named(kwargs["device"])
            if asked and asked.type != "meta":
                kwargs["device"] = "cpu"
                if name == "as_tensor" and isinstance(args[0], Tensor):
                    return self._move(args[0], asked, kwargs.get("dtype"))
            inputs = [label(one) for one in _tensors(args)]
            home = asked or next((one for one in inputs if one != CPU), CPU)
            drawn_on = getattr(kwargs.get("generator"), "pretended", CPU)
            if kwargs.get("generator") is not None and home and drawn_on.type != home.type:
                sim.fault(f"Expected a '{home.type}' device type for generator but found '{drawn_on.type}'")
            sim.ambient = ANY if name in ("backward", "grad") else home
            result = func(*args, **kwargs)
            sim.counts["waits"] += name == "tensor" and home != CPU
            return _put(result, asked) if asked and asked.type != "meta" else result
        finally:
            sim.ambient = before


class _Operators(TorchDispatchMode):
    def __init__(self, sim):
        super().__init__()
        self.sim = sim

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled, and the guard against it slows every operation.

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            return self._run(func, args, kwargs or {})

    def _run(self, func, args, kwargs):
        if func.is_view:  # It has one input, and shares that input's storage and label.
            return func(*args, **kwargs)
        sim = self.sim
        name, operator, writes = _described(func)
        inputs = [(one, label(one)) for one in _tensors([*args, *kwargs.values()])]
        placed = [(one, device) for one, device in inputs if device is not ANY]
        if name in _INDEXING:  # Indices may be on the CPU.
            indices = {id(one) for one in _tensors(args[1])}
            placed = [(one, device) for one, device in placed if id(one) not in indices or device != CPU]
        written = args[0] if args and writes else None
        scalars = name not in _NO_SCALARS  # So may a scalar, unless it is written to.
        devices = {d for one, d in placed if d != CPU or one.ndim or not scalars or one is written}
        if len(devices) > 1 and name not in _CROSSING and "foreach" not in name:  # Optimisers group them in C++.
            sim.fault(f"{name}: expected all tensors to be on the same device, but found {sorted(map(str, devices))}")
        home = next((d for _, d in placed if d != CPU), CPU if devices else sim.ambient)
        if name == "histc" and home and home.type == "cuda":  # CUDA can count integers, and the CPU can't.
            result = func(args[0].double(), *args[1:], **kwargs).to(args[0].dtype)
        else:
            result = func(*args, **kwargs)
        if name == "set_":
            return result
        if written is None or (isinstance(written, Tensor) and label(written) is ANY):
            own = {id(one.untyped_storage()) for one, device in inputs if device is not ANY}
            _put([one for one in _tensors([result]) if id(one.untyped_storage()) not in own], home)
        if home not in (CPU, ANY) and home.type != "meta":
            masked = name in _INDEXING and any(one.dtype == torch.bool for one in _tensors(args[1]))
            sim.counts["waits"] += name in _WAITING or masked
            sim.counts["launches"] += not name.startswith(("empty", "new_empty", "_unsafe_view"))
            sim.operators[operator, str(inputs[0][0].dtype) if inputs else ""] += 1
            if home.type == "mps" and any(one.dtype == torch.float64 for one in _tensors([result])):
                sim.fault(f"{name}: MPS has no float64", TypeError)
            if not _implemented(operator, home.type):
                sim.fault(f"The operator aten::{operator} is not implemented for {home.type}", NotImplementedError)
        return result


@contextmanager
def pretending(*, strict=True, free=1 << 34, capability=(8, 9)):
    """`free` is what each card says that it has. Threads that are started inside pretend too."""
    sim = Simulation(strict, Counter(), Counter(), Counter())
    backward, run = torch.autograd._engine_run_backward, threading.Thread.run

    def hooked(*args, **kwargs):  # A function mode is off inside the call that it handles, but hooks must see it.
        with _Functions(sim):
            return backward(*args, **kwargs)

    def threaded(thread):
        with _Functions(sim), _Operators(sim):
            run(thread)

    def nothing(*args, **kwargs):
        return 0

    def described(tensor):  # Checkpointing compares these. It first asks inside a call, where `device` isn't pretended.
        return {"shape": tensor.shape, "dtype": tensor.dtype, "device": label(tensor)}

    cuda = dict.fromkeys(("memory_reserved", "memory_allocated", "max_memory_allocated"), nothing)
    cuda |= dict.fromkeys(("reset_peak_memory_stats", "empty_cache", "is_current_stream_capturing"), nothing)
    cuda |= {"get_device_capability": lambda *_: capability, "mem_get_info": lambda *_: (free, free)}
    # Transformers chooses a kernel for experts by the memory's speed. These are an H100's.
    cuda["get_device_properties"] = lambda *_: MagicMock(memory_clock_rate=2_619_000, memory_bus_width=5120)
    with ExitStack() as stack:
        for patched in (
            patch.object(torch, "Generator", Generator),
            patch.object(torch.autograd, "_engine_run_backward", hooked),
            patch.object(threading.Thread, "run", threaded),
            patch.object(torch, "Event", MagicMock()),  # On MPS, `generate` stops a step late.
            patch.object(torch.accelerator, "synchronize", nothing),
            patch.object(torch.mps, "current_allocated_memory", nothing),
            patch.multiple(torch.cuda, **cuda),
            patch.dict("torch.utils.checkpoint._allowed_determinism_checks_to_fns", default=described),
            _Functions(sim),
            _Operators(sim),
        ):
            stack.enter_context(patched)
        yield sim


def placed(model, layout):
    """`layout` is cuda, mps, offload, or two cards under accelerate, split below (two) or above (late) the edit."""
    if layout in ("cuda", "mps"):
        return model.to(layout)
    from accelerate import dispatch_model

    count, other = len(model.model.layers), "cpu" if layout == "offload" else "cuda:1"
    where = {
        f"model.layers.{i}": "cuda:0" if i < (count - 1 if layout == "late" else count // 3) else other
        for i in range(count)
    }
    where |= {"model.embed_tokens": "cuda:0", "model.rotary_emb": "cuda:0", "model.norm": other, "lm_head": other}
    return dispatch_model(model, where, main_device="cuda:0", skip_keys=model._skip_keys_device_placement)
