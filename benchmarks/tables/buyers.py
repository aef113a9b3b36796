"""Tables of tracing buyers."""

from benchmarks.tables.cells import BASE, SMALL, count, load, mean, p_value, span, whole


def buyers_answers():
    results = load("buyers", SMALL)
    suspects = {
        "as issued": "a copy as issued",
        "int4": "after int4 in groups of 64 †",
        "LoRA": "after 80 steps of LoRA on WikiText-2",
        **{f"average of {size}": f"the average of {size} copies" for size in (2, 3, 4)},
        "the owner's copy": "*the owner's own model*",
        "unmarked": "*the unmarked model*",
    }
    yield ["suspect", "a guilty buyer named", "worst p-value", "innocent buyers named", "the owner's mark detected"]
    for group, title in suspects.items():
        guilty = "" if title.startswith("*") else count(results[group, "guilty named"])
        worst = p_value(max(results[group, "log10 p"]))
        yield [title, guilty, worst, sum(results[group, "innocents named"]), count(results[group, "owner detected"])]


def buyers_seals():
    results = load("collusion", BASE)
    pools = {
        "one leaker": "one",
        "LoRA": "one, after 300 steps of LoRA on WikiText-2",
        "12 by mean": "12, by their mean",
        "12 by median": "12, by their median",
        "12 by midpoint": "12, by the midpoint of their range",
        "12 by random": "12, with each weight from a random copy",
        "50 by mean": "50, by their mean",
    }
    yield ["copies", "named on each seed, with `marked`", "without", "innocent buyers named"]
    for group, title in pools.items():
        named = (", ".join(map(str, results[group, name])) for name in ("named", "named, without original"))
        yield [title, *named, sum(results[group, "innocents"] + results[group, "innocents, without original"])]


def buyers_costs():
    answers, seals = load("buyers", SMALL), load("collusion", BASE)
    yield ["", ""]
    yield ["a copy with questions: seconds", mean(answers["each further buyer", "seconds"])]
    yield ["its patch, MB", mean(answers["as issued", "MB"])]
    yield ["a copy with only a seal: its KL from the marked model", span(seals["cost", "KL"])]
    yield ["its patch, kB", mean(seals["cost", "kB"], whole)]
    yield ["seconds to issue 10,000 of those, once the first is made", mean(seals["10,000 copies", "seconds"])]
    yield ["seconds to trace among a million names, by weights", mean(seals["a million, by weights", "seconds"])]
    yield ["the same by all three kinds, when nobody is named", mean(seals["a million, by all", "seconds"])]
