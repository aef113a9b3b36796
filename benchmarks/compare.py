"""`compare`: real relatives and strangers, tiny models that were trained apart, merges, and its memory."""

import itertools
import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import gguf
import psutil
import torch

from benchmarks.common import CHAT, GPT2, parser
from benchmarks.evidence import Evidence, widened
from benchmarks.thefts import audited
from editmark_hf import WatermarkKey, compare
from editmark_hf.checkpoints.hub.listing import list_repo
from editmark_hf.checkpoints.source import Source
from tests.support import disputes, ggufs, thieves, tiny
from tests.support.hub import Hub
from tests.support.loopback import serve

SMOL = "HuggingFaceTB/SmolLM2-"
BASES = [GPT2, f"{SMOL}135M", f"{SMOL}360M", f"{SMOL}1.7B"]
RELATIVES = [("distilbert/distilgpt2", GPT2), *((f"{base}-Instruct", base) for base in BASES[1:])]
STEPS = 300
LEVELS = (0.5, 0.1, 0.01, 0.001)


def figures(result):
    row = {"related": result.related, "gain": result.details["gain"], "similarity": result.similarity}
    optional = {name: getattr(result, name) for name in ("p_value", "share", "explained")}
    return row | {name: value for name, value in optional.items() if value is not None}


def trained_apart(text, pair):
    """Both see the same batches, in the same order."""
    starts = torch.randint(len(text) - 32, (STEPS, 8), generator=torch.Generator().manual_seed(pair))
    batches = text.unfold(0, 32, 1)[starts]
    return figures(compare(*(disputes.trained(2 * pair + side, batches) for side in (0, 1))))


def many_pairs(text):
    """Every pair of 150 very small models, for the tail of the p-value."""
    starts = torch.randint(len(text) - 32, (60, 2), generator=torch.Generator().manual_seed(0))
    size = {"hidden_size": 16, "intermediate_size": 32, "head_dim": 4}
    models = [disputes.trained(1000 + seed, text.unfold(0, 32, 1)[starts], **size) for seed in range(150)]
    results = [compare(*pair) for pair in itertools.combinations(models, 2)]
    row = {f"p <= {level}": sum(one.p_value <= level for one in results) / len(results) for level in LEVELS}
    return row | {"pairs": len(results), "related": sum(map(bool, results))}


def merges(bench):
    """The model is the Instruct. It is merged with its base, and with a real fine-tune of that base on WikiText-2."""
    ours, base = bench.arguments.sibling, bench.arguments.model

    def measured(other, share, kind):
        merged = thieves.mixed(bench.sibling, other, share)
        with tempfile.TemporaryDirectory() as folder:
            if kind == "Q4_0":
                ggufs.write(merged, bench.tokenizer, Path(folder, "m.gguf"), kind=gguf.GGMLQuantizationType.Q4_0)
            else:
                merged = disputes.shuffled(merged, scale=2) if kind == "shuffled" else merged
                merged.to(torch.bfloat16).save_pretrained(folder)
            return figures(compare(folder, ours, base=base))

    cases = list(itertools.product((0.1, 0.4, 0.8), ("bfloat16", "Q4_0", "shuffled")))
    for share, kind in cases:
        bench.record(f"{share:.0%} with the base, {kind}", 0, partial(measured, bench.unmarked, share, kind))
    if any(f"{share:.0%} with a sibling, {kind}" not in bench.rows for share, kind in cases):
        with widened(bench.model), bench.attacked(WatermarkKey.generate(bench.config(32, 0))) as attacked:
            audited("finetune", 80, bench, attacked)
            for share, kind in cases:
                bench.record(f"{share:.0%} with a sibling, {kind}", 0, partial(measured, bench.model, share, kind))


def cost(model, base):
    """The command, with all three models on a stand-in Hub."""
    hub = Hub()
    for name, repos in ((model, ("thief/model", "acme/model")), (base, ("public/base",))):
        (files := list_repo(Source(name))).fetch(["config.json", "model.safetensors"])
        content = {file: (files.folder / file).read_bytes() for file in ("config.json", "model.safetensors")}
        for repo in repos:
            hub.create(repo, content)
    with serve(hub.respond) as server, tempfile.TemporaryDirectory() as home:
        hub.url = server.url
        command = [sys.executable, "-m", "editmark_hf", "compare", "thief/model", "acme/model", "--base", "public/base"]
        environment = psutil.Process().environ() | {"HF_ENDPOINT": server.url, "HF_HOME": home}
        start = time.perf_counter()
        peak = 0
        with psutil.Popen([*command, "--json"], env=environment, stdout=subprocess.PIPE) as process:
            while process.poll() is None:
                peak = max(peak, process.memory_info().rss)
                time.sleep(0.01)
            share = json.load(process.stdout)["share"]
    row = {"share": share, "seconds": time.perf_counter() - start, "peak GB": peak / 1e9}
    return row | {"MB read": sum(hub.sent) / 1e6, "requests": len(server.requests)}


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=BASES[1])
    options.add_argument("--sibling", default=CHAT, help="a fine-tune of the model")
    options.add_argument("--pairs", type=int, default=100)
    bench = Evidence("compare", arguments := options.parse_args())
    for group, pairs in (("relatives", RELATIVES), ("strangers", itertools.permutations(BASES, 2))):
        for pair in pairs:
            bench.record(group, " and ".join(pair), lambda pair=pair: figures(compare(*pair)))
    merges(bench)
    bench.record("the 1.7B, by ranges", 0, partial(cost, *RELATIVES[-1]))
    ids = torch.tensor(tiny.tokenizer()(bench.data("wikitext-valid")[:200_000], verbose=False).input_ids)
    for pair in range(arguments.pairs):
        bench.record("trained apart", pair, partial(trained_apart, ids, pair))
    bench.record("many pairs", 0, partial(many_pairs, ids))
    bench.report()
