"""Marking a rank-8 LoRA: its rank, answers, damage, seal and time, beside the same model's when it is marked whole."""

import gc
import math
import random
from argparse import Namespace
from dataclasses import replace
from functools import cached_property, partial

import torch
from peft import LoraConfig, PeftModel, get_peft_model

from benchmarks.common import CHAT, parser
from benchmarks.quantisers import QUANTISERS
from benchmarks.replies import Replies
from editmark_hf import WatermarkKey, apply_editmark, scan, verify, verify_model
from editmark_hf.checkpoints.adapter_copying import merged
from editmark_hf.checkpoints.loading import load
from editmark_hf.checkpoints.source import Source
from editmark_hf.modeling import prompts
from editmark_hf.suspects.model import ModelSuspect

STEPS, BATCH, LENGTH = 60, 4, 64


class Merged(Replies):
    """Measures the replies of an adapter that is merged into its base."""

    def __init__(self, arguments, loaded):
        super().__init__("replies", arguments)
        self._loaded = merged(loaded)


class Adapters(Replies):
    """Holds no model between its steps, as a 1.7B leaves no room for a second copy."""

    def __init__(self, arguments):
        """It works in a folder of its own, since the replies that it saves are the adapter's, and not the model's."""
        super().__init__("adapters", Namespace(**vars(arguments) | {"work": arguments.work / "adapters"}))

    def _base(self):
        gc.collect()
        loaded = load(Source(self.arguments.model, device=self.arguments.device))
        loaded.model.to(getattr(torch, self.arguments.dtype)).name_or_path = self.arguments.model
        return loaded

    def _batches(self, tokenizer):
        """TruthfulQA's questions and true answers for a chat model, and WikiText-2's validation split for another."""
        if prompts.has_chat_template(tokenizer):
            rows = random.Random(0).sample(self.data("truthfulqa"), STEPS * BATCH)
            pairs = [(row["question"], max(row["mc1_targets"], key=row["mc1_targets"].get)) for row in rows]
            chats = [[{"role": "user", "content": q}, {"role": "assistant", "content": a}] for q, a in pairs]
            return (
                tokenizer.apply_chat_template(chats[s::STEPS], padding=True, return_tensors="pt") for s in range(STEPS)
            )
        ids = tokenizer(self.data("wikitext-valid"), verbose=False).input_ids[: STEPS * BATCH * LENGTH]
        batches = torch.tensor(ids).view(STEPS, BATCH, LENGTH)
        return ({"input_ids": batch, "attention_mask": torch.ones_like(batch)} for batch in batches)

    @cached_property
    def unmarked(self):
        """The folder of the trained adapter."""
        folder = self.folder / "unmarked"
        if not (folder / "adapter_config.json").exists():
            base = self._base()
            torch.manual_seed(0)
            config = LoraConfig(r=8, lora_alpha=16, target_modules="all-linear", task_type="CAUSAL_LM")
            model = get_peft_model(base.model, config)
            optimiser = torch.optim.AdamW([one for one in model.parameters() if one.requires_grad], lr=2e-4)
            for batch in self._batches(base.tokenizer):
                batch = {name: values.to(model.device) for name, values in batch.items()}
                model(
                    **batch, labels=batch["input_ids"].masked_fill(batch["attention_mask"] == 0, -100)
                ).loss.backward()
                optimiser.step()
                optimiser.zero_grad()
            model.save_pretrained(folder)
        return folder

    def with_adapter(self, folder):
        return PeftModel.from_pretrained(self._base().model, folder)

    def with_merged(self, folder):
        base = self._base()
        return Merged(self.arguments, replace(base, model=PeftModel.from_pretrained(base.model, folder)))

    @cached_property
    def tokenizer(self):
        return self._base().tokenizer

    @cached_property
    def before(self):
        return self.with_merged(self.unmarked).predictions()


def mark(bench, seed, whole):
    tokenizer = bench.tokenizer
    model = bench.with_merged(bench.unmarked).model if whole else bench.with_adapter(bench.unmarked)
    result = apply_editmark(model, tokenizer, bench.config(32, seed, "sealed"))
    row = {"seconds": result.timings["total"], "rounds": result.rounds, "reported": result.kl}
    if not whole:
        model.save_pretrained(bench.folder / f"marked-{seed}")
        row["rank"] = result.rank
    return row


def examine(bench, seed):
    folder = bench.folder / f"marked-{seed}"
    key = WatermarkKey.generate(bench.config(32, seed, "sealed"))
    tokenizer, before = bench.tokenizer, bench.before
    row = {
        "exact": verify_model(bench.with_adapter(folder), tokenizer, key, evidence=["replies"]).esr,
        "seal z": scan(folder, key)[0].z,
    }
    whole = bench.with_merged(folder)
    verdict = verify_model(whole.model, tokenizer, key, evidence=["replies", "weights"])
    row |= {"exact, merged": verdict.esr, "seal z, merged": verdict.evidence["weights"].details["z"]}
    row |= whole.damage(before)
    with whole.attacked(key) as attacked:
        QUANTISERS["Q4_0"](attacked)
        asked = ModelSuspect(whole.model, tokenizer)
        rounded = verify(replace(asked, only=asked.modes[0]), key, evidence=["replies"])
    return row | {"exact, Q4_0": rounded.esr, "log10 p, Q4_0": math.log10(rounded.p_value)}


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=CHAT, dtype="float32")
    options.add_argument("--no-whole", action="store_true", help="don't time marking the whole model")
    bench = Adapters(options.parse_args())
    for seed in bench.arguments.seeds:
        bench.record("adapter", seed, partial(mark, bench, seed, whole=False))
        bench.record("adapter, examined", seed, partial(examine, bench, seed))
        if not bench.arguments.no_whole:
            bench.record("whole", seed, partial(mark, bench, seed, whole=True))
    bench.report()
