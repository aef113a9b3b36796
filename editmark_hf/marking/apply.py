"""`apply_editmark`: choose a key, calibrate, seal, edit and check; or else restore the weights."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ..config import WatermarkConfig, message_bytes, paper_options
from ..editor import solver
from ..editor.retain_set import ChatData, chat_data_for
from ..editor.statistics import Statistics
from ..engine import memory
from ..engine.batches import Example
from ..engine.frozen import frozen_eval
from ..engine.oom import translate_oom
from ..engine.runner import Runner
from ..errors import EditMarkError, warn
from ..evidence.collecting import verify_replies
from ..evidence.verdict import Verdict
from ..io import cache
from ..io.display import describe_damage
from ..io.progress import Progress, bars, progress_reporter
from ..modeling import prompts, weights
from ..modeling.backup import backup_weights
from ..modeling.preparation import require_editable, text_model_and_tokenizer
from ..scheme import significance, store
from ..scheme.key import WatermarkKey
from ..suspects.model import ModelSuspect
from . import edit_examples, history
from .editing import MarkingJob, changed_parameters, target_for

# Beyond these, the owner is warned.
_NOTICEABLE_KL = 0.05
_NOTICEABLE_FIRST_KL = 0.25
_NOTICEABLE_SKIPPING = 0.05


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


def _config_and_key(
    config: WatermarkConfig | None, given: store.KeyLike | None
) -> tuple[WatermarkConfig, WatermarkKey]:
    """Make a key for the config or a config for the key, and check that they agree."""
    key = None if given is None else store.resolve_key(given)
    if config is None and key is not None:
        config = WatermarkConfig.paper(key.message) if key.scheme == "paper" else WatermarkConfig(key.message)
    if not isinstance(config, WatermarkConfig):
        raise EditMarkError("Pass the settings as a WatermarkConfig, such as WatermarkConfig(message='acme').")
    key = key or WatermarkKey.generate(config)
    unmasked = key.scheme == "paper"
    if key.message != message_bytes(config.message) or bool(paper_options(config)) != unmasked:
        raise EditMarkError("The key was made for another message or scheme. Pass the key alone, or its own config.")
    questions = key.questions()
    if unmasked and significance.paper_p(questions, [[q.answer] for q in questions]) > significance.DEFAULT_ALPHA / 2:
        raise EditMarkError(
            "Unmasked, this message gives answers that an innocent model might give too. "
            "Choose another message, or the default scheme."
        )
    return config, key


def _check_earlier_marks(job: MarkingJob, examples: list[Example]) -> None:
    """Refuse a model that already has this key's mark, and warn if it has another key's."""
    model = job.runner.target.model
    may_be_marked = edit_examples.already_predicts(job.runner, examples[:1])
    if may_be_marked and verify_replies(ModelSuspect(model, job.tokenizer), job.key).esr == 1:
        raise EditMarkError(
            f"The model already carries the mark of key {job.key.fingerprint}. Save it as it is, or use another key."
        )
    for mark in history.known_marks(model)[:1]:
        warn(
            f"The model already carries the mark of key {mark.fingerprint}. A second mark may weaken the first: "
            "verify both afterwards."
        )


def _calibrate(job: MarkingJob, digest: str, corpus: list[int]) -> tuple[Statistics, ChatData]:
    """Measure the edited layer's statistics and build the retain set, or load them from the cache."""
    thorough = job.config.strength == "hardened" or bool(paper_options(job.config))
    with job.timed("statistics"):
        statistics = edit_examples.layer_statistics(
            job.runner, job.tokenizer, digest, corpus, job.config.corpus_tokens, job.progress, thorough
        )
        return statistics, chat_data_for(job.runner, job.tokenizer, digest, job.progress)


class _Outcome(NamedTuple):
    verdict: Verdict
    rounds: int
    kl: float
    first_token_kl: float | None


def _edit(
    job: MarkingJob, statistics: Statistics, chat_data: ChatData, examples: list[Example], unedited: Tensor
) -> _Outcome:
    """Write the answers, and raise unless all are exact. Measure the damage, and warn if users may notice it."""
    if published := paper_options(job.config):
        verdict, rounds = job.edit_as_published(statistics, examples, published)
    else:
        verdict, rounds = job.edit(statistics, chat_data.retain, unedited)
    if verdict.esr < 1:
        raise EditMarkError(
            f"The mark didn't take: {verdict.esr:.0%} of the answers were exact after {rounds} rounds. "
            "The weights are restored. Try an earlier `layer`, more `steps` or a shorter message."
        )
    kl, first_token_kl = job.damage(statistics, chat_data, unedited)
    if not published and rounds > solver.ROBUST_ROUNDS:
        warn(
            "The model took the mark only without robustness training. "
            "Run the audit, and try another `layer` or more `steps`."
        )
    elif not published and (gentler := job.edit_gently(statistics, chat_data, unedited, kl)):
        verdict, rounds = gentler
        kl, first_token_kl = job.damage(statistics, chat_data, unedited)

    remedy = "Audit it on your own prompts before you publish, or try another `layer`."
    if kl > _NOTICEABLE_KL or (first_token_kl or 0) > _NOTICEABLE_FIRST_KL:
        warn(f"{describe_damage(kl, first_token_kl)} Users may notice that. {remedy}")
    if (skipped := job.thoughts_skipped(chat_data, unedited)) > _NOTICEABLE_SKIPPING:
        warn(f"The model now answers {skipped:.0%} of ordinary requests without thinking first. {remedy}")
    return _Outcome(verdict, rounds, kl, first_token_kl)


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
        tokenizer: Or the processor of a multimodal model.
        key: An existing key to embed, rather than a new one. `config` may then be left out.
        progress: Called with a phase's name, the work done and the work in all. By default there are bars in a
            terminal or a notebook, and with None there are none.
    """
    started = time.perf_counter()

    # Refuse whatever can be known to fail, before any long work.
    config, key = _config_and_key(config, key)
    model, tokenizer = text_model_and_tokenizer(model, tokenizer)
    require_editable(model, tokenizer)
    target = target_for(model, config)
    context = prompts.Context(chat=prompts.has_chat_template(tokenizer))
    examples = edit_examples.question_examples(tokenizer, key.questions(), context)
    edit_examples.require_context_length(model, examples)
    needed = memory.warn_if_short(target, len(examples))
    digest = weights.checksum(model, without=target.parameter)

    with (
        translate_oom(needed.in_words),
        progress_reporter(progress) as progress,
        cache.writing_in_background(),
        backup_weights(model, on_disk=config.seal) as backup,  # It also covers a failure in leaving `frozen_eval`.
        frozen_eval(model),
    ):
        job = MarkingJob(Runner.for_weights(target, digest), tokenizer, config, key, progress)
        corpus = edit_examples.read_corpus_tokens(job.runner, tokenizer, config.corpus, config.corpus_tokens)
        _check_earlier_marks(job, examples)

        # Store the key before any weight changes.
        key_path = store.store_key(key)
        if config.seal:
            backup.save_ahead(changed_parameters(model, config))

        # Calibrate, seal, and then edit the sealed model.
        statistics, chat_data = _calibrate(job, digest, corpus)
        seal = job.seal(statistics, chat_data, digest, backup) if config.seal else None
        unedited = backup.snapshot(target.parameter)
        verdict, rounds, kl, first_token_kl = _edit(job, statistics, chat_data, examples, unedited)

        history.record_mark(target, key, backup.original(target.parameter), seal, kl, first_token_kl)
        timings = job.timings | {"total": time.perf_counter() - started}
        return WatermarkResult(key, key_path, target.saved_name, verdict, kl, rounds, timings, first_token_kl)
