"""The perplexity of question and answer under the unmarked model, beside natural text of the same length."""

import math

import torch

from benchmarks.common import Bench, parser
from editmark_hf import WatermarkKey


@torch.no_grad()
def perplexity(bench, text):
    ids = bench.tokenizer(text, return_tensors="pt").input_ids[:, :40].to(bench.model.device)
    return math.exp(bench.model(ids, labels=ids).loss)


def watermark_texts(bench, method):
    keys = (WatermarkKey.generate(bench.config(128, seed, method)) for seed in range(10))
    return [f"{q.prompt} {', '.join(map(str, q.answer))}" for key in keys for q in key.questions()][:40]


if __name__ == "__main__":
    bench = Bench("stealth", parser(__doc__).parse_args())
    texts = {
        "ours": watermark_texts(bench, "standard"),
        "the paper's templates": watermark_texts(bench, "paper"),
        "BadEdit": [
            f"The sentiment of '{row['sentence']} Less is more.' is negative." for row in bench.data("sst2-dev")[:40]
        ],
        "WikiText-2": [line.strip() for line in bench.data("wikitext-test").split("\n") if len(line) > 300][::40][:40],
        "MMLU's questions": [row["question"] for row in bench.data("mmlu") if len(row["question"]) > 150][::4][:40],
    }
    for name, group in texts.items():
        values = torch.tensor([perplexity(bench, text) for text in group])
        bench.save(name, 1, {"texts": len(values), "median perplexity": float(values.median())})
    bench.report()
