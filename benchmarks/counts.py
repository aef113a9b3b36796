"""The tokens and passes of a first, sealed marking at Llama-3-8B's shape, phase by phase. It needs no GPU.

The model is random. It has the 8B's MLP width and vocabulary, which decide the work. Its residual stream is narrow and
its blocks are few, which change no count. The tokenizer is `--model`'s.

A random model learns slowly, so it is counted as a trained one marks: in one round, without extra steps. `speed` prints
a real model's counts.
"""

from collections import defaultdict
from dataclasses import replace

from transformers import AutoTokenizer

from benchmarks.common import CHAT, Bench, parser
from editmark_hf import WatermarkConfig, apply_editmark
from editmark_hf.marking.profiling import from_scratch
from tests.support import shapes


def counted(model, tokenizer, seed):
    """Return the work of each phase."""
    phases, current = defaultdict(shapes.Work), "Probing the model"
    with from_scratch(), shapes.learning_at_once(), shapes.counting(model) as work:
        before = replace(work)

        def progress(phase, done, total):
            nonlocal before, current
            phases[current].passes += work.passes - before.passes
            phases[current].tokens += work.tokens - before.tokens
            before = replace(work)
            current = phase if done < total else current

        apply_editmark(model, tokenizer, WatermarkConfig("acme", seed, seal=True), progress=progress)
        progress("", 0, 0)
    return {name: done for name, done in phases.items() if done.passes} | {"In all": work}


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=CHAT)
    bench = Bench("counts", arguments := options.parse_args())
    narrow = {"hidden_size": 32, "num_hidden_layers": 3, "num_attention_heads": 4, "num_key_value_heads": 1}
    for seed in arguments.seeds:
        model = shapes.model("Llama-3-8B", **narrow).float()
        tokenizer = shapes.widened(AutoTokenizer.from_pretrained(arguments.model), model.config.vocab_size)
        phases = counted(model, tokenizer, seed)
        for name, work in phases.items():
            bench.save(name, seed, vars(work))
    bench.report()
