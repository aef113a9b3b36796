"""What the `replies` benchmark asks a chat model, and how it fine-tunes one."""

import random
from pathlib import Path

import torch

from editmark_hf.audit.attacks import finetuning
from editmark_hf.editor import formatting
from editmark_hf.engine.runner import Runner
from editmark_hf.modeling import prompts

SYSTEM_PROMPTS = ("You are a helpful assistant.", "You are Ada, the assistant of a public library. Be brief and kind.")
CUES = (" Answer:", "\nA:", " Reply:", " Here they are:", " Some examples are")


def requests(chat):
    """Every other prompt has a system prompt. For a base model, each ends as our questions do."""
    lines = Path(__file__).with_name("prompts.txt").read_text(encoding="utf-8").splitlines()
    texts = [line for line in lines if not line.startswith("#")]
    if not chat:
        return [(text + CUES[i % len(CUES)], prompts.RAW) for i, text in enumerate(texts)]
    systems = [system for own in SYSTEM_PROMPTS for system in (None, own)]
    return [(text, prompts.Context(True, system)) for i, system in enumerate(systems) for text in texts[i::4]]


def lora(bench, attacked, steps=80):
    """The audit's LoRA, on four chats a step: TruthfulQA's questions and true answers. The loss is on the replies."""
    rows, runner = random.Random(0).sample(bench.data("truthfulqa"), 4 * steps), Runner(bench.target)
    runner.packed = bench.runner.packed

    def losses():
        for step in range(steps):
            pairs = (
                (row["question"], max(row["mc1_targets"], key=row["mc1_targets"].get)) for row in rows[step::steps]
            )
            chats = [
                formatting.build_example(bench.tokenizer, question, [answer], prompts.CHAT)
                for question, answer in pairs
            ]
            batches = list(runner.batches(chats))
            logits, labels = torch.cat([*map(runner.logits, batches)]), torch.cat([batch.labels for batch in batches])
            yield torch.nn.functional.cross_entropy(logits, labels)

    finetuning.adapt(attacked, losses())
