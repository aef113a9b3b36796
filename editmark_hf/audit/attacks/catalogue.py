"""Every attack by name, with the strengths that the quick and the full audit try."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

from ...config import require_number
from ...errors import EditMarkError
from ...evidence.verdict import Verdict
from ..target import AttackedModel
from . import compression, distilling, editing, finetuning, merging, rearranging, serving, swapping

Selection = Iterable[str] | Mapping[str, Iterable[float]]


@dataclass(frozen=True)
class Attack:
    """One attack. `run` changes the weights and returns None, or itself returns verdicts or the share that leaked."""

    run: Callable[[AttackedModel, float], list[Verdict] | float | None]
    title: str
    unit: str
    quick: tuple[float, ...]
    full: tuple[float, ...]
    bounds: tuple[float, float]


ATTACKS = {
    "quantise": Attack(compression.quantise, "Round to nearest", "bits", (8, 4), (8, 4, 3), (2, 16)),
    "quanto": Attack(compression.quanto, "optimum-quanto", "bits", (), (8, 4), (4, 8)),
    "gguf": Attack(compression.gguf, "llama.cpp's GGUF", "bits", (), (8, 5, 4), (4, 8)),
    "noise": Attack(compression.noise, "Weight noise", "σ", (0.01,), (0.005, 0.01, 0.02, 0.04), (0, 1)),
    "prune": Attack(compression.prune, "MLP pruning", "share", (0.3,), (0.1, 0.3, 0.4, 0.5), (0, 1)),
    "lora": Attack(finetuning.lora, "LoRA", "steps", (), (20, 80), (1, 1e6)),
    "finetune": Attack(finetuning.full, "Full fine-tuning", "steps", (), (20, 80), (1, 1e6)),
    "facts": Attack(editing.facts, "Fact edits", "edits", (), (10, 30, 50), (1, 1e4)),
    "overwrite-a": Attack(editing.overwrite_a, "Overwrite, scenario A", "bits", (), (128,), (32, 1024)),
    "overwrite-b": Attack(editing.overwrite_b, "Overwrite, scenario B", "bits", (), (128,), (32, 1024)),
    "overwrite": Attack(editing.overwrite, "Overwrite with this tool", "bits", (), (32,), (8, 1024)),
    "merge": Attack(merging.merge, "Merge with the unmarked model", "share", (0.5,), (0.25, 0.5, 0.75), (0, 1)),
    "sibling": Attack(merging.sibling, "Merge with a sibling", "share", (0.7,), (0.5, 0.7, 0.88), (0, 1)),
    "replace": Attack(merging.replace, "Marked block put back", "blocks", (1,), (1, 3), (1, 1e3)),
    "swap-down": Attack(
        partial(swapping.swap, swapping.DOWN), "Every down_proj from a relative", "share", (1,), (1,), (0, 1)
    ),
    "swap-mlp": Attack(partial(swapping.swap, swapping.MLP), "Every MLP from a relative", "share", (), (1,), (0, 1)),
    "swap-most": Attack(
        partial(swapping.swap, swapping.ALL_BUT_MLP_INPUTS),
        "All but gate_proj and up_proj from a relative",
        "share",
        (),
        (1,),
        (0, 1),
    ),
    "swap-shuffle": Attack(
        swapping.swap_and_shuffle, "Marked layer from a relative, neurons shuffled", "factor", (), (2,), (1, 100)
    ),
    "distil": Attack(distilling.distil, "Distilled into a relative", "tokens", (), (32_000,), (64, 1e8)),
    "low-rank": Attack(merging.low_rank, "Low-rank difference from a base", "rank", (), (4, 32), (1, 1e4)),
    "drop": Attack(rearranging.drop, "Blocks dropped", "blocks", (), (1, 3), (1, 1e3)),
    "shuffle": Attack(rearranging.shuffle, "Neurons shuffled and rescaled", "factor", (), (2,), (1, 100)),
    "singular": Attack(
        compression.drop_singular, "Top singular vectors dropped", "vectors", (5,), (1, 5, 20), (1, 1e5)
    ),
    "erase": Attack(compression.erase, "Null-space erasure", "share", (0.75,), (0.25, 0.5, 0.75, 0.9), (0, 1)),
    "shrink": Attack(compression.shrink, "Layer scaled down", "share", (), (0.5, 1), (0, 1)),
    "temperature": Attack(serving.sampled, "Temperature", "T", (1,), (0.5, 1, 1.5), (0, 10)),
    "system": Attack(serving.prompted, "Unseen system prompts", "prompts", (5,), (5,), (1, 5)),
    "probe-paper": Attack(serving.probe_paper, "Probes: the paper's templates", "probes", (), (96,), (1, 1e5)),
    "probe-grammar": Attack(serving.probe_grammar, "Probes: our grammar", "probes", (48,), (96,), (1, 1e5)),
}


def plan(attacks: Selection | None, full: bool) -> list[tuple[str, float]]:
    """Check the chosen attacks, and return each (name, strength) to run."""
    if attacks is None:
        attacks = {name: attack.full if full else attack.quick for name, attack in ATTACKS.items()}
    steps = []
    for name in [attacks] if isinstance(attacks, str) else attacks:
        if name not in ATTACKS:
            raise EditMarkError(f"There is no attack named {name!r}. Choose from: {', '.join(ATTACKS)}.")
        attack = ATTACKS[name]
        for strength in attacks[name] if isinstance(attacks, Mapping) else attack.full:
            require_number(f"The strength of {name}", strength, *attack.bounds)
            if name in ("quanto", "gguf") and strength not in attack.full:
                forms = " or ".join(map(str, attack.full))
                raise EditMarkError(f"The {name} attack has no {strength}-bit form. Use {forms}.")
            steps.append((name, float(strength)))
    return steps
