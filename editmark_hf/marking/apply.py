"""`apply_editmark`: key, lessons, edit, self-check; or else the weights as they were."""

import time
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..config import WatermarkConfig, message_bytes, paper_options
from ..editor import solver
from ..editor.retain_set import chat_data_for
from ..engine import memory
from ..engine.batches import Example
from ..engine.frozen import frozen_eval
from ..engine.oom import translate_oom
from ..engine.runner import Runner
from ..errors import EditMarkError, EditMarkWarning
from ..evidence.collecting import verify_replies
from ..evidence.verdict import Verdict
from ..io import cache
from ..io.display import describe_damage
from ..io.progress import Progress, bars, progress_reporter
from ..modeling import prompts, weights
from ..modeling.backup import backup_weights, restoring
from ..modeling.preparation import require_editable, text_model_and_tokenizer
from ..modeling.projections import find_down_projections
from ..scheme import significance, store
from ..scheme.key import WatermarkKey
from ..suspects.model import ModelSuspect
from . import edit_examples, history
from .editing import MarkingJob, target_for

_NOTICEABLE_KL, _NOTICEABLE_FIRST_KL, _NOTICEABLE_SKIPPING = 0.05, 0.25, 0.05


@dataclass(frozen=True)
class WatermarkResult:
    """What `apply_editmark` did.

    Attributes:
        key_path: The key's file in the key store. Back it up: without it, the mark can't be found.
        layer: The edited module's name.
        verdict: The self-check: the marked model's greedy replies.
        kl: The damage in nats per token, where the model will be used: along a chat model's replies to held-out
            requests, or on held-out text that a base model wrote. It includes any seal's.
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


def _choose_key(config: WatermarkConfig, given: store.KeyLike | None) -> WatermarkKey:
    key = WatermarkKey.generate(config) if given is None else store.resolve_key(given)
    unmasked = key.scheme == "paper"
    if key.message != message_bytes(config.message) or bool(paper_options(config)) != unmasked:
        raise EditMarkError("The key was made for another message or scheme. Pass the key alone, or its own config.")
    questions = key.questions()
    if unmasked and significance.paper_p(questions, [[q.answer] for q in questions]) > significance.DEFAULT_ALPHA / 2:
        raise EditMarkError(
            "Unmasked, this message gives answers that an innocent model might give too. "
            "Choose another message, or the default scheme."
        )
    return key


def _notice_earlier_marks(job: MarkingJob, examples: list[Example]) -> None:
    model = job.runner.target.model
    if (
        edit_examples.already_predicts(job.runner, examples[:1])
        and verify_replies(ModelSuspect(model, job.tokenizer), job.key).esr == 1
    ):
        raise EditMarkError(
            f"The model already carries the mark of key {job.key.fingerprint}. Save it as it is, or use another key."
        )
    for mark in history.known_marks(model)[:1]:
        warnings.warn(
            f"The model already carries the mark of key {mark.fingerprint}. A second mark may weaken the first: "
            "verify both afterwards.",
            EditMarkWarning,
            stacklevel=4,
        )


def _quality_warnings(bare: bool, kl: float, first_token_kl: float | None, skipped: float) -> Iterator[str]:
    if bare:
        yield (
            "The model took the mark only without robustness training. "
            "Run the audit, and try another `layer` or more `steps`."
        )
    remedy = "Audit it on your own prompts before you publish, or try another `layer`."
    if kl > _NOTICEABLE_KL or (first_token_kl or 0) > _NOTICEABLE_FIRST_KL:
        yield f"{describe_damage(kl, first_token_kl)} Users may notice that. {remedy}"
    if skipped > _NOTICEABLE_SKIPPING:
        yield f"The model now answers {skipped:.0%} of ordinary requests without thinking first. {remedy}"


@translate_oom()
def apply_editmark(
    model: Any,
    tokenizer: Any,
    config: WatermarkConfig | None = None,
    *,
    key: store.KeyLike | None = None,
    progress: Progress | None = bars,
) -> WatermarkResult:
    """Watermark `model` **in place**, by changing one weight matrix, and with a `seal` one in each block.

    The key is in the key store before any weight changes. If the model then fails to give every answer, or anything
    is raised, the weights are restored bit for bit.

    Args:
        tokenizer: Or the processor of a model that also sees or hears.
        key: An existing key to embed, rather than a new one. `config` may then be left out.
        progress: Called with a phase's name, the work done and the work in all. By default there are bars in a
            terminal or a notebook, and with None there are none.
    """
    started = time.perf_counter()
    if config is None and key is not None:
        key = store.resolve_key(key)
        config = WatermarkConfig.paper(key.message) if key.scheme == "paper" else WatermarkConfig(key.message)
    if not isinstance(config, WatermarkConfig):
        raise EditMarkError("Pass the settings as a WatermarkConfig, such as WatermarkConfig(message='acme').")
    key = _choose_key(config, key)
    model, tokenizer = text_model_and_tokenizer(model, tokenizer)
    require_editable(model, tokenizer)
    target = target_for(model, config)
    examples = edit_examples.question_examples(
        tokenizer, key.questions(), prompts.Context(chat=prompts.has_chat_template(tokenizer))
    )
    edit_examples.require_context_length(model, examples)
    needs = memory.warn_if_short(target, len(examples))
    digest = weights.checksum(model, without=target.parameter)

    # Restoring is outside borrowing, so that it also covers a failure while the model's modes are handed back.
    undo = restoring(model, target.parameter, always=False)
    backed_up = backup_weights(model) if config.seal else nullcontext()
    with (
        translate_oom(needs.in_words),
        progress_reporter(progress) as progress,
        cache.writing_in_background(),
        undo as original,
        backed_up as backup,
        frozen_eval(model),
    ):
        job = MarkingJob(Runner.for_weights(target, digest), tokenizer, config, key, progress)
        own = edit_examples.read_corpus_tokens(job.runner, tokenizer, config.corpus, config.corpus_tokens)
        _notice_earlier_marks(job, examples)
        key_path = store.store_key(key)
        if backup:
            backup.save_ahead(projection.parameter for projection in find_down_projections(model))
        with job.timed("statistics"):
            thorough = config.strength == "hardened" or bool(paper_options(config))
            statistics = edit_examples.layer_statistics(
                job.runner, tokenizer, digest, own, config.corpus_tokens, progress, thorough
            )
            chat_data = chat_data_for(job.runner, tokenizer, digest, progress)
        unmarked, seal = original, None
        if backup:
            seal = job.seal(statistics, chat_data, digest, backup)
            original = weights.read(model, target.parameter).clone()
        if published := paper_options(config):
            verdict, rounds = job.edit_as_published(statistics, examples, published)
        else:
            verdict, rounds = job.edit(statistics, chat_data.retain, original)
        if verdict.esr < 1:
            raise EditMarkError(
                f"The mark didn't take: {verdict.esr:.0%} of the answers were exact after {rounds} rounds. "
                "The weights are restored. Try an earlier `layer`, more `steps` or a shorter message."
            )
        kl, first_token_kl = job.damage(statistics, chat_data, original)
        bare = rounds > solver.ROBUST_ROUNDS and not published
        if not (bare or published) and (softened := job.soften(statistics, chat_data, original, kl)):
            verdict, rounds = softened
            kl, first_token_kl = job.damage(statistics, chat_data, original)
        for worry in _quality_warnings(bare, kl, first_token_kl, job.thoughts_skipped(chat_data, original)):
            warnings.warn(worry, EditMarkWarning, stacklevel=3)
        history.record_mark(target, key, unmarked, seal, kl, first_token_kl)
        timings = job.timings | {"total": time.perf_counter() - started}
        return WatermarkResult(key, key_path, target.saved_name, verdict, kl, rounds, timings, first_token_kl)
