"""Raw results, as JSON lines: a line for each run's settings, commit and machine, and then one for each of its rows."""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import time
from datetime import date
from importlib.metadata import version
from pathlib import Path

import psutil

from editmark_hf.io.files import write_file

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "benchmarks" / "results"
LEVELS = (0.1, 0.01, 1e-3, 1e-4, 1e-6)  # The p-values at which calibration is counted.
# They name folders on one machine, and change no result.
_LOCAL_OPTIONS = ("data_dir", "work", "results")
_CODE = ("editmark_hf", "benchmarks", "examples", "tests/support", ":!benchmarks/results")


def _git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True).stdout.strip()


def machine():
    import torch

    from editmark_hf.engine.precision import fast_dtype

    info = Path("/proc/cpuinfo")
    cpu = dict(re.findall(r"^(.+?)\s*: (.*)", info.read_text() if info.exists() else "", re.M))
    return {
        "cpu": cpu.get("model name") or platform.processor(),
        "cpu family and model": [cpu.get("cpu family"), cpu.get("model")],  # A virtual machine's name may be vague.
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "memory, GB": round(psutil.virtual_memory().total / 1e9),
        "native bfloat16": fast_dtype(torch.device("cpu"), torch.float32) == torch.bfloat16,
        "gpus": [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())],
    }


def describe_run(arguments):
    """Return all that is needed to repeat the benchmark that is running."""
    local = argparse.ArgumentParser(add_help=False)
    for name in _LOCAL_OPTIONS:
        local.add_argument(f"--{name.replace('_', '-')}")
    settings = {name: value for name, value in vars(arguments).items() if name not in _LOCAL_OPTIONS}
    return {
        "benchmark": Path(sys.argv[0]).stem,
        "arguments": local.parse_known_args()[1],
        "settings": settings | {"data": "from files" if arguments.data_dir else "by name"},
        "commit": _git("rev-parse", "HEAD") or None,
        "uncommitted changes": bool(_git("status", "--porcelain", "--", *_CODE)),
        "date": date.today().isoformat(),
        "machine": machine(),
        "versions": {
            "python": platform.python_version(),
            **{name: version(name) for name in ("torch", "transformers")},
        },
    }


class ResultFile:
    """One benchmark's results for one model. `rows[group][trial]` holds the numbers, and a trial is mostly a seed."""

    def __init__(self, path):
        self.path = path
        self.lines = [*map(json.loads, path.read_text(encoding="utf-8").splitlines())] if path.exists() else []
        self._run = None
        self._since = time.perf_counter()

    @property
    def runs(self):
        return [line["run"] for line in self.lines if "run" in line]

    @property
    def rows(self):
        rows = {}
        for line in self.lines:
            if "run" not in line:
                rows.setdefault(line["group"], {})[line["trial"]] = line["values"]
        return rows

    @property
    def seconds(self):
        """How long all its runs took."""
        return sum(line.get("seconds", 0) for line in self.lines)

    def add(self, run, group, trial, values):
        """Save a row at once, in place of any earlier one for that trial."""
        self.lines = [line for line in self.lines if (line.get("group"), line.get("trial")) != (group, str(trial))]
        if run is not self._run:
            self._run = run
            self.lines.append({"run": run})
        now = time.perf_counter()
        self.lines.append({"group": group, "trial": str(trial), "seconds": round(now - self._since), "values": values})
        self._since = now
        self.save_as(self.path)

    def save_as(self, path):
        following = zip(self.lines, [*self.lines[1:], {"run": None}], strict=True)
        lines = [line for line, after in following if not ("run" in line and "run" in after)]  # No run without rows.
        path.parent.mkdir(parents=True, exist_ok=True)
        text = "".join(json.dumps(line, ensure_ascii=False) + "\n" for line in lines)
        write_file(path, text.encode(), private=False)
