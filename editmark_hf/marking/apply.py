"""`apply_editmark`: choose a key, calibrate, seal, edit and check; or else restore the weights."""

import time
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from ..config import WatermarkConfig, paper_options
from ..editor.image_retain_set import ImageDamage, ImageData, image_data_for
from ..editor.retain_set import ChatData, chat_data_for
from ..editor.statistics import Statistics
from ..engine import divergence, memory
from ..engine.batches import Example
from ..engine.frozen import frozen_eval
from ..engine.oom import translate_oom
from ..engine.runner import Runner
from ..errors import EditMarkError, warn
from ..evidence.verdict import Verdict
from ..evidence.weights import verify_own_seal
from ..io import cache
from ..io.display import describe_damage, describe_image_damage, pluralise
from ..io.progress import Progress, bars, progress_reporter
from ..modeling import lora, weights
from ..modeling.backup import WeightBackup, backup_weights
from ..modeling.images import modalities
from ..scheme import store
from ..scheme.key import WatermarkKey, patterns_of
from ..seal.detect import LATEST_VERSION, seal_versions
from ..suspects.model import ModelSuspect
from . import edit_examples, history
from .edited_weights import EditedLora, EditedMatrix, EditedWeights
from .editing import MarkingJob, changed_parameters
from .lora_ranks import LoraRanks
from .planning import MarkingPlan, plan_marking
from .sealing import SealText, weaken_to_keep_answers, write_seal

# Beyond these, the owner is warned.
_NOTICEABLE_KL = 0.05
_NOTICEABLE_FIRST_KL = 0.25
_NOTICEABLE_SKIPPING = 0.05

_MOST_DROPPED_KL = 0.003  # What freeing ranks may cost, before the LoRA's rank is raised instead.


@dataclass(frozen=True)
class WatermarkResult:
    """What `apply_editmark` did.

    Attributes:
        key_path: The key's file in the key store. Back it up: without it, the mark can't be found.
        layer: The edited module's name.
        verdict: The self-check: the marked model's greedy replies, or its weights if it has the seal alone.
        kl: The damage in nats per token, where the model will be used: along a chat model's replies to held-out
            requests, or on held-out text that a base model wrote. It includes any seal's.
        timings: Seconds by phase, and in "total".
        first_token_kl: The damage in nats at those replies' first token. None for a base model.
        release: The name under which the key store records these weights.
        sealed: Whether they carry the key's seal.
        written: Which of "answers" and "seal" this call wrote. A part that the model still had is left out.
        rank: The LoRA's rank, which a server must allow. None for a whole model.
        image_kl: For a model that sees, the damage along its replies to requests about held-out images.
        image_first_token_kl: The same at those replies' first token.
        unmeasured: Which of "images", "video" and "audio" the model reads, though the damage wasn't measured there.
    """

    key: WatermarkKey
    key_path: Path
    layer: str = field(repr=False)
    verdict: Verdict
    kl: float
    rounds: int
    timings: dict[str, float] = field(repr=False)
    first_token_kl: float | None = None
    release: str = ""
    sealed: bool = False
    written: tuple[str, ...] = ()
    rank: int | None = None
    image_kl: float | None = None
    image_first_token_kl: float | None = None
    unmeasured: tuple[str, ...] = ()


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
    rounds: int = 0
    kl: float = 0.0
    first_token_kl: float | None = None
    image_kl: float | None = None
    image_first_token_kl: float | None = None


class _RankTooLowError(Exception):
    """The mark doesn't fit well into a LoRA, and these higher ranks are left to try."""

    def __init__(self, ranks: LoraRanks) -> None:
        self.ranks = ranks


def _present_answers(job: MarkingJob, examples: list[Example]) -> Verdict | None:
    """Verify a model that may already give some of the key's answers. Return None if it clearly gives none."""
    return job.check() if edit_examples.predicts_any(job.runner, examples) else None


def _warn_of_other_marks(model: Any, key: WatermarkKey) -> None:
    for mark in [mark for mark in history.known_marks(model) if mark.fingerprint != key.fingerprint][:1]:
        warn(
            f"The model already carries the mark of key {mark.fingerprint}. A second mark may weaken the first: "
            "verify both afterwards."
        )


def _free_ranks(
    job: MarkingJob, statistics: Statistics, chat_data: ChatData, backup: WeightBackup, ranks: LoraRanks
) -> EditedLora:
    """Make room for the edit in the LoRA, unless that costs too much and its rank can be raised instead."""
    target = job.runner.target
    if not job.reference:
        job.remember_predictions(statistics, chat_data)
    edited = EditedLora(target, backup, ranks.edit, statistics, chat_data.retain.covariance)
    # If some answers are left, what is dropped is mostly the earlier mark, which the new one replaces.
    if job.faded == 1 and (higher := ranks.with_higher_total()):
        if job.kl_of_dropping(statistics, chat_data, edited) > _MOST_DROPPED_KL:
            raise _RankTooLowError(higher)
    job.faded = 1.0
    return edited


def _edit(
    job: MarkingJob,
    statistics: Statistics,
    chat_data: ChatData,
    examples: list[Example],
    edited: EditedWeights,
    larger: LoraRanks | None,
) -> _Outcome:
    """Write the answers, and raise unless all are exact. Measure the damage, and warn if users may notice it.

    `larger` is what a LoRA is given if the edit fails or does much damage.
    """
    job.may_fall_back = larger is None
    if published := paper_options(job.config):
        verdict, rounds = job.edit_as_published(statistics, examples, published)
    else:
        verdict, rounds = job.edit(statistics, chat_data.retain, edited)
    if verdict.esr < 1 and larger:
        raise _RankTooLowError(larger)
    if verdict.esr < 1:
        raise EditMarkError(
            f"The mark didn't take: {verdict.esr:.0%} of the answers were exact after {pluralise(rounds, 'round')}. "
            "The weights are restored. Try an earlier `layer`, more `steps` or a shorter message."
        )
    kl, first_token_kl = job.damage(statistics, chat_data, edited)
    if larger and kl > job.kl_limit:
        raise _RankTooLowError(larger)
    if not published and (gentler := job.edit_gently(statistics, chat_data, edited, kl)):
        verdict, rounds = gentler
        kl, first_token_kl = job.damage(statistics, chat_data, edited)

    if job.fell_back:
        warn(
            "The model took the mark only without robustness training. "
            "Run the audit, and try another `layer` or more `steps`."
        )
    remedy = "Audit it on your own prompts before you publish, or try another `layer`."
    if kl > _NOTICEABLE_KL or (first_token_kl or 0) > _NOTICEABLE_FIRST_KL:
        warn(f"{describe_damage(kl, first_token_kl)} Users may notice that. {remedy}")
    if (skipped := job.thoughts_skipped(chat_data, edited)) > _NOTICEABLE_SKIPPING:
        warn(f"The model now answers {skipped:.0%} of ordinary requests without thinking first. {remedy}")
    return _Outcome(verdict, rounds, kl, first_token_kl)


def _image_data(job: MarkingJob, processor: Any, digest: str) -> ImageData | None:
    """Return the retain set of a model that sees, and record its predictions on images before it changes."""
    with job.timed("statistics"):
        found = image_data_for(job.runner, job.tokenizer, processor, digest, job.progress)
    if found:
        with job.timed("kl"):
            found.damage.remember()
    return found


def _with_image_damage(job: MarkingJob, outcome: _Outcome, damage: ImageDamage) -> _Outcome:
    with job.timed("kl"):
        token_kls = damage.token_kls()
    kl, first_token_kl = divergence.mean_kl(token_kls), divergence.first_token_mean_kl(token_kls)
    if kl > _NOTICEABLE_KL or first_token_kl > _NOTICEABLE_FIRST_KL:
        warn(f"{describe_image_damage(kl, first_token_kl)} Users may notice that. Try it on your own images.")
    return outcome._replace(image_kl=kl, image_first_token_kl=first_token_kl)


def _needs_no_seal(plan: MarkingPlan) -> bool:
    """Say whether the model is a recorded release that has the seal. With `exist_ok`, its first version will do."""
    return history.recorded_seal_version(plan.target.model, plan.key) >= (1 if plan.exist_ok else LATEST_VERSION)


def _write_seal_alone(
    job: MarkingJob, plan: MarkingPlan, digest: str, backup: WeightBackup, corpus: list[int]
) -> tuple[_Outcome, tuple[str, ...]]:
    """Calibrate and seal, keeping any answers that the model has."""
    target = plan.target
    before = _present_answers(job, plan.examples)
    seal = None
    if history.recorded_seal_version(target.model, plan.key) < LATEST_VERSION:
        backup.save_ahead(changed_parameters(target.model, target, seal=True))
        text = SealText.sampled(job, corpus)
        seal = write_seal(job, text, digest, backup, plan.unsealed)
    if before:
        outcome = _Outcome(weaken_to_keep_answers(job, seal, backup, before.esr) if seal else before)
    else:
        outcome = _Outcome(verify_own_seal(ModelSuspect(target.model, job.tokenizer), plan.key))
        if seal and not plan.lora_modules:
            history.cache_unmarked(target, backup.original(target.parameter), seal)
    if not seal:
        return outcome, ()
    kl, first_token_kl = job.damage_from_reference(on_replies=bool(text.replies))
    return outcome._replace(kl=kl, first_token_kl=first_token_kl), ("seal",)


def _write(
    job: MarkingJob, plan: MarkingPlan, digest: str, backup: WeightBackup, corpus: list[int], ranks: LoraRanks | None
) -> tuple[_Outcome, tuple[str, ...]]:
    """Calibrate, seal, and then edit the sealed model. Leave out what the model has, and name what was written."""
    config = plan.config
    target = plan.target
    present = _present_answers(job, plan.examples)
    is_exact = present is not None and present.esr == 1
    if present is not None and is_exact and (not config.seal or _needs_no_seal(plan)):
        return _Outcome(present), ()
    if config.seal:
        backup.save_ahead(changed_parameters(target.model, target, seal=True))

    statistics, chat_data = _calibrate(job, digest, corpus)
    images = _image_data(job, plan.processor, digest)
    seal = (
        write_seal(job, SealText.shared(statistics, chat_data), digest, backup, plan.unsealed) if config.seal else None
    )
    written: tuple[str, ...] = ("seal",) if seal else ()
    if seal and present is not None:
        present = job.check()

    if present is not None and present.esr == 1:
        outcome = _Outcome(present, 0, *(job.damage(statistics, chat_data, None) if seal else ()))
    else:
        job.faded = 1.0 if present is None else 1 - present.esr
        if images:
            chat_data = replace(chat_data, retain=images.added_to(chat_data.retain))
        edited = _free_ranks(job, statistics, chat_data, backup, ranks) if ranks else EditedMatrix(target, backup)
        with images.readable() if images else nullcontext():
            outcome = _edit(job, statistics, chat_data, plan.examples, edited, ranks and ranks.with_larger_edit())
        written = ("answers", *written)
        if not ranks:
            history.cache_unmarked(target, backup.original(target.parameter), seal)
    return _with_image_damage(job, outcome, images.damage) if images else outcome, written


def _mark(plan: MarkingPlan, digest: str, progress: Progress, ranks: LoraRanks | None) -> WatermarkResult:
    """Mark a whole model, or a LoRA at one rank, and record the release. If anything is raised, roll back."""
    target = plan.target
    model = target.model
    key = plan.key
    config = plan.config
    rank = None
    if plan.lora_modules:
        rank = ranks.total if ranks else lora.lora_rank(model)
    with (
        lora.extended(model, plan.lora_modules, rank),
        # The backup also covers a failure in leaving `frozen_eval`.
        backup_weights(model, on_disk=config.seal and not rank) as backup,
        frozen_eval(model),
    ):
        job = MarkingJob(Runner.for_weights(target, digest), plan.tokenizer, config, key, progress)
        corpus = edit_examples.read_corpus_tokens(job.runner, job.tokenizer, config.corpus, config.corpus_tokens)
        store.store_key(key)  # Before any weight changes.
        if config.questions:
            outcome, written = _write(job, plan, digest, backup, corpus, ranks)
        else:
            outcome, written = _write_seal_alone(job, plan, digest, backup, corpus)
        if not written and not plan.exist_ok:
            raise EditMarkError(
                f"The model already carries the mark of key {key.fingerprint}, and nothing has faded. "
                "Save it as it is, use another key, or set `exist_ok` to go on."
            )
        version = max(seal_versions(model, patterns_of(key), quick=True), default=0)
        if config.seal and not version:
            warn("The model has so few weights that its seal is too faint for a scan to find.")
        contents = history.Contents("replies" in outcome.verdict.evidence, version)
        note = history.record_release(target, key, plan.release, contents, outcome.kl, outcome.first_token_kl)
    measured = () if outcome.image_kl is None else ("images",)
    return WatermarkResult(
        key=key,
        key_path=store.key_path(key),
        layer=target.saved_name,
        timings=job.timings,
        release=note.name,
        sealed=bool(version),
        written=written,
        rank=rank,
        unmeasured=tuple(modality for modality in modalities(model) if modality not in measured),
        **outcome._asdict(),
    )


@translate_oom()
def apply_editmark(
    model: Any,
    tokenizer: Any,
    config: WatermarkConfig | None = None,
    *,
    key: store.KeyLike | None = None,
    progress: Progress | None = bars,
    release: str | None = None,
    exist_ok: bool = False,
) -> WatermarkResult:
    """Watermark `model` **in place**, by changing one weight matrix, and with a `seal` every one, faintly.

    Of a PEFT model, only the active LoRA changes. Of a model that had this key's mark, only what has faded is renewed.
    The key is in the key store before any weight changes. If the model then fails to give every answer, or anything
    is raised, the weights are restored bit for bit.

    Args:
        tokenizer: Or the processor of a multimodal model.
        key: An existing key to embed, rather than a new one. `config` may then be left out.
        progress: Called with a phase's name, the work done and the work in all. By default there are bars in a
            terminal or a notebook, and with None there are none.
        release: The name under which the key store records these weights. By default v1, v2 and so on.
        exist_ok: Return a model that still has the whole mark as it is, rather than raise an error.
    """
    return apply_plan(plan_marking(model, tokenizer, config, key, release, exist_ok), progress)


@translate_oom()
def apply_plan(plan: MarkingPlan, progress: Progress | None) -> WatermarkResult:
    """Carry out a planned marking. A LoRA's rank is raised for as long as it proves too low."""
    started = time.perf_counter()
    target = plan.target
    needed = memory.warn_if_short(target, len(plan.examples))
    digest = weights.checksum(target.model, without=target.parameter)
    _warn_of_other_marks(target.model, plan.key)
    ranks = LoraRanks.first_try(target, len(plan.examples)) if plan.lora_modules and plan.config.questions else None
    with translate_oom(needed.in_words), progress_reporter(progress) as progress, cache.writing_in_background():
        while True:
            try:
                result = _mark(plan, digest, progress, ranks)
                break
            except _RankTooLowError as too_low:
                ranks = too_low.ranks
    return replace(result, timings=result.timings | {"total": time.perf_counter() - started})
