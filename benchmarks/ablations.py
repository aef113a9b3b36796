"""The paper's method at 128 bits, with each of its parts switched off."""

from contextlib import contextmanager
from functools import partial

from benchmarks.common import Bench, parser, timed
from editmark_hf import WatermarkKey, verify_model
from editmark_hf.audit.attacks import compression
from editmark_hf.config import paper_options
from editmark_hf.editor import paper
from editmark_hf.engine.frozen import frozen_eval
from editmark_hf.engine.runner import Runner
from editmark_hf.marking import edit_examples
from editmark_hf.modeling import prompts, weights

VARIANTS = {
    "in full": {},
    "one round": {"rounds": 1},
    "no noise matrix": {"noise_weight": 0},
    "no stable editing": {"stable": False},
    "one template": {"templates": 1},
}
ATTACKS = {"noise 0.005": (compression.noise, 0.005), "10% pruning": (compression.prune, 0.1)}


@contextmanager
def edited(bench, examples, options):
    """The paper's editor with no self-check, so that failures can be measured. Yields the seconds it took."""
    target, _ = bench.target, bench.original
    with frozen_eval(bench.model), bench.restoring():
        runner, digest = Runner.fastest(target), weights.checksum(bench.model, without=target.parameter)
        statistics = edit_examples.layer_statistics(runner, bench.tokenizer, digest, [], None, thorough=True)
        yield timed(lambda: paper.edit(runner, statistics, examples, options))[1]


def paper_marked(bench, bits, seed, settings):
    config = bench.config(bits, seed, "paper", **settings)
    key, context = WatermarkKey.generate(config), prompts.Context(chat=prompts.has_chat_template(bench.tokenizer))
    return key, edited(
        bench, edit_examples.question_examples(bench.tokenizer, key.questions(), context), paper_options(config)
    )


def exact_after(bench, key, attacks):
    row = {}
    for name, (attack, strength) in attacks.items():
        with bench.attacked(key) as target:
            attack(target, strength)
            row[name] = verify_model(bench.model, bench.tokenizer, key, evidence=["replies"]).esr
    return row


def measure(bench, settings, seed):
    key, editing = paper_marked(bench, 128, seed, settings)
    with editing as seconds:
        row = {
            "exact": verify_model(bench.model, bench.tokenizer, key, evidence=["replies"]).esr,
            "seconds": seconds,
            "KL": bench.kl(),
        }
        return row | exact_after(bench, key, ATTACKS)


if __name__ == "__main__":
    bench = Bench("ablations", parser(__doc__).parse_args(), paper_layer=True)
    for seed in bench.arguments.seeds:
        for name, settings in VARIANTS.items():
            bench.record(name, seed, partial(measure, bench, settings, seed))
    bench.report()
