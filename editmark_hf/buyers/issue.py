"""`issue_copies`: making each buyer's seal and edit, checking them, and writing the patch and its ledger entry."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..config import require_int
from ..editor import calibration
from ..editor.image_retain_set import image_data_for
from ..editor.subspace import Update
from ..engine import memory
from ..engine.batches import text_example
from ..engine.divergence import ReferenceLogprobs
from ..engine.frozen import frozen_eval
from ..engine.oom import translate_oom
from ..engine.precision import working_precision
from ..engine.runner import Runner
from ..errors import EditMarkError, warn
from ..io import cache
from ..io.display import join_names, pluralise
from ..io.files import PathLike, require_folder, timestamp, user_path, write_file
from ..io.progress import Progress, bars, progress_reporter
from ..marking import history, locating
from ..marking.edited_weights import EditedLora
from ..modeling import lora, weights
from ..modeling.backup import WeightBackup, backup_weights
from ..modeling.edit_target import EditTarget, find_edit_target
from ..modeling.images import image_processor_for
from ..modeling.preparation import require_editable, text_model_and_tokenizer
from ..scheme import store
from ..scheme.generator import Question
from ..scheme.key import WatermarkKey, patterns_of, secret_of
from ..seal.buyers import BuyerScales
from ..seal.detect import seal_versions
from ..seal.embed import SealCalibration, fit_buyer_seal, sealed_down_projections
from . import edits, ledger, names, patch
from .questions import BuyerQuestions
from .recognising import require_owners_model

_WRITERS = 16  # Waiting for the disk is most of the time that a small patch takes.
_WRITE_BATCH = 256
_TRIAL = ""  # An identity that no buyer can have.
_HALVINGS = 2
_FEWEST_RANKS = 8  # A copy of a LoRA gains at least this many ranks, for its buyer's answers.
_FREED_RANKS = 16  # If its rank can't be raised, the answers take this many of its own.
_FRAGILE = (
    "In a trial copy, the buyer's seal changed one of your own answers. Your seal still shows in every copy. "
    "With `questions`, each copy is trained on your answers again."
)


@dataclass(frozen=True, repr=False)
class _IssueRun:
    """What the patches of one call share, and how each is checked and stored."""

    target: EditTarget
    tokenizer: Any
    processor: Any  # The one that shows the model images, or None.
    key: WatermarkKey
    base: patch.BaseWeights
    names: dict[str, str]
    paths: dict[str, Path]
    questions: bool
    release: str
    lora_rank: int | None  # The copies'.

    def record(self, identity: str) -> None:
        """Check a patch that is already there, and enter it in the ledger."""
        found = patch.load(path := self.paths[identity])
        own = found.base
        base = self.base
        if own.layer_digest != base.layer_digest or not own.shares_the_rest(self.target.model, base):
            raise EditMarkError(f"{path.parent} holds patches for other weights. Choose another folder.")
        if self.questions and not found.update:
            raise EditMarkError(
                f"{path.parent} holds a copy without questions for {join_names([self.names[identity]])}. "
                "Leave the questions out again, or choose another folder."
            )
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        if not self._belongs_to(identity, found, digest):
            raise EditMarkError(
                f"{path} is not the patch of {join_names([self.names[identity]])}: another was saved over it. "
                "Restore it, or move it away and issue that buyer again."
            )
        self._enter(identity, digest)

    def _belongs_to(self, identity: str, found: patch.Patch, digest: str) -> bool:
        """Say whether a patch is this buyer's: by its seal, or else by the ledger, or else by its answers."""
        if found.seal:
            return found.seal[1].seed == secret_of(self.key).buyer_pattern(identity).seed
        if entry := ledger.entry_for(self.key, digest):
            return names.identity(entry.buyer) == identity
        with frozen_eval(self.target.model):
            return self.works(found, defaultdict(list), BuyerQuestions(self.key).answered(identity), None)

    def _enter(self, identity: str, digest: str) -> None:
        path = str(self.paths[identity])
        ledger.record(self.key, ledger.Entry(self.names[identity], timestamp(), path, digest, self.release))

    def patch_for(self, identity: str, update: Update | None, scales: BuyerScales | None) -> patch.Patch:
        seal = (scales, secret_of(self.key).buyer_pattern(identity)) if scales else None
        return patch.Patch(self.base, update, seal, self.lora_rank)

    def store(self, identity: str, new: patch.Patch) -> None:
        """Write a buyer's patch, and enter it in the ledger."""
        try:
            write_file(self.paths[identity], data := new.serialised(), replace=False)
        except FileExistsError:  # Another writer was first, and its copy stands.
            self.record(identity)
        else:
            self._enter(identity, hashlib.sha256(data).hexdigest())

    def works(
        self,
        new: patch.Patch,
        owner_questions: edits.OwnerQuestions,
        more: Sequence[Question],
        backup: WeightBackup | None,
    ) -> bool:
        """Say whether the patched model gives the owner's answers and `more`. Its weights are then restored."""
        model = self.target.model
        backup = backup or WeightBackup(model)
        with lora.extended(model, [], new.lora_rank, always_undo=True):
            try:
                new.write(*new.places(model, ""), backup)
                return edits.answers_all(model, self.tokenizer, owner_questions, more)
            finally:
                backup.restore()


def _issue_seals_only(run: _IssueRun, waiting: list[str], scales: BuyerScales | None, progress: Progress) -> None:
    with ThreadPoolExecutor(_WRITERS) as pool:
        for start in range(0, len(waiting), _WRITE_BATCH):
            progress("Issuing copies", start, len(waiting))
            batch = waiting[start : start + _WRITE_BATCH]
            list(pool.map(run.store, batch, [run.patch_for(identity, None, scales) for identity in batch]))


def _weaken_until_harmless(
    run: _IssueRun, scales: BuyerScales, owner_questions: edits.OwnerQuestions, backup: WeightBackup
) -> BuyerScales:
    """Halve the seal's scales, up to twice, while a trial copy loses one of the owner's answers."""
    for _ in range(_HALVINGS):
        if run.works(run.patch_for(_TRIAL, None, scales), owner_questions, (), backup):
            return scales
        scales = scales.halved()
    if not run.questions and not run.works(run.patch_for(_TRIAL, None, scales), owner_questions, (), backup):
        warn(_FRAGILE)
    return scales


def _issue_with_edits(
    run: _IssueRun,
    editor: edits.BuyerEditor,
    batch: list[str],
    scales: BuyerScales | None,
    backup: WeightBackup | None,
    progress: Progress,
) -> None:
    """Solve a batch of buyers together, without their seals. One whose seal spoils an answer is solved on top of it."""

    def works(scales: BuyerScales | None, identity: str, update: Update) -> bool:
        answered = editor.buyer_questions.answered(identity)
        new = run.patch_for(identity, update, scales)
        return run.works(new, editor.owner_questions, answered, backup if scales else None)

    unsolved = dict.fromkeys(batch)
    for identity, update in editor.solve(batch, partial(works, scales), progress):
        run.store(identity, run.patch_for(identity, update, scales))
        del unsolved[identity]
    for identity in [*unsolved] if backup else ():
        assert backup
        (seal := run.patch_for(identity, None, scales)).write(*seal.places(run.target.model, ""), backup)
        for _, update in replace(editor, prefixes=None).solve([identity], partial(works, None), progress):
            run.store(identity, run.patch_for(identity, update, scales))
            del unsolved[identity]
        backup.restore()
    if unsolved:
        raise EditMarkError(
            f"The mark didn't take for {pluralise(len(unsolved), 'buyer')}. The others are issued. Try another `layer`."
        )


def _copies_rank(model: Any, questions: bool) -> int | None:
    """Return the rank of a LoRA's copies: its own, or to hold the buyer's answers the next that servers take."""
    if not lora.has_adapter(model):
        return None
    own = lora.lora_rank(model)
    higher = (rank for rank in lora.SERVED_RANKS if rank >= own + _FEWEST_RANKS)
    return next(higher, max(own, lora.SERVED_RANKS[-1])) if questions else own


def _make_patches(
    run: _IssueRun,
    owner_questions: edits.OwnerQuestions,
    waiting: list[str],
    sealed: bool,
    batch_size: int,
    progress: Progress,
) -> None:
    """Calibrate the buyers' seal if the model is `sealed`, and then make the patches in batches."""
    model = run.target.model
    checksum = weights.checksum(model, without=run.target.parameter)
    runner = Runner.for_weights(run.target, checksum)
    added_ranks = run.lora_rank - lora.lora_rank(model) if run.lora_rank else 0
    with (
        lora.extended(model, [], run.lora_rank, always_undo=True),
        backup_weights(model, on_disk=False, always_restore=True) as before_freeing,
        backup_weights(model, on_disk=not run.lora_rank) if sealed else nullcontext() as backup,
    ):
        scales = None
        if backup:
            scales = _calibrate_buyer_seal(run, runner, backup, progress)
            scales = _weaken_until_harmless(run, scales, owner_questions, backup)
        if not run.questions:
            _issue_seals_only(run, waiting, scales, progress)
            return
        free_ranks = None
        if run.lora_rank:
            ranks = added_ranks if added_ranks >= _FEWEST_RANKS else _FREED_RANKS
            free_ranks = partial(EditedLora, run.target, before_freeing, ranks)
        images = image_data_for(runner, run.tokenizer, run.processor, checksum, progress)
        editor = edits.prepare_editor(
            runner, run.tokenizer, run.key, owner_questions, checksum, progress, free_ranks, images
        )
        if backup and editor.lora:
            backup = WeightBackup(model)  # Of the LoRA as it now is, with its ranks freed.
        with images.readable() if images else nullcontext():
            for start in range(0, len(waiting), batch_size):
                progress("Issuing copies", start, len(waiting))
                _issue_with_edits(run, editor, waiting[start : start + batch_size], scales, backup, progress)


@translate_oom("A lower `batch_size` needs less.")
def issue_copies(
    model: Any,
    tokenizer: Any,
    key: store.KeyLike,
    buyers: names.Buyers,
    out_dir: PathLike,
    *,
    layer: int | str | None = None,
    batch_size: int | None = None,
    progress: Progress | None = bars,
    questions: bool = True,
) -> dict[str, Path]:
    """Make a patch for each buyer from a marked model or LoRA, which comes back unchanged. Returns the patches.

    A sealed model's copies get a buyer's seal too. Buyers whose patch is already in `out_dir` are skipped. Under
    `accelerate launch`, each process makes its share and returns the paths of that share.

    Args:
        buyers: A list of names, or a text, CSV or JSON file.
        layer: Where to write. By default, the layer that holds the owner's mark.
        batch_size: Buyers solved together: by default 4 on an accelerator, and 2 on a CPU.
        progress: As in `apply_editmark`.
        questions: Edit its buyer's answers into each copy, so that a server can be traced. Without them a copy takes
            no time to make, but needs a sealed model, and is traced only by its weights.
    """
    key = store.resolve_key(key)
    buyer_questions = BuyerQuestions(key)
    everyone = names.collect(ledger.read_buyers(key, buyers), strict=True)
    folder = user_path(out_dir).absolute()
    ledger.require_distinct_names(key, everyone, folder)
    given_tokenizer = tokenizer
    model, tokenizer = text_model_and_tokenizer(model, tokenizer)
    require_editable(model, tokenizer)
    processor = image_processor_for(model, given_tokenizer) if questions else None
    target = find_edit_target(model, locating.marked_layer(model, tokenizer, key) if layer is None else layer)
    size = (2 if target.device.type == "cpu" else 4) if batch_size is None else batch_size
    require_int("batch_size", size, 1, 1024)
    require_folder(folder)
    seal_version = max(seal_versions(model, patterns_of(key)), default=0)
    sealed = bool(seal_version and sealed_down_projections(model))
    if seal_version and not (sealed or questions):
        raise EditMarkError(
            "All this model's MLPs are routed experts, so its LoRA can't hold a buyer's seal. "
            "Merge the adapter, or keep the questions."
        )
    if not (sealed or questions):
        raise EditMarkError(
            f"The model doesn't carry the seal of key {key.fingerprint}, so a copy without questions would name "
            "nobody. Seal the model, or keep the questions."
        )
    require_owners_model(model, tokenizer, key, "Nothing was issued", everyone)
    if lora.has_adapter(model) and not lora.plain_adapter(target.module):
        raise EditMarkError(f"The adapter has no layer at {target.name}. Mark the adapter itself first.")
    base = patch.BaseWeights.of(model, target.name)
    store.store_key(key)

    paths = {identity: buyer_questions.patch_path(folder, identity) for identity in _own_share(list(everyone))}
    owner_questions = None
    if (release := history.recorded_release(model, key)) is None:
        owner_questions = edits.exact_owner_questions(model, tokenizer, key, sealed)  # It refuses an unmarked model.
        contents = history.Contents(any(owner_questions.values()), seal_version)
        release = history.record_release(target, key, None, contents, 0.0, None)
    run = _IssueRun(
        target,
        tokenizer,
        processor,
        key,
        base,
        everyone,
        paths,
        questions,
        release.name,
        _copies_rank(model, questions),
    )
    waiting = []
    for identity, path in paths.items():
        if path.exists():  # Recorded again, in case a kill came between the patch and its entry.
            run.record(identity)
        else:
            waiting.append(identity)
    if waiting:
        if questions:
            memory.warn_if_short(target, len(buyer_questions.questions) * min(size, len(waiting)))
        with progress_reporter(progress) as progress, frozen_eval(model):
            progress("Issuing copies", 0, len(waiting))
            owner_questions = owner_questions or edits.exact_owner_questions(model, tokenizer, key, sealed)
            _make_patches(run, owner_questions, waiting, sealed, size, progress)
            progress("Issuing copies", len(waiting), len(waiting))
    return {everyone[identity]: path for identity, path in paths.items()}


def distributed_state() -> Any:
    """Return accelerate's state if this process is one of several. Asking otherwise would fix that state too early."""
    if int(os.environ.get("WORLD_SIZE", 1)) < 2:
        return None
    from accelerate import PartialState

    return PartialState(cpu=not torch.accelerator.is_available())


def _own_share(identities: list[str]) -> list[str]:
    """Return the buyers that this process is to make."""
    state = distributed_state()
    return identities[state.process_index :: state.num_processes] if state else identities


_BUYER_KL = 0.0006  # On the model's own text. That leaves room under 0.001 for other text, and for rounding.
_MAX_RELATIVE_SIZE = 0.05  # Of a matrix's RMS. The owner's answers weren't trained with this seal in place.
_KL_TEXTS = 24
_CALIBRATION_TEXTS = 32


def _calibrate_buyer_seal(run: _IssueRun, runner: Runner, backup: WeightBackup, progress: Progress) -> BuyerScales:
    """Return the scales of all buyers' seals on this model, cached if possible. The model is left unchanged."""
    digest = run.base.rest_digest + run.base.layer_digest
    name = cache.entry_name(
        "buyers-levels", digest, _BUYER_KL, _MAX_RELATIVE_SIZE, run.tokenizer.chat_template, run.lora_rank
    )
    if stored := cache.get(name):
        return BuyerScales(**stored)
    model = run.target.model
    generator = torch.Generator().manual_seed(3)
    with working_precision(model):
        rows = calibration.sample_texts(model, run.tokenizer, _KL_TEXTS + _CALIBRATION_TEXTS, generator, progress)
    reference = ReferenceLogprobs(runner, [*map(text_example, rows[:_KL_TEXTS])])
    pattern = secret_of(run.key).buyer_pattern(_TRIAL)
    text = SealCalibration(rows[_KL_TEXTS:], reference, digest)
    seal = fit_buyer_seal(pattern, text, backup, progress, _BUYER_KL, _MAX_RELATIVE_SIZE)
    scales = BuyerScales.of(seal.channel_scales)
    cache.put(name, vars(scales))
    return scales
