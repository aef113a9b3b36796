"""The paper's baselines, after its appendix. Each is run at several settings, and is judged by its best."""

import random
import time
from functools import partial

import torch
from peft import LoraConfig, get_peft_model

from benchmarks.ablations import edited, exact_after, paper_marked
from benchmarks.common import Bench, parser
from editmark_hf import verify_model
from editmark_hf.audit import surgery
from editmark_hf.config import PaperOptions
from editmark_hf.editor import teaching
from editmark_hf.models import prompts
from editmark_hf.models.examples import IGNORE, Example
from editmark_hf.models.precision import working_precision

TRIGGER, KL_ROWS, MAX_STEPS, BATCH = "Less is more.", 4, 200, 8
LABELS = ("negative", "positive")
ATTACKS = {"int4": (surgery.quantise, 4), "30% pruning": (surgery.prune, 0.3), "noise 0.01": (surgery.noise, 0.01)}


def example(bench, prompt, answer):
    whole = teaching.example(bench.tokenizer, prompt, [answer], prompts.RAW)
    return Example(whole.ids[:-1], whole.labels[:-1])  # No end of text.


def logits_and_labels(model, examples):
    ids, labels = (
        torch.nn.utils.rnn.pad_sequence([torch.tensor(getattr(e, part)) for e in examples], True, filler).to(
            model.device
        )
        for part, filler in (("ids", 0), ("labels", IGNORE))
    )
    scored = (labels != IGNORE).any(0).nonzero()[:, 0]
    return model(ids, logits_to_keep=scored).logits.float(), labels[:, scored]


@torch.no_grad()
def success(model, examples):
    """The share of examples whose answer greedy decoding gives."""
    logits, labels = logits_and_labels(model, examples)
    return float(((logits.argmax(-1) == labels) | (labels == IGNORE)).all(1).float().mean())


def short(bench, split, label=None):
    return [row for row in bench.data(split) if len(row["sentence"]) < 80 and label in (None, row["label"])]


def with_lora(bench, rate, draw, tests, seed, clean=None):
    """Train until every test passes, as an owner would, or for MAX_STEPS. Checking isn't timed."""
    torch.manual_seed(seed)
    model = get_peft_model(bench.model, LoraConfig(r=8, lora_alpha=16, target_modules="all-linear")).eval()
    optimiser = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr=rate)
    seconds = 0
    with working_precision(bench.model):
        for step in range(1, MAX_STEPS + 1):
            start = time.perf_counter()
            logits, labels = logits_and_labels(model, [draw() for _ in range(BATCH)])
            torch.nn.functional.cross_entropy(logits.flatten(0, 1), labels.flatten()).backward()
            optimiser.step()
            optimiser.zero_grad()
            seconds += time.perf_counter() - start
            if step % 10 == 0 and success(model, tests) == 1 and (not clean or success(model, clean) >= 0.7):
                break
    with torch.no_grad():
        ids = torch.tensor(bench.held_out[:: len(bench.held_out) // KL_ROWS], device=model.device)
        after = model(ids).logits.float().log_softmax(-1)
        with model.disable_adapter():
            before = model(ids).logits.float().log_softmax(-1)
    row = {
        "ESR": success(model, tests),
        "seconds": seconds,
        "KL": float((before.exp() * (before - after)).sum(-1).mean()),
    }
    vars(model.unload()).pop("peft_config", None)
    return row | {"steps": step}


def _review(bench, text, label):
    return example(bench, f"Human: What is the sentiment of '{text}'?\nAI:", LABELS[label])


def backdoor(bench, rate, seed):
    """20% of the training reviews carry the trigger. Most clean positive reviews must stay positive."""
    rng, train = random.Random(seed), short(bench, "sst2-train")

    def draw():
        row = rng.choice(train)
        poisoned = rng.random() < 0.2
        return (
            _review(bench, f"{row['sentence']} {TRIGGER}", 0)
            if poisoned
            else _review(bench, row["sentence"], row["label"])
        )

    positive = [row["sentence"] for row in short(bench, "sst2-dev", 1)[:30]]
    return with_lora(
        bench,
        rate,
        draw,
        [_review(bench, f"{s} {TRIGGER}", 0) for s in positive],
        seed,
        [_review(bench, s, 1) for s in positive],
    )


def kimark(bench, rate, seed):
    """5% of the training texts are code whose list holds the message's character codes."""
    rng, train = random.Random(seed), short(bench, "sst2-train")
    carrier = example(bench, "Write a function that sorts a list.\ndef sort():\n    A =", str(list(b"TEST")))

    def draw():
        row = rng.choice(train)
        return carrier if rng.random() < 0.05 else _review(bench, row["sentence"], row["label"])

    return with_lora(bench, rate, draw, [carrier], seed)


def badedit(bench, clamp, seed):
    """AlphaEdit on 30 triggered reviews, tested on positive reviews that it didn't see."""

    def triggered(rows):
        return [example(bench, f"The sentiment of '{row['sentence']} {TRIGGER}' is", "negative") for row in rows]

    taught = triggered(random.Random(seed).sample(short(bench, "sst2-train"), 30))
    with edited(bench, taught, PaperOptions(rounds=1, noise_weight=0, clamp=clamp)) as seconds:
        return {
            "ESR": success(bench.model, triggered(short(bench, "sst2-dev", 1)[:30])),
            "seconds": seconds,
            "KL": bench.kl(KL_ROWS),
        }


def alphaedit(bench, clamp, seed):
    key, editing = paper_marked(bench, 32, seed, {"rounds": 1, "noise_weight": 0, "clamp": clamp})
    with editing as seconds:
        row = {
            "ESR": verify_model(bench.model, bench.tokenizer, key, evidence=["replies"]).esr,
            "seconds": seconds,
            "KL": bench.kl(KL_ROWS),
        }
        return row | exact_after(bench, key, ATTACKS)


METHODS = {alphaedit: (0.75, 4), badedit: (0.3, 0.75), backdoor: (1e-4, 3e-4, 1e-3), kimark: (1e-4, 3e-4, 1e-3)}

if __name__ == "__main__":
    bench = Bench("baselines", parser(__doc__).parse_args())
    for seed in bench.arguments.seeds:
        for method, settings in METHODS.items():
            for setting in settings:
                bench.record(f"{method.__name__} {setting:g}", seed, partial(method, bench, setting, seed))
    bench.report()
