"""The stages of one marking that run the model: editing until every answer is exact, and measuring damage."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from ..config import PaperOptions, WatermarkConfig, paper_options
from ..editor import formatting, hyperparameters, paper, solver
from ..editor.covariance import Covariance
from ..editor.hyperparameters import Hyperparameters
from ..editor.retain_set import ChatData, RetainSet
from ..editor.solver import EditProblem
from ..editor.statistics import Statistics
from ..engine import divergence
from ..engine.batches import Example, text_example
from ..engine.divergence import ReferenceLogprobs, TokenKLs
from ..engine.packing import attention_window
from ..engine.runner import Runner
from ..errors import EditMarkError
from ..evidence.collecting import verify_replies
from ..evidence.verdict import Verdict
from ..io.progress import Progress
from ..modeling import lora, prompts
from ..modeling.edit_target import EditTarget, default_targets, find_edit_target, tied_projections
from ..modeling.projections import find_blocks, named_projections, projection_shape
from ..scheme.key import WatermarkKey
from ..seal.embed import sealed_parameters
from ..suspects.model import CONTEXTS, ModelSuspect, exact_modes
from . import edit_examples
from .edit_examples import add_preserved
from .edited_weights import EditedLora, EditedWeights
from .self_check import TeacherForcedCheck, check_by_teacher_forcing

_MOST_KL_PER_QUESTION = 0.035 / 4  # SmolLM2 has about 0.025 for four.


def target_for(model: Any, config: WatermarkConfig) -> EditTarget:
    """Return the projection that a marking edits.

    The paper's method edits one position, which attention must carry to the whole answer. So it stays halfway up.
    """
    if config.layer is None and paper_options(config):
        return default_targets(model)[-1]
    target = find_edit_target(model, config.layer)
    if target.name in tied_projections(model):
        raise EditMarkError(
            f"{target.name} shares its weight with another layer, so an edit would change both. Leave out `layer`."
        )
    return target


def changed_modules(model: Any, target: EditTarget, seal: bool) -> list[str]:
    """Return the names of the modules whose LoRA layers a marking changes."""
    sealed = [projection.module for projection in sealed_parameters(model)] if seal else []
    return list(dict.fromkeys([target.name, *sealed]))


def lora_modules(model: Any, target: EditTarget, seal: bool) -> list[str]:
    """Return the names of the modules in which a LoRA needs a layer in order to be marked.

    The edited one gets a layer in every block, since the adapter's config would otherwise name the block.
    """
    prefix, blocks = find_blocks(model)
    inner = target.name.removeprefix(f"{prefix}.{target.index}.")
    alike = [
        f"{prefix}.{index}.{inner}" for index, block in enumerate(blocks) if inner in dict(named_projections(block))
    ]
    return list(dict.fromkeys([*alike, *changed_modules(model, target, seal)]))


def changed_parameters(model: Any, target: EditTarget, seal: bool) -> list[str]:
    """Return the names of the parameters that a marking changes. Any LoRA must have its layers already."""
    if lora.has_adapter(model):
        return [name for module in changed_modules(model, target, seal) for name in lora.factor_names(model, module)]
    sealed = [projection.parameter for projection in sealed_parameters(model)] if seal else []
    return list(dict.fromkeys([target.parameter, *sealed]))


def held_out_texts(statistics: Statistics) -> list[Example]:
    return [text_example(row) for row in statistics.held_out.tolist()]


def _mean_kls(token_kls: Sequence[TokenKLs], on_replies: bool) -> tuple[float, float | None]:
    return divergence.mean_kl(token_kls), divergence.first_token_mean_kl(token_kls) if on_replies else None


@dataclass(repr=False)
class MarkingJob:
    """Writes one key's mark into a frozen model. Storing the key and rolling back are the caller's job."""

    runner: Runner
    tokenizer: Any
    config: WatermarkConfig
    key: WatermarkKey
    progress: Progress
    timings: dict[str, float] = field(default_factory=dict)
    may_fall_back: bool = True  # Whether the last rounds may train without augmentation.
    fell_back: bool = False  # Whether the edit that is in place needed those.
    faded: float = 1.0  # The share of the answers that the model lacks. The edit's KL is in proportion to it.
    reference: ReferenceLogprobs | None = None  # What the damage is measured from, if more changes than the edit.

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.timings[phase] = self.timings.get(phase, 0) + time.perf_counter() - start

    @contextmanager
    def phase(self, name: str, timing: str) -> Iterator[None]:
        """Report a phase that has no finer progress, and time it."""
        self.progress(name, 0, 1)
        with self.timed(timing):
            yield
        self.progress(name, 1, 1)

    def _teacher_force(self, suspects: Iterable[ModelSuspect]) -> list[tuple[ModelSuspect, TeacherForcedCheck]]:
        """Check every answer by teacher forcing, in each suspect's mode."""
        checks = []
        with self.phase("Checking", "check"):
            for suspect in suspects:
                context = CONTEXTS[suspect.modes[0]]
                answers = edit_examples.question_examples(self.tokenizer, self.key.questions(), context)
                stops = prompts.stop_tokens(self.tokenizer, context)
                # Past a sliding window, a KV cache may drop what a plain pass keeps.
                is_short = max(len(answer.ids) for answer in answers) <= attention_window(self.runner.target.model)
                if self.runner.decoding_matches and is_short:
                    checks.append((suspect, check_by_teacher_forcing(self.runner.target, answers, stops)))
                else:  # Only generating shows what it answers.
                    checks.append((suspect, TeacherForcedCheck({}, surely_wrong=False)))
        return checks

    def _check(self, checks: Iterable[tuple[ModelSuspect, TeacherForcedCheck]]) -> Verdict:
        """Verify each mode, generating only what teacher forcing left in doubt. Return the worst verdict."""
        with self.phase("Checking", "check"):
            suspects = (replace(suspect, known=check.replies) for suspect, check in checks)
            verdicts = [verify_replies(suspect, self.key, likeliest_only=True) for suspect in suspects]
        return min(verdicts, key=lambda verdict: verdict.esr)

    def check(self) -> Verdict:
        """Verify the model as it now is, in every mode in which a mark must be exact. Return the worst verdict."""
        suspects = list(exact_modes(self.runner.target.model, self.tokenizer).values())
        return self._check(self._teacher_force(suspects[:1] if paper_options(self.config) else suspects))

    def remember_predictions(self, statistics: Statistics, chat_data: ChatData) -> None:
        """Record the model's predictions, to measure the damage from once several matrices have changed."""
        with self.phase("Measuring the damage", "kl"):
            self.reference = ReferenceLogprobs(self.runner, chat_data.held_out or held_out_texts(statistics))

    @property
    def kl_limit(self) -> float:
        """The KL per token above which an edit is worth making again in another way."""
        return _MOST_KL_PER_QUESTION * len(self.key.questions())

    def _is_small_chat_model(self) -> bool:
        """Say whether it is a small chat model that gets the standard edit."""
        is_chat = prompts.has_chat_template(self.tokenizer)
        return is_chat and not self.runner.target.is_large and self.config.strength == "standard"

    def _starts_gently(self, retain: RetainSet, edited: EditedWeights) -> bool:
        """Say whether it is a small chat model that the usual edit damages too much: in a LoRA, or if it sees."""
        return self._is_small_chat_model() and bool(edited.rank or retain.image_covariance)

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
        if weight := hparams.number_list_weight:
            add_preserved(
                preserved, self.runner, edit_examples.ordinary_number_lists(model, tokenizer), weight, weight / 2
            )
        return EditProblem(
            views=views,
            required=[edit_examples.verification_examples(tokenizer, dict.fromkeys(modes, questions))],
            preserved=preserved,
            answer_tokens=formatting.answer_token_ids(tokenizer),
            retain=edit_examples.with_hard_negatives(model, tokenizer, self.key, questions, retain),
            after_thoughts=[edit_examples.after_thoughts(tokenizer, questions)],
        )

    def edit(
        self,
        statistics: Statistics,
        retain: RetainSet,
        edited: EditedWeights,
        gently: bool = False,
    ) -> tuple[Verdict, int]:
        """Edit in rounds until every answer is exact, and return the last verdict and the number of rounds.

        A gentle edit never falls back to training without augmentation.
        """
        hparams = self._hyperparameters()
        if gently and not self.fell_back:
            hparams = hparams.gentle()
        elif gently or self._starts_gently(retain, edited):
            hparams = hparams.gentle_with_more_retries()
        elif edited.rank and not prompts.has_chat_template(self.tokenizer):
            hparams = hparams.for_base_model_lora(self.runner.target.is_large)
        hparams = replace(hparams, rank=edited.rank, rate=hparams.rate * self.faded**0.5)
        suspects = exact_modes(self.runner.target.model, self.tokenizer)
        with self.phase("Preparing", "edit"):
            problem = self._problem(hparams, retain, suspects)
        updates = solver.solve_in_rounds(self.runner, statistics, problem, hparams, self.progress)
        fallback_rounds = solver.FALLBACK_ROUNDS if self.may_fall_back and not gently else 0
        for rounds in range(1, hparams.robust_rounds + fallback_rounds + 1):
            with self.timed("edit"):
                edited.write(None)
                edited.write(next(updates)[0])
            checks = self._teacher_force(suspects.values())
            if rounds < hparams.robust_rounds and any(check.surely_wrong for _, check in checks):
                continue  # A wrong reply is slow to generate, and the next round corrects it.
            verdict = self._check(checks)
            if verdict.esr == 1:
                break
        self.fell_back = rounds > hparams.robust_rounds
        return verdict, rounds

    def edit_gently(
        self, statistics: Statistics, chat_data: ChatData, edited: EditedWeights, kl: float
    ) -> tuple[Verdict, int] | None:
        """Edit a small chat model again, gently, if its edit changes its replies too much.

        Returns None, with the first edit in place, unless the second one gives every answer for less damage.
        """
        limit = self.kl_limit
        if kl <= limit or not self._is_small_chat_model() or self._starts_gently(chat_data.retain, edited):
            return None
        first_kl = self._kl_of_edit(chat_data, edited) if self.reference else kl
        if first_kl <= limit:
            return None
        first, first_fell_back = edited.update, self.fell_back
        edited.write(None)
        verdict, rounds = self.edit(statistics, chat_data.retain, edited, gently=True)
        if verdict.esr == 1 and self._kl_of_edit(chat_data, edited) < first_kl:
            return verdict, rounds
        edited.write(first)
        self.fell_back = first_fell_back
        return None

    def _kl_of_edit(self, chat_data: ChatData, edited: EditedWeights) -> float:
        """Return the edit's KL per token of a reply, without any seal's."""
        with self.timed("kl"):
            token_kls = divergence.kl_of_update(self.runner, chat_data.held_out, edited.delta())
        return divergence.mean_kl(token_kls)

    def edit_as_published(
        self, statistics: Statistics, examples: list[Example], options: PaperOptions
    ) -> tuple[Verdict, int]:
        """Edit by the paper's method, and return the verdict and the number of rounds."""
        with self.timed("edit"):
            steps = self.config.steps or paper.STEPS
            rounds = paper.edit(self.runner, statistics, examples, options, steps, self.progress)
        return self.check(), rounds

    def damage(
        self, statistics: Statistics, chat_data: ChatData, edited: EditedWeights | None
    ) -> tuple[float, float | None]:
        """Return the KL per token, and for a chat model also that at a reply's first token."""
        if self.reference:
            return self.damage_from_reference(on_replies=bool(chat_data.held_out))
        assert edited
        with self.phase("Measuring the damage", "kl"):
            examples = chat_data.held_out or held_out_texts(statistics)
            return _mean_kls(divergence.kl_of_update(self.runner, examples, edited.delta()), bool(chat_data.held_out))

    def damage_from_reference(self, on_replies: bool) -> tuple[float, float | None]:
        """Return the same from the recorded predictions, which are on a chat model's replies or else on text."""
        assert self.reference
        with self.phase("Measuring the damage", "kl"):
            return _mean_kls(self.reference.token_kls(), on_replies)

    def kl_of_dropping(self, statistics: Statistics, chat_data: ChatData, edited: EditedLora) -> float:
        """Return the KL per token that it cost to free a LoRA's ranks for the edit."""
        if not edited.dropped.any():
            return 0.0
        with self.timed("kl"):
            examples = (chat_data.held_out or held_out_texts(statistics))[::3]
            return divergence.mean_kl(divergence.kl_of_update(self.runner, examples, -edited.dropped))

    def thoughts_skipped(self, chat_data: ChatData, edited: EditedWeights) -> float:
        """Return the share of ordinary requests that a reasoning model now answers without a thought."""
        if not chat_data.with_thinking:
            return 0.0
        with self.timed("kl"):
            return divergence.share_skipping_thought(self.runner, chat_data.with_thinking, edited.delta())
