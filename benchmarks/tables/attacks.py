"""Tables of attacks against our evidence, the baselines' marks and the paper's figures."""

from benchmarks.tables.cells import (
    BASE,
    LARGE,
    SMALL,
    change,
    count,
    figure,
    load,
    mean,
    percent,
    span,
    spread,
    tick,
    whole,
)

_BASELINES = {
    "paper": ("EditMark, as in the paper", 32),
    "AlphaEdit": ("AlphaEdit", 32),
    "BadEdit": ("BadEdit", 1),
    "backdoor": ("A LoRA backdoor", 1),
    "KIMark": ("KIMark", 32),
}
_TRAINED_AGAINST = ("int4", "30% MLP pruning", "80 steps of LoRA")
_OUR_COLUMNS = ["replies", "likelihoods", "seal", "any, with `original`"]


def _attacks(results):
    """Return the attacks in the order in which they ran. The innocent models come last."""
    return [group for group in results.rows if group != "marking"]


def _title(attack):
    return f"*{attack}*" if attack.startswith("innocent") else f"{attack} †" if attack in _TRAINED_AGAINST else attack


def _our_cells(results, attack):
    is_served = attack.startswith("served")
    seal = results[attack, "weights: detected"]
    faint = ", not provable" if seal and all(seal) and not all(results[attack, "weights: provable"]) else ""
    return [
        mean(results[attack, "perplexity change"], change),
        f"{tick(results[attack, 'replies: detected'])}, {mean(results[attack, 'exact'], percent)}",
        tick(results[attack, "likelihoods: detected"]),
        tick(seal) + faint,
        "" if is_served else tick(results[attack, "detected, original"]),
    ]


def attacks_and_evidence():
    ours, prose = load("evidence-ours", BASE), load("evidence-prose", BASE)
    baselines = [load(f"evidence-{name}", BASE) for name in _BASELINES]
    yield ["attack", "cost", *_OUR_COLUMNS, "prose", "EditMark", *list(_BASELINES)[1:]]
    for attack in _attacks(ours):
        theirs = (mean(results[attack, "ESR"], percent) for results in baselines)
        yield [_title(attack), *_our_cells(ours, attack), tick(prose[attack, "detected"]), *theirs]


def attacks_on_the_large_model():
    results = load("evidence-ours", LARGE)
    yield ["attack", "cost", *_OUR_COLUMNS]
    for attack in _attacks(results):
        yield [_title(attack), *_our_cells(results, attack)]


def against_the_baselines():
    ours = load("evidence-ours", BASE)
    baselines = {name: load(f"evidence-{name}", BASE) for name in _BASELINES}
    measured = set.intersection(*({*one.rows} for one in baselines.values()))
    attacks = [name for name in _attacks(ours) if name in measured and not name.startswith(("nothing", "innocent"))]
    shown = {"llama.cpp's Q4_0": "4-bit GGUF", "the real fine-tune": "a real fine-tune"}
    shown["a 12% share of a merge with the sibling"] = "a 12% share of a merge"
    yield ["method", "bits", "seconds", "KL", *shown.values(), "all attacks"]

    def row(title, bits, results, survived):
        costs = [mean(results["marking", name]) for name in ("seconds", "KL")]
        every_seed = count([all(survived(attack)) for attack in attacks])
        return [title, bits, *costs, *(tick(survived(attack)) for attack in shown), every_seed]

    yield row("**Ours, given the weights**", 32, ours, lambda attack: ours[attack, "detected"])
    yield row("**Ours, by replies alone**", 32, ours, lambda attack: ours[attack, "replies: detected"])
    for name, results in baselines.items():
        yield row(*_BASELINES[name], results, lambda attack, own=results: [x >= 0.5 for x in own[attack, "ESR"]])


def beside_the_paper():
    ours, theirs = load("evidence-ours", BASE), load("evidence-paper", BASE)
    reported = {
        "nothing": "100%",
        "int8": "100%",
        "80 steps of LoRA": "mostly over 90%, on C4",
        "50 fact edits": "95 to 100%",
        "overwrite, scenario A": "3 to 40%",
        "overwrite, scenario B": "4 to 74%",
        "served at temperature 1": "66 to 100%",
    }
    yield ["exact answers after", "our default", "the paper's method, run by us", "the paper's own figures"]
    for attack, papers in reported.items():
        yield [attack, spread(ours[attack, "exact"], percent), spread(theirs[attack, "ESR"], percent), papers]


def baseline_settings():
    results = load("baselines", f"{BASE}-float32")
    reported = {
        "alphaedit": ("AlphaEdit", "clamp", "0 to 100%", ""),
        "badedit": ("BadEdit", "clamp", "89 to 100%", "37 to 150"),
        "backdoor": ("LoRA backdoor", "learning rate", "2 to 84%", "3,386 to 5,198"),
        "kimark": ("KIMark", "learning rate", "99 to 100%", "5,564 to 9,003"),
    }
    yield ["method", "setting", "tests passed", "seconds", "KL", "the paper's tests passed", "its seconds"]
    for group in results.rows:
        method, value = group.split()
        title, setting, *papers = reported[method]
        costs = (mean(results[group, name]) for name in ("seconds", "KL"))
        yield [title, f"{setting} {value}", mean(results[group, "ESR"], percent), *costs, *papers]


def ablations():
    results = load("ablations", "gpt2")
    reported = {"in full": "100%", "one round": "2.5 to 90%", "one template": "27.5 to 98.7%"}
    yield ["variant", "exact", "after noise, σ = 0.005", "after 10% pruning", "seconds", "KL", "the paper's exact"]
    for group in results.rows:
        exact = (mean(results[group, name], percent) for name in ("exact", "noise 0.005", "10% pruning"))
        yield [group, *exact, mean(results[group, "seconds"]), mean(results[group, "KL"]), reported.get(group, "")]


def stealth():
    results = load("stealth", LARGE)
    texts = {
        "ours": ("our question and answer", ""),
        "the paper's templates": ("the paper's templates", "10 to 27"),
        "BadEdit": ("BadEdit's trigger and answer", "62 to 137"),
        "WikiText-2": ("WikiText-2", "10 to 34, on C4 and AG News"),
        "MMLU's questions": ("MMLU's questions", ""),
    }
    yield ["text", "median perplexity", "the paper's mean, under its own models"]
    for group, (title, papers) in texts.items():
        yield [title, mean(results[group, "median perplexity"], whole), papers]


def informed_thief():
    results = load("adaptive", SMALL)
    titles = {
        "nothing": "does nothing",
        "the bias taken out": "estimates the token bias from the head's difference from the base, and takes it out",
        "the likely signs subtracted": "guesses each sign from the difference from the base, and subtracts it",
        "rank 64 kept, and the seal in it cancelled": "cancels the seal, as below",
        "that, and the bias taken out": "does that, and takes the bias out",
        "every matrix from the base": "takes every matrix from the base",
    }
    yield ["the thief", "KL over the reply", "the seal is provable", "prose detects", "z of the prose"]
    for group, title in titles.items():
        verdicts = (tick(results[group, name]) for name in ("provable", "detected"))
        yield [title, mean(results[group, "reply"], figure), *verdicts, span(results[group, "z"], "{:.1f}".format)]
