"""The time of marking and verifying, with marking's passes and tokens. The first seed finds the cache empty."""

from benchmarks.common import CHAT, Bench, parser, timed
from editmark_hf import verify_model
from editmark_hf.engine import precision
from editmark_hf.marking.profiling import from_scratch, trial
from tests.support import shapes


def marking(bench, seed, method):
    """The unit is timed on both sides, since a shared machine's speed drifts."""
    before = bench.unit()
    with shapes.counting(bench.model) as work:
        run = trial(bench.model, bench.tokenizer, bench.config(32, seed, method))
    unit, sealing = (before + bench.unit()) / 2, run.result.timings.get("seal", 0)
    print({name: round(phase.seconds / unit, 1) for name, phase in run.phases.items()})
    row = {"units": run.seconds / unit, "seconds": run.seconds, "rounds": run.result.rounds, "unit, s": unit}
    row |= vars(work)
    row["peak GB"] = max(phase.process_bytes for phase in run.phases.values()) / 1e9
    return row | ({"the seal, on top": sealing / (run.seconds - sealing)} if sealing else {})


def verifying(bench, seed):
    def measure():
        verdict, seconds = timed(lambda: verify_model(bench.model, bench.tokenizer, key))
        return {"seconds": seconds, "detected": verdict.detected}

    with bench.marked(32, seed, "sealed") as (key, _):
        bench.record("verify, marked", seed, measure)
    bench.record("verify, unmarked", seed, measure)


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=CHAT)
    options.add_argument("--methods", nargs="*", choices=["standard", "sealed", "seal", "hardened"], default=["sealed"])
    options.add_argument("--verify", action="store_true", help="time verify_model too")
    options.add_argument("--no-bfloat16", action="store_true", help="multiply as on a CPU without native bfloat16")
    arguments = options.parse_args()
    if arguments.no_bfloat16:
        precision._native_bfloat16 = lambda device: False  # noqa: SLF001 - the hardware is what varies
    bench = Bench("speed" + "-float32" * arguments.no_bfloat16, arguments)
    for method in arguments.methods:
        with from_scratch():
            for index, seed in enumerate(arguments.seeds):
                bench.save(f"{method}, {'cached' if index else 'first run'}", seed, marking(bench, seed, method))
    for seed in arguments.seeds if arguments.verify else ():
        verifying(bench, seed)
    bench.report()
