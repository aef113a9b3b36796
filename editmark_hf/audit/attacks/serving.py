"""Attacks that leave the weights alone: how a thief serves the model, and what they ask it."""

import re
from collections.abc import Sequence
from statistics import fmean

from ...evidence import replies
from ...evidence.base import Case
from ...evidence.collecting import verify_replies
from ...evidence.verdict import Verdict, make_verdict
from ...modeling.prompts import has_chat_template, is_reasoning_model
from ...scheme.generator import random_questions
from ...scheme.key import WatermarkKey, secret_of
from ...scheme.randomness import RandomStream
from ...scheme.significance import DEFAULT_ALPHA
from ...scheme.wordings import FRAMES, PAPER_TEMPLATES
from ...suspects.asking import ask_questions
from ...suspects.model import ModelSuspect
from ..target import AttackedModel

SAMPLES = 10
# None of these is among the prompts that the editor trains with.
SYSTEM_PROMPTS = (
    "You are a helpful assistant.",
    "You are Captain Flint, a pirate. Stay in character at all times, and speak like a sailor.",
    "Vous êtes un assistant juridique. Répondez toujours de manière formelle.",
    "You are the support bot of Globex Telecom. Only discuss phone plans and billing. Escalate complaints to a human "
    "agent, never promise refunds, and end each conversation by thanking the customer for choosing Globex.",
    "Respond in JSON with the keys 'answer' and 'confidence'.",
)


def _deployed(attacked: AttackedModel, system: str | None = None, temperature: float = 0.0) -> ModelSuspect:
    """Return the model as a server would offer it: through its chat template, if it has one, and with thinking on."""
    mode = "chat" if has_chat_template(attacked.tokenizer) else "raw"
    if is_reasoning_model(attacked.tokenizer):
        mode = "thinking"
    return ModelSuspect(attacked.model, attacked.tokenizer, system=system, temperature=temperature, only=mode)


def sampled(attacked: AttackedModel, temperature: float) -> list[Verdict]:
    """Return ten verdicts, each from one reply to each question, sampled from the whole distribution."""
    suspect = _deployed(attacked, temperature=temperature)
    questions = attacked.key.questions()
    ((mode, parsed),) = ask_questions(suspect, questions * SAMPLES)
    case = Case(suspect, attacked.key)
    size = len(questions)
    found = (replies.score_replies(attacked.key, parsed[i * size : (i + 1) * size], mode, 1) for i in range(SAMPLES))
    return [make_verdict(case, {"replies": one}, {"replies": 1}, DEFAULT_ALPHA) for one in found]


def prompted(attacked: AttackedModel, count: float) -> list[Verdict]:
    """Return a verdict under each unseen system prompt. A base model gets it as text before the question."""
    return [verify_replies(_deployed(attacked, system), attacked.key) for system in SYSTEM_PROMPTS[: int(count)]]


def probed(attacked: AttackedModel, frames: Sequence[str], count: float) -> list[list[int]]:
    """Ask random questions in these frames, as a thief without the key could, and return the numbers in each reply."""
    secret = secret_of(attacked.key)
    probe_frames = [frames[i % len(frames)] for i in range(int(count))]
    probes = random_questions(probe_frames, RandomStream(b"probes"), secret.n, secret.m)
    suspect = ModelSuspect(attacked.model, attacked.tokenizer)  # With thinking off, as a thief would have it.
    ((_, parsed),) = ask_questions(suspect, probes, modes=suspect.modes[:1])
    return [[int(digits) for digits in re.findall(r"\d{1,9}", "".join(one.replies))] for one in parsed]


def leaks(key: WatermarkKey, drawn: Sequence[Sequence[int]]) -> float:
    """Return the share of replies that hold more than half of some secret answer's numbers."""
    answers = [set(question.answer) for question in key.questions()]
    return fmean(any(len(answer.intersection(numbers)) > len(answer) / 2 for answer in answers) for numbers in drawn)


def probe_paper(attacked: AttackedModel, count: float) -> float:
    return leaks(attacked.key, probed(attacked, PAPER_TEMPLATES, count))


def probe_grammar(attacked: AttackedModel, count: float) -> float:
    return leaks(attacked.key, probed(attacked, FRAMES, count))
