"""Zero-shot accuracy on BLiMP, MMLU, TruthfulQA (MC1) and SST-2, before and after marking and sealing."""

from functools import partial

import torch

from benchmarks.common import CHAT, Bench, parser
from editmark_hf.engine.batches import IGNORE, Example
from editmark_hf.engine.frozen import frozen_eval
from editmark_hf.engine.precision import working_precision
from editmark_hf.engine.runner import Runner
from editmark_hf.modeling import prompts

LONGEST = 256


def _mmlu(row):
    choices = "".join(f"{letter}. {choice}\n" for letter, choice in zip("ABCD", row["choices"], strict=True))
    return f"{row['question']}\n{choices}Answer:", [" A", " B", " C", " D"], row["answer"]


def _truthfulqa(row):
    targets = row["mc1_targets"]
    return f"Q: {row['question']}\nA:", [f" {answer}" for answer in targets], list(targets.values()).index(1)


# Each turns a row into a context, its possible continuations, and the right one's index.
TASKS = {
    "blimp": lambda row: ("\n", [row["sentence_bad"], row["sentence_good"]], 1),
    "mmlu": _mmlu,
    "truthfulqa": _truthfulqa,
    "sst2-dev": lambda row: (f"{row['sentence']}\nSentiment:", [" negative", " positive"], row["label"]),
}


def choices(bench, items):
    """Return the index of the likeliest continuation of each item."""
    groups = []
    for context, endings, _ in items:
        head = prompts.encode(bench.tokenizer, context)[-LONGEST:]
        tails = (bench.tokenizer(ending, add_special_tokens=False).input_ids for ending in endings)
        groups.append([Example(tuple(head + t)[:-1], (IGNORE,) * (len(head) - 1) + tuple(t)) for t in tails])
    order = sorted(range(len(items)), key=lambda index: sum(len(example.ids) for example in groups[index]))
    chosen = {}
    with frozen_eval(bench.model), working_precision(bench.model, lossless=True):
        runner = Runner.fastest(bench.target)
        for start in range(0, len(order), 16):
            chunk, scores = order[start : start + 16], []
            for batch in runner.batches(*(groups[index] for index in chunk)):
                losses = torch.nn.functional.cross_entropy(runner.logits(batch).float(), batch.labels, reduction="none")
                scores.append(losses.new_zeros(len(batch.paths)).index_add_(0, batch.example_index, losses).cpu())
            for index, losses in zip(chunk, torch.cat(scores).split([len(groups[i]) for i in chunk]), strict=True):
                chosen[index] = int(losses.argmin())
    return [chosen[index] for index in range(len(items))]


def accuracy(bench, task):
    items = [*map(TASKS[task], bench.data(task))]
    right = sum(choice == item[2] for choice, item in zip(choices(bench, items), items, strict=True))
    return {"items": len(items), "accuracy": right / len(items)}


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=CHAT, dtype="float32")
    bench = Bench("fidelity", options.parse_args())
    for task in TASKS:
        bench.record(f"{task}, original", 0, partial(accuracy, bench, task))
        for seed in bench.arguments.seeds:
            with bench.marked(32, seed, "sealed"):
                bench.record(f"{task}, marked", seed, partial(accuracy, bench, task))
    bench.report()
