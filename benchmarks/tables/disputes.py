"""Tables of disputes, and of `compare`."""

from statistics import fmean

from benchmarks.tables.cells import BASE, LARGE, count, figure, load, mean, share, span, tick, whole

_HUNDREDTHS = "{:.2f}".format


def dossiers():
    small, group = load("disputes", BASE), "the real fine-tune, in Q4_0"
    yield ["case", "as it should be", "z"]
    yield ["the owner's claim holds", count(small[group, "holds"]), span(small[group, "z"])]
    yield ["the dossier's own script repeats that, with no key", count(small[group, "repeats"]), ""]
    erased = count([not detected for detected in small[group, "erased part detected"]])
    yield ["the thief erases the opened part, so its exhibit finds nothing", erased, ""]
    yield [
        "the next part then proves the claim",
        count(small[group, "next holds"]),
        span(small[group, "next part's z"]),
    ]
    cleared = count([not detected for detected in small[group, "key detects the planted"]])
    planted = span(small[group, "planted part's z"]) + ", by the exhibit"
    yield ["the thief plants the opened part in an innocent model, and the key clears that", cleared, planted]
    large = load("disputes", LARGE)
    yield [
        "the owner's claim holds on the 1.7B-Instruct in Q4_0",
        count(large["in Q4_0", "holds"]),
        span(large["in Q4_0", "z"]),
    ]


def one_part():
    results = load("disputes", BASE)
    yield ["attack", "the key's z", "an exhibit's z", "provable by the exhibit"]
    for group in (group for group in results.rows if results[group, "key's z"]):
        yield [group, span(results[group, "key's z"]), span(results[group, "z"]), count(results[group, "provable"])]


def priority():
    results = load("disputes", BASE)
    dated = {
        "a toy": "a sealed toy, before the owner",
        "the public base": "the marked and sealed public base, before the owner",
        "our model": "the owner's model, sealed again",
    }
    yield ["the thief had dated", "the owner's claim holds", "`explained`", "the thief's fails at fact", "`explained`"]
    for name, title in dated.items():
        group = f"the thief dated {name}"
        yield [
            title,
            tick(results[group, "ours holds"]),
            mean(results[group, "ours explains, in Q4_0"], _HUNDREDTHS),
            mean(results[group, "theirs fails at fact"], whole),
            mean(results[group, "their explained"], _HUNDREDTHS),
        ]


def forged_exhibits():
    results, group = load("disputes", BASE), "a million tries for each part"
    yield ["", "p-value"]
    yield ["the best of the eight", figure(results[group, "best p alone"][0])]
    yield ["all eight, given together", figure(results[group, "p of all eight"][0])]
    yield ["what pooling them would give, which is why we don't", figure(2 ** results[group, "log2 p, if pooled"][0])]


def compare():
    results = load("compare", BASE)
    levels = (0.1, 0.01, 0.001)
    groups = {
        "relatives": "each of SmolLM2's three sizes and its Instruct; distilgpt2 and gpt2",
        "strangers": "gpt2 and the three SmolLM2 bases, each against each",
        "trained apart": "two-block Llamas, trained apart for 300 steps on the same batches",
    }
    yield ["pairs", "related", "gain", *(f"share with p ≤ {level}" for level in levels)]
    for group, title in groups.items():
        shares = (share(fmean(p <= level for p in results[group, "p_value"])) for level in levels)
        yield [title, count(results[group, "related"]), span(results[group, "gain"], _HUNDREDTHS), *shares]
    related, pairs = (mean(results["many pairs", name], whole) for name in ("related", "pairs"))
    shares = (mean(results["many pairs", f"p <= {level}"], share) for level in levels)
    yield ["every pair of 150 smaller ones", f"{related} of {pairs}", "", *shares]


def compared_shares():
    results = load("compare", BASE)

    def cell(true, kind, name, form):
        groups = (f"{true} with {other}, {kind}" for other in ("the base", "a sibling"))
        return span([value for group in groups for value in results[group, name]], form)

    yield ["the Instruct's true share", "`share`", "in Q4_0", "with neurons shuffled", "`explained`, in Q4_0"]
    for true in ("10%", "40%", "80%"):
        shares = (cell(true, kind, "share", "{:.3f}".format) for kind in ("bfloat16", "Q4_0", "shuffled"))
        yield [true, *shares, cell(true, "Q4_0", "explained", _HUNDREDTHS)]


def disputes_costs():
    dossier, compared = load("disputes", LARGE), load("compare", BASE)
    yield ["on the 1.7B", "seconds", "MB read", "peak GB"]
    yield ["`register`", mean(dossier["in Q4_0", "register, s"]), "", ""]
    yield ["`dossier`, with a base", mean(dossier["in Q4_0", "dossier, s"]), "", ""]
    costs = (mean(compared["the 1.7B, by ranges", name]) for name in ("seconds", "MB read", "peak GB"))
    yield ["`compare`, with a base, and all three on a stand-in Hub", *costs]
