"""The stages of one marking that run the model: sealing, editing until every answer is exact, and measuring damage."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from ..config import PaperOptions, WatermarkConfig, paper_options
from ..editor import calibration, formatting, hyperparameters, paper, solver
from ..editor.covariance import Covariance
from ..editor.hyperparameters import Hyperparameters
from ..editor.retain_set import ChatData, RetainSet
from ..editor.solver import EditProblem
from ..editor.statistics import Statistics
from ..engine import divergence, memory
from ..engine.batches import Example, text_example
from ..engine.divergence import ReferenceLogprobs
from ..engine.runner import Runner
from ..errors import EditMarkError
from ..evidence.collecting import verify_replies
from ..evidence.verdict import Verdict
from ..io.progress import Progress
from ..modeling import prompts, weights
from ..modeling.backup import WeightBackup
from ..modeling.edit_target import EditTarget, default_targets, find_edit_target
from ..modeling.projections import as_inputs_first, find_down_projections, projection_shape
from ..scheme.key import WatermarkKey, secret_of
from ..seal.detect import has_seal
from ..seal.embed import CALIBRATION_TOKENS, Seal, embed_seal
from ..suspects.model import CONTEXTS, ModelSuspect, exact_modes
from . import edit_examples
from .edit_examples import add_preserved
from .self_check import TeacherForcedCheck, check_by_teacher_forcing

_MOST_KL_PER_QUESTION = 0.035 / 4  # Above this, a small chat model is edited again. SmolLM2 has about 0.025 for four.


def target_for(model: Any, config: WatermarkConfig) -> EditTarget:
    """Return the projection that a marking edits.

    The paper's method edits one position, which attention must carry to the whole answer. So it stays halfway up.
    """
    if config.layer is None and paper_options(config):
        return default_targets(model)[-1]
    return find_edit_target(model, config.layer)


def changed_parameters(model: Any, config: WatermarkConfig) -> list[str]:
    """Return the names of the parameters that a marking changes."""
    sealed = [projection.parameter for projection in find_down_projections(model)] if config.seal else []
    return list(dict.fromkeys([target_for(model, config).parameter, *sealed]))


def _held_out_texts(statistics: Statistics) -> list[Example]:
    return [text_example(row) for row in statistics.held_out.tolist()]


@dataclass(repr=False)
class MarkingJob:
    """Writes one key's mark into a frozen model. Storing the key and rolling back are the caller's job."""

    runner: Runner
    tokenizer: Any
    config: WatermarkConfig
    key: WatermarkKey
    progress: Progress
    timings: dict[str, float] = field(default_factory=dict)
    _unsealed: ReferenceLogprobs | None = None  # What the damage is measured from, if there is a seal.

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.timings[phase] = self.timings.get(phase, 0) + time.perf_counter() - start

    @contextmanager
    def _phase(self, name: str, timing: str) -> Iterator[None]:
        """Report a phase that has no finer progress, and time it."""
        self.progress(name, 0, 1)
        with self.timed(timing):
            yield
        self.progress(name, 1, 1)

    def _teacher_force(self, suspects: Iterable[ModelSuspect]) -> list[tuple[ModelSuspect, TeacherForcedCheck]]:
        """Check every answer by teacher forcing, in each suspect's mode."""
        checks = []
        with self._phase("Checking", "check"):
            for suspect in suspects:
                context = CONTEXTS[suspect.modes[0]]
                answers = edit_examples.question_examples(self.tokenizer, self.key.questions(), context)
                stops = prompts.stop_tokens(self.tokenizer, context)
                checks.append((suspect, check_by_teacher_forcing(self.runner.target, answers, stops)))
        return checks

    def _check(self, checks: Iterable[tuple[ModelSuspect, TeacherForcedCheck]]) -> Verdict:
        """Verify each mode, generating only what teacher forcing left in doubt. Return the worst verdict."""
        with self._phase("Checking", "check"):
            suspects = (replace(suspect, known=check.replies) for suspect, check in checks)
            verdicts = [verify_replies(suspect, self.key, likeliest_only=True) for suspect in suspects]
        return min(verdicts, key=lambda verdict: verdict.esr)

    def seal(self, statistics: Statistics, chat_data: ChatData, digest: str, backup: WeightBackup) -> Seal:
        """Embed the key's seal, and check that it can be read back."""
        model = self.runner.target.model
        pattern = secret_of(self.key).pattern
        with self._phase("Measuring the seal's KL", "seal"):
            on_text = ReferenceLogprobs(self.runner, _held_out_texts(statistics))
            self._unsealed = ReferenceLogprobs(self.runner, chat_data.held_out) if chat_data.held_out else on_text
            rows = calibration.split_rows(model, self.tokenizer, statistics.text[:CALIBRATION_TOKENS].tolist(), 128)
            seal = embed_seal(model, rows, pattern, digest, on_text, backup, self.progress)
            if not has_seal(model, pattern):
                raise EditMarkError(
                    "The seal can't be read back: the model's MLPs are too small, or of an unknown kind. "
                    "The weights are restored. Mark it without `seal`."
                )
            if backup.folder and memory.is_scarce(self.runner.target):
                self._unsealed.move_to(backup.folder / "predictions")
        return seal

    def _hyperparameters(self) -> Hyperparameters:
        target = self.runner.target
        hparams = hyperparameters.HARDENED if self.config.strength == "hardened" else hyperparameters.STANDARD
        if prompts.has_chat_template(self.tokenizer):
            hparams = hparams.for_chat(prompts.is_reasoning_model(self.tokenizer))
        if self.config.strength == "standard":
            hidden_size = projection_shape(target.module)[1]
            hparams = hparams.for_large_model() if target.is_large else hparams.for_small_model(hidden_size)
        return replace(hparams, steps=self.config.steps or hparams.steps)

    def _problem(self, hparams: Hyperparameters, retain: RetainSet, modes: Iterable[str]) -> EditProblem:
        """Build the examples to learn, and the negative examples that must stay unanswered."""
        model = self.runner.target.model
        tokenizer = self.tokenizer
        questions = self.key.questions()
        few = self.runner.target.is_large and bool(retain.kl_groups)  # The KL regulariser then gets more of them.
        negatives = edit_examples.hard_negatives(model, tokenizer, self.key, questions, few)
        settings = edit_examples.view_settings(tokenizer)
        views = [[edit_examples.view_examples(tokenizer, questions, view)] for view in settings]
        edit_examples.require_context_length(model, [example for view in views for example in view[0]])
        preserved = Covariance.at(self.runner.target)
        add_preserved(preserved, self.runner, negatives, hparams.negative_weight, hparams.first_token_weight)
        return EditProblem(
            views=views,
            required=[edit_examples.verification_examples(tokenizer, dict.fromkeys(modes, questions))],
            preserved=preserved,
            answer_tokens=formatting.answer_token_ids(tokenizer),
            retain=edit_examples.with_hard_negatives(model, tokenizer, self.key, questions, retain),
            after_thoughts=[edit_examples.after_thoughts(tokenizer, questions)],
        )

    def edit(
        self, statistics: Statistics, retain: RetainSet, original: Tensor, gently: bool = False
    ) -> tuple[Verdict, int]:
        """Edit in rounds until every answer is exact, and return the last verdict and the number of rounds.

        `original` is the matrix before the edit. A gentle edit never falls back to training without augmentation.
        """
        target = self.runner.target
        hparams = self._hyperparameters().gentle() if gently else self._hyperparameters()
        suspects = exact_modes(target.model, self.tokenizer)
        with self._phase("Preparing", "edit"):
            problem = self._problem(hparams, retain, suspects)
        updates = solver.solve_in_rounds(self.runner, statistics, problem, hparams, self.progress)
        for rounds in range(1, solver.ROBUST_ROUNDS + (0 if gently else solver.FALLBACK_ROUNDS) + 1):
            with self.timed("edit"):
                weights.write(target.model, target.parameter, original)
                target.add(original, next(updates)[0].dense())
            checks = self._teacher_force(suspects.values())
            if rounds < solver.ROBUST_ROUNDS and any(check.surely_wrong for _, check in checks):
                continue  # A wrong reply is slow to generate, and the next round corrects it.
            verdict = self._check(checks)
            if verdict.esr == 1:
                break
        return verdict, rounds

    def edit_gently(
        self, statistics: Statistics, chat_data: ChatData, original: Tensor, kl: float
    ) -> tuple[Verdict, int] | None:
        """Edit a small chat model again, gently, if its edit changes its replies too much.

        Returns None, with the first edit in place, unless the second one gives every answer for less damage.
        """
        target = self.runner.target
        limit = _MOST_KL_PER_QUESTION * len(self.key.questions())
        if kl <= limit or target.is_large or not chat_data.held_out or self.config.strength != "standard":
            return None
        first_kl = self._kl_of_edit(chat_data, original) if self._unsealed else kl
        if first_kl <= limit:
            return None
        first = weights.read(target.model, target.parameter).clone()
        weights.write(target.model, target.parameter, original)
        verdict, rounds = self.edit(statistics, chat_data.retain, original, gently=True)
        if verdict.esr == 1 and self._kl_of_edit(chat_data, original) < first_kl:
            return verdict, rounds
        weights.write(target.model, target.parameter, first)
        return None

    def _kl_of_edit(self, chat_data: ChatData, original: Tensor) -> float:
        """Return the edit's KL per token of a reply, without any seal's."""
        with self.timed("kl"):
            token_kls = divergence.kl_of_update(self.runner, chat_data.held_out, self._delta(original))
        return divergence.mean_kl(token_kls)

    def edit_as_published(
        self, statistics: Statistics, examples: list[Example], options: PaperOptions
    ) -> tuple[Verdict, int]:
        """Edit by the paper's method, and return the verdict and the number of rounds."""
        with self.timed("edit"):
            steps = self.config.steps or paper.STEPS
            rounds = paper.edit(self.runner, statistics, examples, options, steps, self.progress)
        first_mode = list(exact_modes(self.runner.target.model, self.tokenizer).values())[:1]
        return self._check(self._teacher_force(first_mode)), rounds

    def damage(self, statistics: Statistics, chat_data: ChatData, original: Tensor) -> tuple[float, float | None]:
        """Return the KL per token, and for a chat model also that at a reply's first token."""
        with self._phase("Measuring the damage", "kl"):
            examples = chat_data.held_out or _held_out_texts(statistics)
            if self._unsealed:
                token_kls = self._unsealed.token_kls()
            else:
                token_kls = divergence.kl_of_update(self.runner, examples, self._delta(original))
        return divergence.mean_kl(token_kls), divergence.first_token_mean_kl(token_kls) if chat_data.held_out else None

    def thoughts_skipped(self, chat_data: ChatData, original: Tensor) -> float:
        """Return the share of ordinary requests that a reasoning model now answers without a thought."""
        if not chat_data.with_thinking:
            return 0.0
        with self.timed("kl"):
            return divergence.share_skipping_thought(self.runner, chat_data.with_thinking, self._delta(original))

    def _delta(self, original: Tensor) -> Tensor:
        """Return the edit as it stands in the weights, as (inputs, outputs)."""
        target = self.runner.target
        edited = weights.read(target.model, target.parameter).to(target.device).float()
        return as_inputs_first(target.module, edited - original.to(target.device))
