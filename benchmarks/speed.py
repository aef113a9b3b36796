"""Time in units, and peak memory, of marking and verifying. Run it on an idle machine."""

import os
import resource
import tempfile

from benchmarks.common import Bench, parser, timed
from editmark_hf import apply_editmark, verify_model
from editmark_hf.models import weights


def measure(bench, seed):
    unit = bench.unit()
    with weights.restoring(bench.model, bench.site.parameter):
        result, seconds = timed(lambda: apply_editmark(bench.model, bench.tokenizer, bench.config(32, seed)))
        verifying = timed(lambda: verify_model(bench.model, bench.tokenizer, result.key))[1]
    clearing = timed(lambda: verify_model(bench.model, bench.tokenizer, result.key))[1]
    row = {"apply": seconds, "verify marked": verifying, "verify unmarked": clearing}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {name: value / unit for name, value in row.items()} | {"unit, s": unit, "apply, s": seconds, "peak GB": peak}


if __name__ == "__main__":
    bench = Bench("speed", parser(__doc__).parse_args())
    with tempfile.TemporaryDirectory() as os.environ["EDITMARK_CACHE"]:
        bench.save("statistics not cached", 1, measure(bench, bench.arguments.seeds[0]))
        for seed in bench.arguments.seeds:
            bench.save("statistics cached", seed, measure(bench, seed))
    bench.report()
