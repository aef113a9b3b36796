"""`apply_editmark`: key, questions, edit, self-check; or else the weights as they were."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from ..config import PaperOptions, WatermarkConfig, message_bytes, paper_options
from ..display.progress import Progress, silent
from ..display.text import damage_in_words
from ..editor import paper, recipes, solver
from ..editor.anchors import Anchors
from ..editor.exchanges import Exchanges, exchanges_for
from ..editor.statistics import Statistics
from ..errors import EditMarkError, EditMarkWarning
from ..evidence.verdict import Verdict
from ..evidence.verifying import verify, verify_model
from ..models import divergence, prompts, weights
from ..models.batches import Runner, text_example
from ..models.borrowing import borrowed
from ..models.checks import require_editable
from ..models.site import find_site, oriented
from ..scheme import significance, store
from ..scheme.key import WatermarkKey
from ..suspects.model import ModelSuspect
from . import lessons, recognition

_NOTICEABLE_KL, _NOTICEABLE_FIRST_KL = 0.05, 0.25


@dataclass(frozen=True)
class WatermarkResult:
    """What `apply_editmark` did.

    Attributes:
        key_path: The key's file in the key store. Back it up: without it, the mark can't be found.
        layer: The edited module's name.
        verdict: The self-check, by real generation.
        kl: The damage in nats per token, where the model will be used: along a chat model's replies to held-out
            requests, or on held-out text that a base model wrote.
        timings: Seconds by phase, and in "total".
        first_token_kl: The damage in nats at those replies' first token. None for a base model.
    """

    key: WatermarkKey
    key_path: Path
    layer: str = field(repr=False)
    verdict: Verdict
    kl: float
    rounds: int
    timings: dict[str, float] = field(repr=False)
    first_token_kl: float | None = None


@dataclass(repr=False)
class Marking:
    """Writing one key's answers into a borrowed model. Keeping the key and rolling back are the caller's job."""

    runner: Runner
    tokenizer: Any
    config: WatermarkConfig
    key: WatermarkKey
    progress: Progress
    timings: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.timings[phase] = self.timings.get(phase, 0) + time.perf_counter() - start

    def check(self, ways: list[str]) -> Verdict:
        """Generate in each way. Returns the first verdict that falls short, or else the first."""
        model = self.runner.site.model
        self.progress("Checking", 0, 1)
        with self.timed("check"):
            verdicts = [verify(ModelSuspect(model, self.tokenizer, only=way), self.key) for way in ways]
        self.progress("Checking", 1, 1)
        return min(verdicts, key=lambda verdict: verdict.esr)

    def edit(self, statistics: Statistics, anchors: Anchors, original: Tensor) -> tuple[Verdict, int]:
        site, questions = self.runner.site, self.key.questions()
        recipe = recipes.HARDENED if self.config.strength == "hardened" else recipes.STANDARD
        recipe = recipe.for_chat() if prompts.has_chat(self.tokenizer) else recipe
        recipe = replace(recipe, steps=self.config.steps or recipe.steps)
        with self.timed("edit"):
            decoys = lessons.near_misses(site.model, self.tokenizer, self.key, questions)
            views = [
                [[lessons.example(self.tokenizer, question, *setting) for question in questions]]
                for setting in lessons.settings(self.tokenizer)
            ]
            lessons.require_room(site.model, [example for view in views for example in view[0]])
            spared = lessons.spared(self.runner, decoys, recipe.decoy_weight, recipe.opening_weight)
            anchors = lessons.guarded(site.model, self.tokenizer, self.key, questions, anchors)
        ways = list(ModelSuspect(site.model, self.tokenizer).ways)
        essential = [lessons.as_asked(self.tokenizer, dict.fromkeys(ways, questions))]
        course = solver.Course(views, essential, spared, prompts.alphabet(self.tokenizer), anchors)
        search = solver.rounds(self.runner, statistics, course, recipe, self.progress)
        for rounds in range(1, solver.ROBUST_ROUNDS + solver.BARE_ROUNDS + 1):
            with self.timed("edit"):
                weights.write(site.model, site.parameter, original)
                site.add(original, next(search)[0].dense())
            verdict = self.check(ways)
            if verdict.esr == 1:
                return verdict, rounds
        return verdict, rounds

    def edit_as_published(
        self, statistics: Statistics, examples: list[prompts.Example], options: PaperOptions
    ) -> tuple[Verdict, int]:
        with self.timed("edit"):
            steps = self.config.steps or paper.STEPS
            rounds = paper.edit(self.runner, statistics, examples, options, steps, self.progress)
        return self.check(["chat" if prompts.has_chat(self.tokenizer) else "raw"]), rounds

    def damage(self, statistics: Statistics, exchanges: Exchanges, original: Tensor) -> tuple[float, float | None]:
        """The KL per token, and for a chat model that at a reply's first token."""
        site = self.runner.site
        self.progress("Measuring the damage", 0, 1)
        with self.timed("kl"):
            delta = weights.read(site.model, site.parameter).to(site.device).float() - original.to(site.device)
            examples = exchanges.held_out or [text_example(row) for row in statistics.held_out.tolist()]
            trails = divergence.trails_of_update(self.runner, examples, oriented(site.module, delta))
        self.progress("Measuring the damage", 1, 1)
        return divergence.per_token(trails), divergence.at_first_token(trails) if exchanges.held_out else None


def _choose_key(config: WatermarkConfig, given: store.KeyLike | None) -> WatermarkKey:
    key = WatermarkKey.generate(config) if given is None else store.resolve(given)
    unmasked = key.scheme == "paper"
    if key.message != message_bytes(config.message) or bool(paper_options(config)) != unmasked:
        raise EditMarkError("The key was made for another message or scheme. Pass the key alone, or its own config.")
    questions = key.questions()
    if unmasked and significance.paper_p(questions, [q.answer for q in questions]) > significance.DEFAULT_ALPHA / 2:
        raise EditMarkError(
            "Unmasked, this message gives answers that an innocent model might give too. "
            "Choose another message, or the default scheme."
        )
    return key


def _notice_earlier_marks(job: Marking, examples: list[prompts.Example]) -> None:
    model = job.runner.site.model
    if lessons.predicts(job.runner, examples[:1]) and verify_model(model, job.tokenizer, job.key).esr == 1:
        raise EditMarkError(
            f"The model already carries the mark of key {job.key.fingerprint}. Save it as it is, or use another key."
        )
    for mark in recognition.known_marks(model)[:1]:
        warnings.warn(
            f"The model already carries the mark of key {mark.fingerprint}. A second mark may weaken the first: "
            "verify both afterwards.",
            EditMarkWarning,
            stacklevel=3,
        )


def apply_editmark(
    model: Any,
    tokenizer: Any,
    config: WatermarkConfig | None = None,
    *,
    key: store.KeyLike | None = None,
    progress: Progress = silent,
) -> WatermarkResult:
    """Watermark `model` **in place**, by changing one weight matrix.

    The key is in the key store before any weight changes. If the model then fails to give every answer, or anything
    is raised, the weights are restored bit for bit.

    Args:
        key: An existing key to embed, rather than a new one. `config` may then be left out.
        progress: Called with a phase's name, the work done and the work in all.
    """
    started = time.perf_counter()
    if config is None and key is not None:
        key = store.resolve(key)
        config = WatermarkConfig.paper(key.message) if key.scheme == "paper" else WatermarkConfig(key.message)
    if not isinstance(config, WatermarkConfig):
        raise EditMarkError("Pass the settings as a WatermarkConfig, such as WatermarkConfig(message='acme').")
    key = _choose_key(config, key)
    require_editable(model, tokenizer)
    site = find_site(model, config.layer)
    examples = lessons.examples(tokenizer, key.questions(), prompts.Context(chat=prompts.has_chat(tokenizer)))
    lessons.require_room(model, examples)
    digest = weights.model_digest(model, without=site.parameter)

    # Restoring is outermost, so that it also covers a failure while the model's modes are handed back.
    with weights.restoring(model, site.parameter, always=False) as original, borrowed(model):
        job = Marking(Runner.for_weights(site, digest), tokenizer, config, key, progress)
        own = lessons.own_tokens(job.runner, tokenizer, config.corpus, config.corpus_tokens)
        _notice_earlier_marks(job, examples)
        key_path = store.keep(key)
        with job.timed("statistics"):
            statistics = lessons.statistics(job.runner, tokenizer, digest, own, config.corpus_tokens, progress)
            exchanges = exchanges_for(site, tokenizer, digest, progress)
        if published := paper_options(config):
            verdict, rounds = job.edit_as_published(statistics, examples, published)
        else:
            verdict, rounds = job.edit(statistics, exchanges.anchors, original)
        if verdict.esr < 1:
            raise EditMarkError(
                f"The mark didn't take: {verdict.esr:.0%} of the answers were exact after {rounds} rounds. "
                "The weights are restored. Try an earlier `layer`, more `steps` or a shorter message."
            )
        kl, first_token_kl = job.damage(statistics, exchanges, original)
        if rounds > solver.ROBUST_ROUNDS and not published:
            warnings.warn(
                "The model took the mark only without robustness training. "
                "Run the audit, and try another `layer` or more `steps`.",
                EditMarkWarning,
                stacklevel=2,
            )
        if kl > _NOTICEABLE_KL or (first_token_kl or 0) > _NOTICEABLE_FIRST_KL:
            warnings.warn(
                f"{damage_in_words(kl, first_token_kl)} Users may notice that. "
                "Audit it on your own prompts before you publish, or try another `layer`.",
                EditMarkWarning,
                stacklevel=2,
            )
        recognition.note(site, key, original, kl, first_token_kl)
        timings = job.timings | {"total": time.perf_counter() - started}
        return WatermarkResult(key, key_path, site.name, verdict, kl, rounds, timings, first_token_kl)
