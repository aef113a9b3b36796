"""Tables of the seal: in weights, in scans and in prose."""

from benchmarks.tables.cells import BASE, LARGE, count, load, mean, span, spread, tenths, tick, whole

_SWAPS = {
    "nothing": "nothing",
    "the sibling's marked layer, then shuffled": "the marked layer, and then shuffled the neurons",
    "every `down_proj` from the sibling": "every `down_proj`",
    "every MLP from the sibling": "every MLP",
    "attention, `down_proj` and the embeddings from the sibling": "attention, `down_proj` and the embeddings",
}


def the_seal():
    models = [load("seal", BASE), load("seal", LARGE)]
    yield ["", "135M", "1.7B"]
    yield [
        "the seal's own KL, with a limit of 0.004",
        *(spread(one["the seal alone", "KL on WikiText-2"]) for one in models),
    ]
    yield ["MB that a scan reads, with a limit of 32", *(span(one["nothing", "scan's MB"], tenths) for one in models)]
    for swap, title in _SWAPS.items():
        yield [f"z, if the thief took from the relative: {title}", *(span(one[swap, "scan's z"]) for one in models)]
    yield [
        "of those, provable by the scan",
        *(count([x for s in _SWAPS for x in one[s, "scan proves"]]) for one in models),
    ]


def packed_weights():
    results = load("scanning", BASE)
    yield ["format", "MB read", "the sealed copy's z", "provable", "its source's z", "the source is cleared"]
    for group in (group for group in results.rows if results[group, "source cleared"]):
        yield [
            group,
            mean(results[group, "MB a repo"]),
            mean(results[group, "z"]),
            tick(results[group, "provable"]),
            mean(results[group, "source's z"], tenths),
            tick(results[group, "source cleared"]),
        ]


def scanning_speed():
    results = load("scanning", BASE)
    yield ["format", "keys", "repos a minute", "peak memory, GB", "MB read from each", "provable", "unread"]
    for kind, title in {"safetensors": "safetensors, bfloat16", "Q4_0": "GGUF, Q4_0"}.items():
        for keys in (1, 10):
            group = f"{kind}, {keys} keys"
            costs = (mean(results[group, name]) for name in ("peak GB", "MB a repo"))
            counts = (span(results[group, name], whole) for name in ("provable", "unread"))
            yield [title, keys, spread(results[group, "repos a minute"]), *costs, *counts]


def scanning_calls():
    results, group = load("scanning", BASE), "2,000 repos"
    yield ["", "requests to the Hub"]
    calls, resolves = (mean(results[group, f"{name} a repo"]) for name in ("api", "resolvers"))
    yield ["the first run, by `--base-model`", f"{calls} API calls and {resolves} resolves for each repo"]
    for search, flag in {"tree": "--base-model", "author": "--author"}.items():
        yield [f"the next, by `{flag}`", f"{mean(results[group, f'{search} again: calls'], whole)} in all"]


def _prose_row(title, results, group):
    return [
        title,
        count(results[group, "detected"]),
        span(results[group, "tokens"], whole),
        span(results[group, "z"], tenths),
    ]


def prose():
    yield ["the suspect", "seeds detected", "tokens read", "z"]
    served = load("evidence-prose", BASE)
    for group in served.rows:
        yield _prose_row(f"*{group}*" if group.startswith("innocent") else f"after {group}", served, group)
    titles = {
        "temperature 0": "the real fine-tune, decoding greedily",
        "GGUF": "the real fine-tune in Q4_K_M, behind llama.cpp, a system prompt and a filter on our questions",
        "by probabilities": "the real fine-tune, with its weights in hand",
    }
    for group, title in titles.items():
        yield _prose_row(title, load("prose", BASE), group)


def students():
    yield [
        "the student learnt from",
        "seeds detected, by its probabilities",
        "tokens",
        "z",
        "by its text",
        "tokens",
        "z",
    ]
    teachers = {
        "the sealed model": (BASE, "student"),
        "the sealed model, for a tenth of its data": (BASE, "a tenth of its data"),
        "the sealed Instruct's replies": ("SmolLM2-135M-Instruct", "student"),
        "*the unsealed model*": (BASE, "of the unsealed model"),
    }
    for title, (model, name) in teachers.items():
        halves = (
            _prose_row("", load("students", model), f"{name}, by its {kind}") for kind in ("probabilities", "text")
        )
        yield [title, *(cell for half in halves for cell in half[1:])]
