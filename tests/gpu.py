"""`make test-gpu`: mark, seal, verify, audit and issue on a real accelerator, with each phase's time and memory.

The models are random, so nothing is downloaded. It needs neither pytest nor an installed copy of the package.
"""

import argparse
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

# `make portable` copies here the small dependencies that a machine with torch and transformers may lack.
sys.path.append(str(Path(__file__).parent.parent / ".venv" / "portable"))
NEEDED = "torch transformers accelerate peft psutil platformdirs confusable_homoglyphs unicode_rbnf".split()
TINY = {"tiny": "llama", "tiny-chat": "llama", "tiny-experts": "qwen3_moe"}
# Each real shape, and the GB that it takes to run everything on it.
REAL = {"Llama-3.2-1B": 12, "Llama-3-8B": 30}


def made(shape, device):
    from tests.support import shapes, tiny

    tokenizer = tiny.tokenizer(chat=shape in REAL or "chat" in shape)
    if shape in TINY:
        return tiny.model(TINY[shape], hidden_size=128).to(device), tokenizer
    model = shapes.model(shape, device, bos_token_id=0, eos_token_id=1)
    return model, shapes.widened(tokenizer, model.config.vocab_size)


def run(shape, device):
    """Run one model through everything, and print each stage as it ends."""
    from editmark_hf.marking.profiling import from_scratch, time_phases
    from tests.support import lifecycle, shapes

    model, tokenizer = made(shape, device)
    print(f"\n{shape}: {model.get_memory_footprint() / 1e9:.2f} GB of weights")
    print(f"{'':34}{'seconds':>9}{'GB on the device':>18}{'GB in the process':>19}")

    @contextmanager
    def watching(stage):
        with time_phases([device]) as watch, shapes.counting(model) as work:
            yield watch
        seconds = sum(phase.seconds for phase in watch.phases.values())
        print(f"{stage:34}{seconds:9.1f}   ({work.passes:,} passes, {work.tokens:,} tokens)")
        for name, phase in watch.phases.items():
            on_device, in_process = (phase.device_bytes or 0) / 1e9, phase.process_bytes / 1e9
            print(f"  {name:32}{phase.seconds:9.1f}{on_device:18.2f}{in_process:19.2f}", flush=True)

    with from_scratch(), tempfile.TemporaryDirectory() as folder:
        lifecycle.run(model, tokenizer, folder, watching)


def accelerator():
    """Return the GPU that torch would use, or None."""
    import torch

    if not torch.accelerator.is_available():
        return None
    return torch.empty(0, device=torch.accelerator.current_accelerator()).device


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", nargs="*", help=f"any of {', '.join(TINY | REAL)}; by default, all that fit")
    chosen = parser.parse_args().shapes
    if unknown := [shape for shape in chosen if shape not in TINY | REAL]:
        parser.error(f"there is no shape {unknown[0]}")
    if not find_spec("torch"):
        return f"{sys.executable} has no torch, so nothing was tested. Give a Python that has, with PYTHON=."
    import torch

    if (device := accelerator()) is None:
        return f"torch {torch.__version__} finds no GPU, so nothing was tested. Run this on a machine that has one."
    if missing := [package for package in NEEDED if not find_spec(package)]:
        return f"{sys.executable} lacks {', '.join(missing)}. CONTRIBUTING.md says how to bring packages along."
    from editmark_hf import EditMarkWarning
    from editmark_hf.engine import memory

    warnings.simplefilter("ignore", EditMarkWarning)  # A random model's damage means nothing.
    free = (memory.free_memory(device) or 0) / 1e9
    print(f"{torch.cuda.get_device_name() if device.type == 'cuda' else device}, with {free:.0f} GB free")
    fitting = [shape for shape in TINY | REAL if REAL.get(shape, 0) <= free]
    skipped, failed, start = [] if chosen else [shape for shape in REAL if shape not in fitting], [], time.monotonic()
    for shape in chosen or fitting:
        try:
            run(shape, device)
        except Exception:
            traceback.print_exc()
            failed.append(shape)
    print(f"\nThat took {time.monotonic() - start:.0f} s.", *(f"There is no room for {shape}." for shape in skipped))
    print(f"{len(chosen or fitting) - len(failed)} passed, {len(failed)} failed, {len(skipped)} skipped")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
