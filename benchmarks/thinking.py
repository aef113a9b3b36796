"""The mark in a model that thinks first. SmolLM2 is trained to, in each shape of template, and then marked."""

import math
from argparse import Namespace
from functools import cached_property, partial
from statistics import fmean

from benchmarks import chats
from benchmarks.common import CHAT, Bench, parser
from editmark_hf import verify
from editmark_hf.audit.attacks import compression
from editmark_hf.audit.attacks.serving import SYSTEM_PROMPTS
from editmark_hf.checkpoints.loading import load
from editmark_hf.checkpoints.source import Source
from editmark_hf.marking.history import own_mark
from editmark_hf.modeling import prompts
from editmark_hf.modeling.generation import generate
from tests.support import thinking


class Thinker(Bench):
    def __init__(self, arguments, name):
        self.shape, self.base = thinking.SHAPES[name], arguments.model
        super().__init__("thinking", Namespace(**vars(arguments) | {"model": f"{arguments.model} as {name}"}))

    @cached_property
    def _loaded(self):
        folder = self.folder / "thinker"
        if not folder.exists():
            base = load(Source(self.base, device=self.arguments.device))
            thinking.train_thinking(base.model.float(), base.tokenizer, self.shape).save_pretrained(folder)
            base.tokenizer.save_pretrained(folder)
        return load(Source(folder, device=self.arguments.device))

    def thinks(self):
        """The share of ordinary requests whose reply starts with a thought."""
        texts = [thinking.prompt(self.tokenizer, text, context.system) for text, context in chats.requests(True)[::2]]
        heads = [prompts.encode(self.tokenizer, text, prompts.CHAT) for text in texts]
        replies = [self.tokenizer.decode(tail) for tail in generate(self.model, heads, 16)]
        opening = self.shape.thought.partition("{}")[0]
        return fmean(reply.startswith(opening) and len(self.shape.parse(reply)[0]) > 8 for reply in replies)


def marked(bench, seed):
    with bench.marked(32, seed) as (key, seconds):

        def ask(**how):
            return verify(thinking.served(bench.model, bench.tokenizer, bench.shape, **how), key)

        foreign, note = [ask(thought=thought) for thought in thinking.FOREIGN_THOUGHTS], own_mark(bench.model, key)
        row = {"on": ask().esr} | ({"off": ask(enable_thinking=False).esr} if "enable" in bench.shape.prompt else {})
        row |= {"foreign": fmean(v.esr for v in foreign), "log10 p": math.log10(max(v.p_value for v in foreign))}
        row |= {"system": fmean(ask(system=system).esr for system in SYSTEM_PROMPTS[:3])}
        row |= {"thinks": bench.thinks(), "KL": note.kl, "seconds": seconds}
        for text, _ in chats.requests(True)[::50]:
            print(" ", text, repr(thinking.reply(bench.model, bench.tokenizer, thinking.prompt(bench.tokenizer, text))))
        with bench.attacked(key) as attacked:
            compression.gguf(attacked, 5)
            return row | {"Q5_0": ask().esr}


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=CHAT)
    options.add_argument("--shapes", nargs="+", choices=thinking.SHAPES, default=list(thinking.SHAPES))
    arguments = options.parse_args()
    for name in arguments.shapes:
        bench = Thinker(arguments, name)
        bench.record("unmarked", 1, lambda bench=bench: {"thinks": bench.thinks()})
        for seed in arguments.seeds:
            bench.record("marked", seed, partial(marked, bench, seed))
        bench.report()
