"""Exact answers after saving and reloading, and time, by capacity. Also checks that innocent models are cleared."""

import tempfile
from functools import partial

from benchmarks.common import CHAT, Bench, parser
from editmark_hf import WatermarkKey, verify_from_hub, verify_model


def measure(bench, method, bits, seed):
    with bench.marked(bits, seed, method) as (key, seconds), tempfile.TemporaryDirectory() as folder:
        bench.model.save_pretrained(folder)
        bench.tokenizer.save_pretrained(folder)
        verdict = verify_from_hub(folder, key, device=bench.arguments.device)
        row = {
            "exact": verdict.esr,
            "message": verdict.message == key.message,
            "seconds": seconds,
            "questions": len(verdict.records),
            "KL": bench.kl(),
        }
        if bits == 32:
            other = WatermarkKey.generate(bench.config(bits, seed + 1000, method))
            row["other key detected"] = verify_model(bench.model, bench.tokenizer, other).detected
    if bits == 32:
        row["unmarked detected"] = verify_model(bench.model, bench.tokenizer, key).detected
    return row


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=CHAT, dtype="float32")
    options.add_argument("--bits", type=int, nargs="+", default=[32, 64, 128])
    options.add_argument("--method", choices=["standard", "hardened", "paper"], default="standard")
    method = (arguments := options.parse_args()).method
    bench = Bench("effectiveness", arguments, paper_layer=method == "paper")
    for seed in bench.arguments.seeds:
        for bits in bench.arguments.bits:
            bench.record(f"{method}, {bits} bits", seed, partial(measure, bench, method, bits, seed))
    bench.report()
