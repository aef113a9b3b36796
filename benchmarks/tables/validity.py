"""Tables of how often innocent models reach each p-value, and of where all the results come from."""

from benchmarks.result_files import LEVELS, RESULTS, ResultFile
from benchmarks.tables.cells import BASE, load, mean, share, whole


def _row(title, results, group, prefix=""):
    shares = (mean(results[group, f"{prefix}p <= {level}"], share) for level in LEVELS)
    return [title, whole(sum(results[group, "keys"])), *shares]


def false_accusations():
    yield ["the innocent suspect", "keys", "p ≤ 0.1", "p ≤ 0.01", "p ≤ 0.001", "p ≤ 0.0001", "p ≤ 10⁻⁶"]
    repliers = {
        "uniform": "replies with random numbers",
        "ascending": "the same, sorted",
        "first five": "always the first five of the range",
        "echoing": "echoes the question",
        "repeating": "repeats one number",
        "four drafts": "gives four lists in each reply",
        "misses withheld": "random numbers, and the examiner withholds every miss",
    }
    for group, title in repliers.items():
        yield _row(title, load("false_accusations", "simulated"), group)
    for kind in ("replies", "likelihoods", "weights", "all"):
        title = f"someone else's sealed model, by {'all three' if kind == 'all' else kind}"
        yield _row(title, load("calibration", "tiny"), "keys", f"{kind}: ")
    yield _row("the sealed SmolLM2-135M, in a scan", load("seal", BASE), "other keys")
    prose = load("prose", BASE)
    yield _row("SmolLM2-135M-Instruct's prose, at one interim test", prose, "the innocent sibling, one look")
    yield _row(
        "an unsealed model's student, the same", load("students", BASE), "of the unsealed model, under other keys"
    )


def _files():
    return {path.name: ResultFile(path) for path in sorted(RESULTS.glob("*.jsonl"))}


def _machine(run):
    machine, versions = run["machine"], run["versions"]
    bfloat16 = "with" if machine["native bfloat16"] else "without"
    hardware = (
        ", ".join(machine["gpus"]) or f"{machine['cores']} cores of an {machine['cpu']}, {bfloat16} native bfloat16"
    )
    return hardware, f"torch {versions['torch']}, transformers {versions['transformers']}"


def machines():
    yield ["machine", "software", "benchmarks", "hours"]
    files = _files()
    for machine in dict.fromkeys(_machine(run) for file in files.values() for run in file.runs):
        own = {name: file for name, file in files.items() if machine in map(_machine, file.runs)}
        names = sorted({run["benchmark"] for file in own.values() for run in file.runs})
        listed = "all" if len(own) == len(files) else ", ".join(f"`{name}`" for name in names)
        yield [*machine, listed, whole(sum(file.seconds for file in own.values()) / 3600)]
