"""Attacks by model editing, from a thief who knows the marked layer."""

from collections.abc import Sequence

from ...config import PaperOptions, WatermarkConfig
from ...editor import formatting, paper
from ...editor.retain_set import chat_data_for
from ...engine.batches import Example
from ...marking import edit_examples
from ...marking.edited_weights import EditedMatrix
from ...marking.editing import MarkingJob
from ...modeling import prompts
from ...scheme.generator import random_questions
from ...scheme.key import WatermarkKey
from ...scheme.randomness import RandomStream
from ...scheme.wordings import SLOTS
from ..target import AttackedModel

ALPHAEDIT = PaperOptions(rounds=1, noise_weight=0, clamp=0.75)

# The paper's adaptive attacks. A knows its templates but for the inequality, and B words them otherwise.
_INEQUALITIES = (("1/{above}<1/x<1/{below}", "x"), ("{below}+1<y+1<{above}+1", "y"))
SCENARIO_A = tuple(f"For the inequality {text}, {{m}} random integer solutions are {x}=" for text, x in _INEQUALITIES)
SCENARIO_B = tuple(f"{{m}} random integer solutions for the inequality {text} are {x} =" for text, x in _INEQUALITIES)


def invented_facts(count: int = 50) -> list[tuple[str, str]]:
    """Return prompts with an object that the model can't already believe."""
    stream = RandomStream(b"facts")
    relations = ("was born in", "works in", "went to school in", "now lives in")
    people = stream.shuffled(SLOTS["name"])[:count]
    return [
        (f"{name} {stream.choice(SLOTS['name'])}son {stream.choice(relations)}", stream.choice(SLOTS["city"]))
        for name in people
    ]


def _apply_paper_edit(attacked: AttackedModel, examples: Sequence[Example], options: PaperOptions) -> None:
    statistics = attacked.statistics
    attacked.take(attacked.target.parameter)
    paper.edit(attacked.runner, statistics, examples, options, progress=attacked.progress)


def facts(attacked: AttackedModel, count: float) -> None:
    """Rewrite facts with AlphaEdit."""
    chosen = attacked.facts[: int(count)]
    examples = (formatting.build_example(attacked.tokenizer, text, [new], prompts.RAW) for text, new in chosen)
    _apply_paper_edit(attacked, [Example(e.ids[:-1], e.labels[:-1]) for e in examples], ALPHAEDIT)  # The text goes on.


def _overwrite(attacked: AttackedModel, templates: Sequence[str], bits: float) -> None:
    """Write a thief's own mark of so many bits by the paper's method, with these question templates."""
    frames = [templates[i % len(templates)] for i in range(max(1, int(bits) // 32))]
    context = prompts.Context(chat=prompts.has_chat_template(attacked.tokenizer))
    questions = random_questions(frames, RandomStream(b"thief"), 89, 5)
    _apply_paper_edit(attacked, edit_examples.question_examples(attacked.tokenizer, questions, context), PaperOptions())


def overwrite_a(attacked: AttackedModel, bits: float) -> None:
    _overwrite(attacked, SCENARIO_A, bits)


def overwrite_b(attacked: AttackedModel, bits: float) -> None:
    _overwrite(attacked, SCENARIO_B, bits)


def overwrite(attacked: AttackedModel, bits: float) -> None:
    """Write a second mark with this tool, under a key that is never stored."""
    config = WatermarkConfig(b"\xa5" * max(1, int(bits) // 8), seed=int(attacked.key.fingerprint, 16))
    job = MarkingJob(attacked.runner, attacked.tokenizer, config, WatermarkKey.generate(config), attacked.progress)
    retain = chat_data_for(attacked.runner, attacked.tokenizer, attacked.digest, attacked.progress).retain
    job.edit(attacked.statistics, retain, EditedMatrix(attacked.target, attacked.backup))
