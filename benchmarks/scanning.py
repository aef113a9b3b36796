"""`editmark scan` against a stand-in Hub on this machine: its speed, its memory, and what it asks of the Hub."""

import json
import os
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import gguf
import psutil
from safetensors.torch import save

from benchmarks.common import BASE, Bench, parser
from tests.support import ggufs, packing, repos
from tests.support.hub import Hub
from tests.support.loopback import serve


def files(bench, kind):
    with tempfile.TemporaryDirectory() as folder:
        if kind == "safetensors":
            bench.model.save_pretrained(folder)
        elif kind in packing.FORMATS:
            packing.save_packed(bench.model, kind, Path(folder))
        else:
            ggufs.write(bench.model, bench.tokenizer, Path(folder, "m.gguf"), kind=gguf.GGMLQuantizationType[kind])
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@contextmanager
def scanning(hub, keys):
    """Yield a function that runs the command, and returns its rows, its seconds and its peak memory."""
    hub.page_size = 1000
    with serve(hub.respond) as server, hub.storage(), tempfile.TemporaryDirectory() as folder:
        hub.url = server.url
        places = dict.fromkeys(("HF_HOME", "EDITMARK_CACHE", "EDITMARK_HOME"), folder)
        environment = os.environ | {"HF_ENDPOINT": server.url} | places
        command = [sys.executable, "-m", "editmark_hf", "scan", "--json"]
        command += [f"--key={key.save(Path(folder, key.fingerprint))}" for key in keys]

        def run(*options):
            hub.calls.clear()
            hub.sent.clear()
            start = time.perf_counter()
            peak = 0
            with tempfile.TemporaryFile() as out:
                with psutil.Popen([*command, *options], env=environment, stdout=out) as process:
                    while process.poll() is None:
                        peak = max(peak, process.memory_info().rss)
                        time.sleep(0.02)
                seconds = time.perf_counter() - start
                out.seek(0)
                return json.load(out)["rows"], seconds, peak

        yield run


def sealed_and_not(bench, kind):
    with bench.marked(32, bench.arguments.seeds[0], "sealed") as (key, _):
        stolen = files(bench, kind)
    return key, stolen, files(bench, kind)


def speed(bench, kind, count, key_count):
    """One repo in ten is sealed. Each has a config of its own, so none is spared for being a copy."""
    hub = Hub()
    key, stolen, innocent = sealed_and_not(bench, kind)
    for index in range(count):
        hub.create(f"someone/{index}", (innocent if index % 10 else stolen) | {"config.json": b'{"n": %d}' % index})
    with scanning(hub, [key, *repos.keys(key_count - 1)]) as run:
        run("someone/0", "someone/1", "--no-resume")  # The stand-in hashes its files.
        rows, seconds, peak = run("--author", "someone", "--no-resume")
    return {
        "repos a minute": 60 * count / seconds,
        "peak GB": peak / 1e9,
        "MB a repo": sum(hub.sent) / count / 1e6,
        "provable": sum(row["provable"] for row in rows),
        "unread": sum(bool(row["error"]) for row in rows),
        "z": rows[0]["z"],
    }


def one_format(bench, kind):
    """The sealed model and its source, each rounded to the nearest level and packed by the format's library."""
    hub = Hub()
    key, stolen, innocent = sealed_and_not(bench, kind)
    hub.create("someone/sealed", stolen)
    hub.create("someone/source", innocent)
    with scanning(hub, [key]) as run:
        (sealed, source), *_ = run("--author", "someone")
    return {
        "MB a repo": sum(hub.sent) / 2e6,
        "provable": sealed["provable"],
        "z": sealed["z"],
        "source cleared": source["status"] == "not detected",
        "source's z": source["z"],
    }


def calls(count):
    """Small repos with an 8B model's 32 blocks and four shards. Half are children of the base, and half of those."""
    hub = Hub()
    tensors = list(repos.tensors(0, blocks=32, size=(32, 128)).items())
    shards = {f"model-0000{n + 1}-of-00004.safetensors": save(dict(tensors[16 * n :][:16])) for n in range(4)}
    for index in range(count):
        parent = "acme/base" if index < count // 2 else f"someone/{index % (count // 10)}"
        own = {"config.json": b'{"n": %d}' % index, "model.safetensors.index.json": b"{}"}
        repos.derive(hub, f"someone/{index}", [parent], shards | own).modified = 0
    with scanning(hub, repos.keys(1)) as run:
        rows, *_ = run("--base-model", "acme/base")
        row = {"unread": sum(bool(row["error"]) for row in rows)}
        row |= {f"{bucket} a repo": made / count for bucket, made in hub.calls.items()}
        for name, search in (("tree", ["--base-model", "acme/base"]), ("author", ["--author", "someone"])):
            rows, seconds, _ = run(*search, "--new")
            row |= {f"{name} again: calls": hub.calls.total(), f"{name} again: s": seconds}
            row[f"{name} again: rows and bytes"] = len(rows) + sum(hub.sent)
    return row


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=BASE)
    options.add_argument("--repos", type=int, default=100)
    options.add_argument("--parts", nargs="+", default=["speed", "formats", "calls"])
    bench = Bench("scanning", options.parse_args())
    parts = bench.arguments.parts
    for repeat in range(3) if "speed" in parts else ():
        for kind in ("safetensors", "Q4_0"):
            for key_count in (1, 10):
                measure = partial(speed, bench, kind, bench.arguments.repos, key_count)
                bench.record(f"{kind}, {key_count} keys", repeat, measure)
    for kind in packing.FORMATS if "formats" in parts else ():
        bench.record(kind, bench.arguments.seeds[0], partial(one_format, bench, kind))
    if "calls" in parts:
        bench.record("2,000 repos", 0, partial(calls, 2000))
    bench.report()
