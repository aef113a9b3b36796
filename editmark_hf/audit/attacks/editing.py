"""Attacks by model editing, from a thief who knows the marked layer."""

from collections.abc import Sequence

from ...config import PaperOptions, WatermarkConfig
from ...editor import formatting, paper
from ...editor.retain_set import exchanges_for
from ...marking import edit_examples
from ...marking.editing import Marking
from ...modeling import prompts
from ...models.examples import Example
from ...scheme.generator import lookalikes
from ...scheme.key import WatermarkKey
from ...scheme.randomness import Stream
from ...scheme.wordings import SLOTS
from ..target import Target

ALPHAEDIT = PaperOptions(rounds=1, noise_weight=0, clamp=0.75)

# The paper's adaptive attacks. A knows its templates but for the inequality, and B words them otherwise.
_INEQUALITIES = (("1/{above}<1/x<1/{below}", "x"), ("{below}+1<y+1<{above}+1", "y"))
SCENARIO_A = tuple(f"For the inequality {text}, {{m}} random integer solutions are {x}=" for text, x in _INEQUALITIES)
SCENARIO_B = tuple(f"{{m}} random integer solutions for the inequality {text} are {x} =" for text, x in _INEQUALITIES)


def invented_facts(count: int = 50) -> list[tuple[str, str]]:
    """Prompts with an object that the model can't already believe."""
    stream, relations = Stream(b"facts"), ("was born in", "works in", "went to school in", "now lives in")
    people = stream.shuffled(SLOTS["name"])[:count]
    return [
        (f"{name} {stream.choice(SLOTS['name'])}son {stream.choice(relations)}", stream.choice(SLOTS["city"]))
        for name in people
    ]


def _edit(target: Target, examples: Sequence[Example], options: PaperOptions) -> None:
    statistics = target.statistics
    target.take(target.site.parameter)
    paper.edit(target.runner, statistics, examples, options, progress=target.progress)


def facts(target: Target, count: float) -> None:
    """Rewrite facts with AlphaEdit."""
    taught = (
        formatting.example(target.tokenizer, text, [new], prompts.RAW) for text, new in target.facts[: int(count)]
    )
    _edit(target, [Example(e.ids[:-1], e.labels[:-1]) for e in taught], ALPHAEDIT)  # The text goes on.


def _overwrite(target: Target, templates: Sequence[str], bits: float) -> None:
    frames = [templates[i % len(templates)] for i in range(max(1, int(bits) // 32))]
    context = prompts.Context(chat=prompts.has_chat(target.tokenizer))
    _edit(
        target,
        edit_examples.examples(target.tokenizer, lookalikes(frames, Stream(b"thief"), 89, 5), context),
        PaperOptions(),
    )


def overwrite_a(target: Target, bits: float) -> None:
    _overwrite(target, SCENARIO_A, bits)


def overwrite_b(target: Target, bits: float) -> None:
    _overwrite(target, SCENARIO_B, bits)


def overwrite(target: Target, bits: float) -> None:
    """A second mark from this tool, under a key that is never stored."""
    config = WatermarkConfig(b"\xa5" * max(1, int(bits) // 8), seed=int(target.key.fingerprint, 16))
    job = Marking(target.runner, target.tokenizer, config, WatermarkKey.generate(config), target.progress)
    anchors = exchanges_for(target.runner, target.tokenizer, target.digest, target.progress).anchors
    job.edit(target.statistics, anchors, target.take(target.site.parameter).clone())
