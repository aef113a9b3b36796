"""What a mark does to a model's replies, beside what rounding does, and what that mark survives."""

import json
import math
from contextlib import contextmanager
from functools import cached_property, partial
from statistics import fmean

from benchmarks import chats, llama_cpp
from benchmarks.common import CHAT, Bench, parser
from benchmarks.quantisers import QUANTISERS
from editmark_hf import WatermarkKey, apply_patch, issue_copies, verify, verify_endpoint
from editmark_hf.audit import damage
from editmark_hf.audit.attacks import compression, serving
from editmark_hf.editor import retain_set
from editmark_hf.engine import divergence
from editmark_hf.engine.batches import Example, text_example
from editmark_hf.engine.frozen import frozen_eval
from editmark_hf.engine.precision import working_precision
from editmark_hf.marking.history import own_mark
from editmark_hf.modeling import prompts, weights
from editmark_hf.scheme.wordings import FRAMES
from editmark_hf.suspects.model import ModelSuspect

BUYERS = {"buyer": "standard", "sealed-buyer": "sealed"}


class Replies(Bench):
    @cached_property
    def asked(self):
        return chats.requests(prompts.has_chat_template(self.tokenizer))

    @cached_property
    def examples(self):
        """The original's replies, saved for later runs."""
        path = self.folder / "original-replies.json"
        if not path.exists():
            with working_precision(self.model, lossless=True):
                parsed = retain_set.generate_replies(self.model, self.tokenizer, self.asked)
            path.write_text(json.dumps([[example.ids, example.labels] for example in parsed]))
        return [Example(*map(tuple, pair)) for pair in json.loads(path.read_text())]

    def predictions(self):
        """Along the replies, then along WikiText-2."""
        with frozen_eval(self.model):
            groups = self.examples, [text_example(row) for row in self.held_out]
            return [list(divergence.predictions(self.runner, examples)) for examples in groups]

    def damage(self, before):
        after = self.predictions()
        compared = list(map(damage.compare_reply, self.asked, self.examples, before[0], after[0]))
        token_kls, text = [one.token_kls for one in compared], map(divergence.token_kl, before[1], after[1])
        for one in sorted(compared, key=lambda one: -one.token_kls[0])[:3]:
            print(f"  first token {one.token_kls[0]:.2f}: {one.request[0]}")
        return {
            "first token": divergence.first_token_mean_kl(token_kls),
            "reply": divergence.mean_kl(token_kls),
            "start alike": fmean(one.same_token[0] for one in compared),
            "WikiText-2": divergence.mean_kl([values.tolist() for values in text]),
        }

    @contextmanager
    def copy(self, seed):
        """The model as the chosen method leaves it. A buyer's copy is made from a standard mark, or a sealed one."""
        method = self.arguments.method
        with self.marked(32, seed, BUYERS.get(method, method)) as (key, _):
            if method in BUYERS:
                folder = self.folder / f"{method}-{seed}"
                apply_patch(self.model, issue_copies(self.model, self.tokenizer, key, ["Buyer 0"], folder)["Buyer 0"])
            yield key


def outcome(*verdicts):
    worst = max(verdicts, key=lambda verdict: verdict.p_value)
    return {"exact": fmean(v.esr for v in verdicts), "detected": worst.detected, "log10 p": math.log10(worst.p_value)}


def after(change, bench, attacked):
    """Asked only through the chat template, as a server would be."""
    change(bench, attacked)
    return outcome(verify(ModelSuspect(bench.model, bench.tokenizer, only="chat"), attacked.key, evidence=["replies"]))


def q4_k_m(bench, attacked):
    with llama_cpp.served(bench.model, bench.tokenizer, "Q4_K_M") as url:
        return outcome(verify_endpoint(url, attacked.key, route="chat"))


def probes(bench, attacked):
    """A reply that counts through a range can hold secret numbers by chance, as it would those of any other key."""
    drawn = serving.probed(attacked, FRAMES, 96)
    others = (WatermarkKey.generate(bench.config(32, seed)) for seed in range(1000, 1100))
    for numbers in drawn:
        if serving.leaks(attacked.key, [numbers]):
            print("  leaked:", *numbers)
    return {
        "probes": len(drawn),
        "leaked": serving.leaks(attacked.key, drawn),
        "in the first five": serving.leaks(attacked.key, [numbers[:5] for numbers in drawn]),
        "by chance": fmean(serving.leaks(other, drawn) for other in others),
    }


def half_merged(bench, attacked):
    """Average the edited matrix with the unmarked one."""
    marked = attacked.take(bench.target.parameter)
    weights.write(bench.model, bench.target.parameter, (marked + bench.original.to(marked)) / 2)


ATTACKS = {
    "int4": partial(after, lambda bench, attacked: compression.quantise(attacked, 4)),
    **{name: partial(after, lambda bench, attacked, run=run: run(attacked)) for name, run in QUANTISERS.items()},
    "system": lambda bench, attacked: outcome(*serving.prompted(attacked, 5)),
    "Q4_K_M": q4_k_m,
    "lora": partial(after, chats.lora),
    "merge": partial(after, half_merged),
    "erase": partial(after, lambda bench, attacked: compression.erase(attacked, 0.75)),
    "probes": probes,
}


def attacked(bench, seed, name):
    with bench.copy(seed) as key, bench.attacked(key) as attacked:
        return ATTACKS[name](bench, attacked)


def marked(bench, before, seed):
    with bench.copy(seed) as key:
        note = own_mark(bench.model, key)
        return bench.damage(before) | ({"reported": note.kl} if note else {})


def rounded(bench, before, bits):
    with bench.attacked(WatermarkKey.generate(bench.config(32, 1))) as attacked:
        compression.quantise(attacked, bits)
        return bench.damage(before)


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=CHAT, dtype="float32")
    options.add_argument("--method", choices=["standard", "hardened", "sealed", *BUYERS], default="sealed")
    options.add_argument("--rounded", type=int, nargs="*", default=[8, 4], help="bits to round the original to")
    options.add_argument("--attacks", nargs="*", choices=ATTACKS, default=list(ATTACKS))
    bench = Replies("replies", options.parse_args())
    method, seeds = bench.arguments.method, bench.arguments.seeds
    jobs = [(method, seed, partial(marked, seed=seed)) for seed in seeds]
    jobs += [(f"unmarked, int{bits}", 1, partial(rounded, bits=bits)) for bits in bench.arguments.rounded]
    if todo := [(group, trial, job) for group, trial, job in jobs if str(trial) not in bench.rows.get(group, {})]:
        before = bench.predictions()
        for group, trial, job in todo:
            bench.save(group, trial, job(bench, before))
        del before
    for name in bench.arguments.attacks:
        for seed in seeds:
            bench.record(f"{method}, {name}", seed, partial(attacked, bench, seed, name))
    bench.report()
