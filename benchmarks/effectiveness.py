"""Exact answers after saving and reloading, and time, by capacity. Also checks that innocent models are cleared."""

import tempfile
from functools import cache, partial

from benchmarks.common import Bench, parser
from editmark_hf import WatermarkKey, verify_from_hub, verify_model


def measure(bench, method, bits, seed, unit):
    with bench.marked(bits, seed, method) as (key, seconds), tempfile.TemporaryDirectory() as folder:
        bench.model.save_pretrained(folder)
        bench.tokenizer.save_pretrained(folder)
        verdict = verify_from_hub(folder, key, device=bench.arguments.device)
        row = {
            "exact": verdict.esr,
            "message": verdict.message == key.message,
            "seconds": seconds,
            "units": seconds / unit(),
        }
        if bits == 32:
            other = WatermarkKey.generate(bench.config(bits, seed + 1000, method))
            row["other key detected"] = verify_model(bench.model, bench.tokenizer, other).detected
        if bits in bench.arguments.kl_bits:
            row["KL"] = bench.kl()
    if bits == 32:
        row["unmarked detected"] = verify_model(bench.model, bench.tokenizer, key).detected
    return row


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--bits", type=int, nargs="+", default=[32, 64, 128])
    options.add_argument("--kl-bits", type=int, nargs="*", default=[32], help="the capacities to measure KL at")
    options.add_argument("--method", choices=["standard", "hardened", "paper"], default="standard")
    bench = Bench("effectiveness", options.parse_args())
    method, unit = bench.arguments.method, cache(bench.unit)
    for seed in bench.arguments.seeds:
        for bits in bench.arguments.bits:
            bench.record(f"{method}, {bits} bits", seed, partial(measure, bench, method, bits, seed, unit))
    bench.report()
