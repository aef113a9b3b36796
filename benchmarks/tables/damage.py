"""Tables of what a mark does to a model, and of the answers that ordinary use leaves."""

from statistics import fmean

from benchmarks.tables.cells import (
    LARGE,
    MEDIUM,
    SMALL,
    count,
    figure,
    fine_percent,
    load,
    mean,
    p_value,
    percent,
    span,
    spread,
    whole,
)

_MARKS = {
    "**135M**": (SMALL, "sealed"),
    "**360M**": (MEDIUM, "sealed"),
    "**1.7B**": (LARGE, "sealed"),
    "135M, without the seal": (SMALL, "standard"),
    "135M, hardened, without the seal": (SMALL, "hardened"),
    "135M, a buyer's copy": (SMALL, "sealed-buyer"),
}


def headline():
    yield ["SmolLM2-Instruct", "135M", "360M", "1.7B"]
    replies = [load("replies", model) for model in (SMALL, MEDIUM, LARGE)]
    yield ["KL per token of a reply, marked and sealed", *(mean(one["sealed", "reply"]) for one in replies)]
    yield ["the same for plain int4, to compare", *(mean(one["unmarked, int4", "reply"]) for one in replies)]
    exact = (
        [value for name in ("NF4", "Q4_0", "W4A16") for value in one[f"sealed, {name}", "exact"]] for one in replies
    )
    yield ["secret answers still exact after 4-bit quantisers", *(mean(values, percent) for values in exact)]
    speeds = (load("speed", model) for model in ("SmolLM2-135M-Instruct", "SmolLM2-360M-Instruct", LARGE))
    yield ["seconds to mark and seal, on 2 CPU cores", *(mean(one["sealed, first run", "seconds"]) for one in speeds)]


def chat_replies():
    yield [
        "",
        "seeds",
        "KL at the first token",
        "KL over the reply",
        "`result.kl`",
        "same first token",
        "KL on WikiText-2",
    ]
    yield ["*our limit*", "", "0.08", "0.025", "", "", ""]
    rounded = {
        f"{size}, unmarked, in int{bits}": (model, f"unmarked, int{bits}")
        for size, model in (("135M", SMALL), ("1.7B", LARGE))
        for bits in (8, 4)
    }
    for title, (model, group) in (_MARKS | rounded).items():
        results = load("replies", model)
        yield [
            title,
            results.trials(group) if title in _MARKS else "",
            spread(results[group, "first token"]),
            spread(results[group, "reply"]),
            mean(results[group, "reported"]),
            mean(results[group, "start alike"], percent),
            mean(results[group, "WikiText-2"]),
        ]


def accuracy():
    yield ["benchmark", "items", "unmarked", "marked and sealed", "change, in points", "the paper's change"]
    results = load("fidelity", LARGE)
    tasks = {
        "blimp": ("BLiMP", "+0.1"),
        "mmlu": ("MMLU", "+0.3"),
        "truthfulqa": ("TruthfulQA, MC1", "+0.3"),
        "sst2-dev": ("SST-2", "+0.3, on GLUE"),
    }
    for task, (title, papers) in tasks.items():
        before, after = (fmean(results[f"{task}, {state}", "accuracy"]) for state in ("original", "marked"))
        items = mean(results[f"{task}, original", "items"], whole)
        yield [title, items, fine_percent(before), fine_percent(after), f"{100 * (after - before):+.1f}", papers]


def ordinary_use():
    uses = {
        "NF4": "bitsandbytes' NF4",
        "Q4_0": "gguf's Q4_0",
        "W4A16": "compressed-tensors' W4A16",
        "Q4_K_M": "llama.cpp's server, in Q4_K_M",
        "int4": "int4 in groups of 64 †",
        "system": "five unseen system prompts",
        "lora": "80 steps of LoRA on chats",
        "merge": "a 50% merge with the unmarked model",
        "erase": "the weakest 75% of directions erased",
    }
    marks = {title: where for title, where in _MARKS.items() if where[1] != "standard"}
    yield ["exact answers after", *marks]
    for use, title in uses.items():
        cells = []
        for model, method in marks.values():
            results = load("replies", model)
            detected = results[f"{method}, {use}", "detected"]
            missed = "" if all(detected) else f", detected on {count(detected)}"
            cells.append(spread(results[f"{method}, {use}", "exact"], percent) + missed)
        yield [title, *cells]


def probes():
    yield ["", "probes", "anywhere in the reply", "the same for other keys", "among its first five numbers"]
    for title, model in {"135M": SMALL, "1.7B": LARGE}.items():
        results, group = load("replies", model), "sealed, probes"
        shares = (mean(results[group, name], fine_percent) for name in ("leaked", "by chance", "in the first five"))
        yield [title, sum(results[group, "probes"]), *shares]


def message_length():
    yield ["bits", "questions", "seeds", "exact", "message read", "seconds", "KL", "the paper's exact", "its seconds"]
    results = load("effectiveness", SMALL)
    for bits, papers in {32: "9 to 14", 64: "15 to 31", 128: "27 to 62", 1024: ""}.items():
        group = f"standard, {bits} bits"
        yield [
            f"{bits:,}",
            mean(results[group, "questions"], whole),
            results.trials(group),
            spread(results[group, "exact"], percent),
            count(results[group, "message"]),
            span(results[group, "seconds"]),
            spread(results[group, "KL"]),
            "100%" if papers else "",
            papers,
        ]


def adapters():
    models = [load("adapters", model) for model in (SMALL, LARGE)]
    yield ["", "SmolLM2-135M-Instruct", "SmolLM2-1.7B-Instruct"]
    yield ["seeds", *(one.trials("adapter") for one in models)]
    yield ["rank after marking", *(span(one["adapter", "rank"], whole) for one in models)]
    rows = {
        "exact answers, loaded by PEFT": ("exact", percent),
        "exact answers once merged": ("exact, merged", percent),
        "the same, merged and in Q4_0": ("exact, Q4_0", percent),
        "KL at the first token": ("first token", figure),
        "KL over the reply": ("reply", figure),
        "the seal's z in a scan of the adapter": ("seal z", figure),
        "its z once merged": ("seal z, merged", figure),
    }
    for title, (name, form) in rows.items():
        yield [title, *(spread(one["adapter, examined", name], form) for one in models)]
    for title, group in {"seconds, seed by seed": "adapter", "the same for the merged model": "whole"}.items():
        yield [title, *(", ".join(map(whole, one[group, "seconds"])) for one in models)]


def images():
    yield ["requests", "KL at the first token", "KL over the reply", "both, if images aren't protected"]
    results = load("images", "SmolVLM-256M-Instruct-float32")
    titles = {
        "photographs": "about photographs",
        "screenshots": "about screenshots",
        "in tiles": "about the two in tiles",
        "text": "the 200 of text alone",
        "reported": "those behind `result.image_kl`",
    }
    for name, title in titles.items():
        columns = [f"{name}, first token", f"{name}, reply"]
        without = " and ".join(filter(None, (mean(results["no images retained", column]) for column in columns)))
        yield [title, *(spread(results["marked", column]) for column in columns), without]


def thinking():
    exact = {"on": "thinking on", "off": "off", "foreign": "after unseen thoughts", "system": "unseen system prompts"}
    yield ["template", *exact.values(), "Q5_0", "worst p after a thought", "still thinks", "`result.kl`"]
    for shape in ("Qwen3", "R1", "gpt-oss"):
        results = load("thinking", f"SmolLM2-135M-Instruct-as-{shape.lower()}")
        yield [
            shape,
            *(mean(results["marked", name], percent) for name in (*exact, "Q5_0")),
            p_value(max(results["marked", "log10 p"])),
            f"{mean(results['marked', 'thinks'], percent)}, from {mean(results['unmarked', 'thinks'], percent)}",
            mean(results["marked", "KL"]),
        ]
