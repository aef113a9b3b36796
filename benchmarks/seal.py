"""The seal alone: its KL, what a scan finds of it after each swap, and its p-values under other keys."""

import math
import tempfile
from functools import cached_property, partial
from pathlib import Path

from benchmarks.common import BASE, CHAT, parser
from benchmarks.evidence import Evidence, widened
from benchmarks.result_files import LEVELS
from benchmarks.thefts import THEFTS
from editmark_hf import WatermarkConfig, WatermarkKey, verify_from_hub
from editmark_hf.audit.target import related_models
from editmark_hf.checkpoints.formats.reader import FileTensorReader
from editmark_hf.checkpoints.hub.listing import ModelFiles
from editmark_hf.checkpoints.loading import load
from editmark_hf.checkpoints.source import Source
from editmark_hf.scheme.key import patterns_of
from editmark_hf.scheme.significance import PROVABLE
from editmark_hf.seal.detect import run_seal_tests
from editmark_hf.seal.pattern_set import KeyPatterns

SWAPS = ["nothing", "the sibling's marked layer, then shuffled", *list(THEFTS)[-3:]]
KEYS_AT_ONCE = 250


class Sealed(Evidence):
    @cached_property
    def relative(self):
        """The sibling in its own dtype, so that a large one fits."""
        return load(Source(self.arguments.sibling, device=self.arguments.device)).model


def quick_tests(folder, keys):
    """Test a saved model as a scan does, and return the tests with the bytes that were read."""
    reader = FileTensorReader(ModelFiles(folder), sorted(path.name for path in folder.glob("*.safetensors")))
    patterns = KeyPatterns([*map(patterns_of, keys)])
    tests = list(run_seal_tests(reader, reader.weight_map(), reader.role_map(), patterns, quick=True))
    return tests, reader.bytes_read


def cost(bench, seed):
    with bench.marked(32, seed, "seal"), widened(bench.model, bench.thiefs_dtype):
        return {"KL on WikiText-2": bench.wikitext_kl(bench.model)}


def swapped(bench, seed, theft):
    """The thief's model is saved in the checkpoint's dtype."""
    with bench.marked(32, seed, bench.arguments.method) as (key, _), tempfile.TemporaryDirectory() as folder:
        with bench.attacked(key, related_models(bench.target, key, None, bench.relative, None)) as attacked:
            THEFTS[theft](bench, attacked)
            bench.model.save_pretrained(folder)
        tests, size = quick_tests(Path(folder), [key])
        verdict = verify_from_hub(folder, key, evidence="weights")
    best = min(tests, key=lambda test: (test.p(), -test.correlation.z))
    row = {"scan proves": best.p() <= PROVABLE, "scan's z": best.correlation.z, "scan's MB": size / 1e6}
    by_role = verdict.evidence["weights"].details["z_by_role"]
    return row | {"provable": verdict.provable, "log10 p": math.log10(verdict.p_value), **by_role}


def other_keys(folder, first):
    keys = [WatermarkKey.generate(WatermarkConfig("acme", seed)) for seed in range(first, first + KEYS_AT_ONCE)]
    best = {}
    for test in quick_tests(folder, keys)[0]:
        best[test.pattern] = min(test.p(), best.get(test.pattern, 1))
    shares = {f"p <= {level}": sum(p <= level for p in best.values()) / len(keys) for level in LEVELS}
    return shares | {"keys": len(keys)}


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=BASE)
    options.add_argument("--sibling", default=CHAT, help="a relative of the model")
    options.add_argument("--method", choices=["sealed", "seal"], default="sealed", help="with the answers, or alone")
    options.add_argument("--swaps", nargs="*", choices=SWAPS, default=SWAPS)
    options.add_argument("--keys", type=int, default=10_000, help=f"a multiple of {KEYS_AT_ONCE}")
    bench = Sealed("seal", arguments := options.parse_args())
    for seed in arguments.seeds:
        bench.record("the seal alone", seed, partial(cost, bench, seed))
        for theft in arguments.swaps:
            bench.record(theft, seed, partial(swapped, bench, seed, theft))
    if arguments.keys:
        with bench.marked(32, arguments.seeds[0], arguments.method), tempfile.TemporaryDirectory() as saved:
            bench.model.save_pretrained(saved)
            for first in range(0, arguments.keys, KEYS_AT_ONCE):
                bench.record("other keys", first, partial(other_keys, Path(saved), first))
    bench.report()
