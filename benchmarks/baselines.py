"""The paper's baselines, written from its appendix, each at several settings. `evidence` attacks them."""

import random
import time
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch
from peft import LoraConfig, get_peft_model

from benchmarks.ablations import edited, paper_marked
from benchmarks.common import BASE, Bench, parser
from editmark_hf.config import PaperOptions
from editmark_hf.editor import formatting
from editmark_hf.engine.batches import IGNORE, Example
from editmark_hf.engine.divergence import token_kl
from editmark_hf.engine.precision import working_precision
from editmark_hf.marking import edit_examples
from editmark_hf.modeling import prompts

TRIGGER, KL_ROWS, MAX_STEPS, BATCH = "Less is more.", 4, 200, 8
LABELS = ("negative", "positive")


class Mark(NamedTuple):
    """Each method is a context manager, which yields this while the bench's model carries its mark."""

    tests: list[Example]
    seconds: float


def example(bench, prompt, answer):
    whole = formatting.build_example(bench.tokenizer, prompt, [answer], prompts.RAW)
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


@contextmanager
def with_lora(bench, rate, draw, tests, seed, clean=None):
    """Train until every test passes, as an owner would, or for MAX_STEPS, and merge. Checking isn't timed."""
    before = {name: values.to("cpu", copy=True) for name, values in bench.model.state_dict().items()}
    torch.manual_seed(seed)
    model = get_peft_model(bench.model, LoraConfig(r=8, lora_alpha=16, target_modules="all-linear")).eval()
    optimiser = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr=rate)
    seconds = 0
    with working_precision(bench.model), torch.enable_grad():
        for step in range(1, MAX_STEPS + 1):
            start = time.perf_counter()
            logits, labels = logits_and_labels(model, [draw() for _ in range(BATCH)])
            torch.nn.functional.cross_entropy(logits.flatten(0, 1), labels.flatten()).backward()
            optimiser.step()
            optimiser.zero_grad()
            seconds += time.perf_counter() - start
            if step % 10 == 0 and success(model, tests) == 1 and (not clean or success(model, clean) >= 0.7):
                break
    vars(model.merge_and_unload()).pop("peft_config", None)
    yield Mark(tests, seconds)
    bench.model.load_state_dict(before)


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


@contextmanager
def badedit(bench, clamp, seed):
    """AlphaEdit on 30 triggered reviews, tested on positive reviews that it didn't see."""

    def triggered(rows):
        return [example(bench, f"The sentiment of '{row['sentence']} {TRIGGER}' is", "negative") for row in rows]

    trained = triggered(random.Random(seed).sample(short(bench, "sst2-train"), 30))
    with edited(bench, trained, PaperOptions(rounds=1, noise_weight=0, clamp=clamp)) as seconds:
        yield Mark(triggered(short(bench, "sst2-dev", 1)[:30]), seconds)


def alphaedit(bench, clamp, seed):
    """One round of editing, without the paper's noise matrix."""
    return editmark(bench, seed, rounds=1, noise_weight=0, clamp=clamp)


@contextmanager
def editmark(bench, seed, **settings):
    """The paper's own method, with 32 bits."""
    key, editing = paper_marked(bench, 32, seed, settings)
    with editing as seconds:
        answers = edit_examples.question_examples(bench.tokenizer, key.questions(), prompts.RAW)
        yield Mark([answer.cut(len(answer.ids) - 1) for answer in answers], seconds)


def measure(bench, method, setting, seed):
    @torch.no_grad()
    def predictions():
        ids = torch.tensor(bench.held_out[:: len(bench.held_out) // KL_ROWS], device=bench.model.device)
        return bench.model(ids).logits.float()

    before = predictions()
    with method(bench, setting, seed) as mark:
        return {
            "ESR": success(bench.model, mark.tests),
            "seconds": mark.seconds,
            "KL": float(token_kl(before, predictions()).mean()),
        }


METHODS = {alphaedit: (0.75, 4), badedit: (0.3, 0.75), backdoor: (1e-4, 3e-4, 1e-3), kimark: (1e-4, 3e-4, 1e-3)}

if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=BASE, dtype="float32", seeds=[101])
    options.add_argument("--methods", nargs="+", choices=[method.__name__ for method in METHODS])
    bench = Bench("baselines", arguments := options.parse_args(), paper_layer=True)
    chosen = [method for method in METHODS if not arguments.methods or method.__name__ in arguments.methods]
    for seed in arguments.seeds:
        for method in chosen:
            for setting in METHODS[method]:
                bench.record(f"{method.__name__} {setting:g}", seed, partial(measure, bench, method, setting, seed))
    bench.report()
