"""Tables of time and memory."""

from benchmarks.tables.cells import LARGE, load, mean, span, tenths, whole

_CHAT = "SmolLM2-135M-Instruct"


def speed():
    yield ["", "first run, s", "with the cache full, s", "rounds", "peak GB, with the weights"]
    runs = {
        "gpt2": ("gpt2", "sealed"),
        "SmolLM2-135M-Instruct": (_CHAT, "sealed"),
        "SmolLM2-360M-Instruct": ("SmolLM2-360M-Instruct", "sealed"),
        "SmolLM2-1.7B-Instruct": (LARGE, "sealed"),
        "the 135M, with the seal alone": (_CHAT, "seal"),
        "the 1.7B, with the seal alone": (LARGE, "seal"),
    }
    for title, (model, method) in runs.items():
        results, groups = load("speed", model), (f"{method}, first run", f"{method}, cached")
        rounds = [value for group in groups for value in results[group, "rounds"] if value]
        times = (" and ".join(map(whole, results[group, "seconds"])) for group in groups)
        yield [title, *times, ", ".join(map(whole, rounds)), mean(results[groups[0], "peak GB"], tenths)]


def verifying_speed():
    results = load("speed", _CHAT)
    yield ["`verify_model` on the 135M", "seconds"]
    yield ["marked, where it stops early", span(results["verify, marked", "seconds"])]
    yield ["unmarked, where it tries all three kinds of evidence", span(results["verify, unmarked", "seconds"])]


def tokens_and_passes():
    results = load("counts", _CHAT)
    yield ["phase", "passes", "tokens"]
    for phase in results.rows:
        cells = [phase[0].lower() + phase[1:], *(span(results[phase, name], whole) for name in ("passes", "tokens"))]
        yield [f"**{cell}**" for cell in cells] if phase == "In all" else cells


def memory():
    def peak(results):
        return max(
            size for group in results.rows if "layers" in group for size in results[group, "GB over the weights"]
        )

    marking = load("memory", "Llama-3-8B-wide")
    yield ["", "GB beside the weights"]
    yield ["marking and sealing, at the peak", tenths(peak(marking))]
    yield ["the estimate for that", mean(marking["the estimate for marking", "GB over the weights"], tenths)]
    yield ["scoring prose, at the peak", tenths(peak(load("memory-prose", "Llama-3-8B-wide")))]


def memory_estimates():
    results = load("estimates", "shapes")
    yield [
        "shape",
        "on the device, beside the weights",
        "the factorisation, on any device",
        "the statistics, on the CPU",
    ]
    for shape in results.rows:
        yield [shape, *(mean(results[shape, name], tenths) for name in ("working", "metric", "statistics"))]
