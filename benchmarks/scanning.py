"""`editmark scan` against a stand-in Hub on this machine: its speed, its memory, and the bytes that it reads."""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import gguf
import psutil

from benchmarks.common import Bench, parser
from tests.support import ggufs
from tests.support.hub import Hub
from tests.support.loopback import serve


def files(bench, kind):
    with tempfile.TemporaryDirectory() as folder:
        if kind == "safetensors":
            bench.model.save_pretrained(folder)
        else:
            ggufs.write(bench.model, bench.tokenizer, Path(folder, "m.gguf"), kind=gguf.GGMLQuantizationType[kind])
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def measure(bench, kind, count):
    """One repo in ten is sealed. The time is the whole command's, and the Hub shares its cores."""
    hub, innocent = Hub(), files(bench, kind)
    with bench.marked(32, 1, "sealed") as (key, _):
        stolen = files(bench, kind)
    for index in range(count):
        hub.create(f"someone/{index}", innocent if index % 10 else stolen)
    with serve(hub.respond) as server, tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as out:
        hub.url, start, peak = server.url, time.perf_counter(), 0
        environment = os.environ | {"HF_ENDPOINT": server.url, "HF_HOME": folder, "EDITMARK_CACHE": folder}
        options = ["--author", "someone", "--json", "--key", key.save(Path(folder, "key"))]
        with psutil.Popen([sys.executable, "-m", "editmark_hf", "scan", *options], env=environment, stdout=out) as run:
            while run.poll() is None:
                peak = max(peak, run.memory_info().rss)
                time.sleep(0.02)
        seconds = time.perf_counter() - start
        out.seek(0)
        rows = json.load(out)["rows"]
    row = {"repos a minute": 60 * count / seconds, "peak GB": peak / 1e9, "MB a repo": sum(hub.sent) / count / 1e6}
    return row | {
        "provable": sum(r["provable"] for r in rows),
        "unread": sum(bool(r["error"]) for r in rows),
        "z": rows[0]["z"],
    }


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model="HuggingFaceTB/SmolLM2-135M")
    options.add_argument("--repos", type=int, default=100)
    bench = Bench("scanning", options.parse_args())
    for kind in ("safetensors", "Q4_0"):
        bench.save(kind, 1, measure(bench, kind, bench.arguments.repos))
    bench.report()
