"""Zero-shot accuracy on BLiMP, MMLU, TruthfulQA (MC1) and SST-2, before and after marking."""

from contextlib import nullcontext

import torch

from benchmarks.common import Bench, parser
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


def accuracies(bench, runner, items, deltas):
    """One accuracy per edit. The layers below the edit run once for all of them."""
    groups = []
    for context, endings, _ in items:
        head = prompts.encode(bench.tokenizer, context)[-LONGEST:]
        tails = (bench.tokenizer(ending, add_special_tokens=False).input_ids for ending in endings)
        groups.append([Example(tuple(head + t)[:-1], (IGNORE,) * (len(head) - 1) + tuple(t)) for t in tails])
    order = sorted(range(len(items)), key=lambda index: sum(len(example.ids) for example in groups[index]))
    right = torch.zeros(len(deltas))
    for start in range(0, len(order), 16):
        chunk, scores = order[start : start + 16], []
        for batch in runner.batches(*(groups[index] for index in chunk)):
            totals = torch.zeros(len(deltas), len(batch.paths), device=batch.labels.device)
            for total, delta in zip(totals, deltas, strict=True):
                logits = runner.logits(batch, (batch.activations.to(delta) @ delta).float())
                total.index_add_(
                    0, batch.example_index, -torch.nn.functional.cross_entropy(logits, batch.labels, reduction="none")
                )
            scores.append(totals.cpu())
        for index, options in zip(chunk, torch.cat(scores, 1).split([len(groups[i]) for i in chunk], 1), strict=True):
            right += options.argmax(1) == items[index][2]
    return (100 * right / len(items)).tolist()


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--bits", type=int, default=32)
    options.add_argument("--fast", action="store_true", help="multiply in bfloat16 where that is native")
    arguments = options.parse_args()
    bench = Bench(f"fidelity-{arguments.bits}", arguments)
    deltas = []
    for seed in arguments.seeds:
        with bench.marked(arguments.bits, seed):
            deltas.append(bench.delta().to(torch.bfloat16 if arguments.fast else torch.float32))
    if arguments.fast:  # Centring the head leaves its softmax alone, and keeps the logits small enough for bfloat16.
        head = bench.model.get_output_embeddings()
        head.weight = torch.nn.Parameter(head.weight - head.weight.mean(0))
    with frozen_eval(bench.model), working_precision(bench.model) if arguments.fast else nullcontext():
        runner = Runner.fastest(bench.target)
        for task in (task for task in TASKS if task not in bench.rows):
            original, *marked = accuracies(
                bench, runner, list(map(TASKS[task], bench.data(task))), [0 * deltas[0], *deltas]
            )
            for seed, accuracy in zip(arguments.seeds, marked, strict=True):
                bench.save(task, seed, {"original": original, "marked": accuracy, "change": accuracy - original})
    bench.report()
