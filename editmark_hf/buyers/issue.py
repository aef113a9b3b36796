"""Making each buyer's copy from the owner's marked model."""

import hashlib
import os
import warnings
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
from ..editor.subspace import Update
from ..engine import memory
from ..engine.batches import text_example
from ..engine.divergence import ReferenceLogprobs
from ..engine.frozen import frozen_eval
from ..engine.oom import translate_oom
from ..engine.precision import working_precision
from ..engine.runner import Runner
from ..errors import EditMarkError, EditMarkWarning
from ..io import cache
from ..io.display import join_names, pluralise
from ..io.files import PathLike, require_folder, timestamp, write_file
from ..io.progress import Progress, bars, progress_reporter
from ..marking import history
from ..modeling import weights
from ..modeling.backup import WeightBackup, backup_weights, restoring
from ..modeling.edit_target import EditTarget, find_edit_target
from ..modeling.preparation import require_editable, text_model_and_tokenizer
from ..scheme import store
from ..scheme.generator import Question
from ..scheme.key import WatermarkKey, secret_of
from ..scheme.patterns import BuyerPattern
from ..seal.buyers import BuyerScales
from ..seal.embed import embed_seal, is_sealed
from . import edits, ledger, names, patch
from .questions import BuyerQuestions

_WRITERS = 16  # Waiting for the disk is most of the time that a small patch takes.
_WRITE_BATCH = 256
_TRIAL = ""  # An identity that no buyer can have.
_HALVINGS = 2
_FRAGILE = (
    "In a trial copy, the buyer's seal changed one of your own answers. Your seal still shows in every copy. "
    "With `questions`, each copy is taught your answers again."
)


@dataclass(frozen=True, repr=False)
class _IssueRun:
    target: EditTarget
    tokenizer: Any
    key: WatermarkKey
    base: patch.BaseWeights
    names: dict[str, str]
    paths: dict[str, Path]
    questions: bool

    def record(self, identity: str) -> None:
        """Enter a patch that is already there."""
        found = patch.load(path := self.paths[identity])
        own, base = found.base, self.base
        if own.layer_digest != base.layer_digest or not own.shares_the_rest(self.target.model, base):
            raise EditMarkError(f"{path.parent} holds patches for other weights. Choose another folder.")
        if self.questions and not found.update:
            raise EditMarkError(
                f"{path.parent} holds a copy without questions for {join_names([self.names[identity]])}. "
                "Leave the questions out again, or choose another folder."
            )
        self._enter(identity, path.read_bytes())

    def _enter(self, identity: str, data: bytes) -> None:
        path, digest = str(self.paths[identity]), hashlib.sha256(data).hexdigest()
        ledger.record(self.key, ledger.Entry(self.names[identity], timestamp(), path, digest))

    def made(self, identity: str, update: Update | None, scales: BuyerScales | None) -> patch.Patch:
        return patch.Patch(self.base, update, (scales, secret_of(self.key).buyer_pattern(identity)) if scales else None)

    def store(self, identity: str, made: patch.Patch) -> None:
        try:
            write_file(self.paths[identity], data := made.serialised(), replace=False)
        except FileExistsError:  # Another writer was first, and its copy stands.
            self.record(identity)
        else:
            self._enter(identity, data)

    def works(
        self, made: patch.Patch, owners: edits.OwnerQuestions, more: Sequence[Question], backup: WeightBackup | None
    ) -> bool:
        """Whether the whole copy gives the owner's answers and these."""
        with restoring(model := self.target.model, self.target.parameter):
            made.write(*made.places(model, ""), backup)
            answered = edits.answers_all(model, self.tokenizer, owners, more)
            if backup:
                backup.restore()
        return answered


def _issue_seals_only(run: _IssueRun, todo: list[str], scales: BuyerScales | None, progress: Progress) -> None:
    with ThreadPoolExecutor(_WRITERS) as pool:
        for start in range(0, len(todo), _WRITE_BATCH):
            progress("Issuing copies", start, len(todo))
            wave = todo[start : start + _WRITE_BATCH]
            list(pool.map(run.store, wave, [run.made(identity, None, scales) for identity in wave]))


def _weaken_until_harmless(
    run: _IssueRun, scales: BuyerScales, owners: edits.OwnerQuestions, backup: WeightBackup
) -> BuyerScales:
    """Weakened, if a trial copy loses one of the owner's answers."""
    for _ in range(_HALVINGS):
        if run.works(run.made(_TRIAL, None, scales), owners, (), backup):
            return scales
        scales = scales.halved()
    if not run.questions and not run.works(run.made(_TRIAL, None, scales), owners, (), backup):
        warnings.warn(_FRAGILE, EditMarkWarning, stacklevel=5)
    return scales


def _issue_with_edits(
    run: _IssueRun,
    editor: edits.BuyerEditor,
    batch: list[str],
    scales: BuyerScales | None,
    backup: WeightBackup | None,
    progress: Progress,
) -> None:
    """Buyers are solved together, without their seals. One whose seal then spoils an answer is solved on top of it."""

    def works(scales: BuyerScales | None, identity: str, update: Update) -> bool:
        made, answered = run.made(identity, update, scales), editor.code.answered(identity)
        return run.works(made, editor.owners, answered, backup if scales else None)

    left = dict.fromkeys(batch)
    for identity, update in editor.solve(batch, partial(works, scales), progress):
        run.store(identity, run.made(identity, update, scales))
        del left[identity]
    for identity in [*left] if backup else ():
        assert backup
        (seal := run.made(identity, None, scales)).write(*seal.places(run.target.model, ""), backup)
        for _, update in replace(editor, prefixes=None).solve([identity], partial(works, None), progress):
            run.store(identity, run.made(identity, update, scales))
            del left[identity]
        backup.restore()
    if left:
        raise EditMarkError(
            f"The mark didn't take for {pluralise(len(left), 'buyer')}. The others are issued. Try another `layer`."
        )


def _make_patches(run: _IssueRun, todo: list[str], sealed: bool, size: int, progress: Progress) -> None:
    model, tokenizer, key, scales = run.target.model, run.tokenizer, run.key, None
    checksum = weights.checksum(model, without=run.target.parameter)
    runner, owners = Runner.for_weights(run.target, checksum), edits.exact_owner_questions(model, tokenizer, key)
    with backup_weights(model) if sealed else nullcontext() as backup:
        if backup:
            trial, digest = secret_of(key).buyer_pattern(_TRIAL), run.base.rest_digest + run.base.layer_digest
            scales = _weaken_until_harmless(
                run, _calibrate_buyer_seal(runner, tokenizer, trial, digest, backup, progress), owners, backup
            )
        if not run.questions:
            _issue_seals_only(run, todo, scales, progress)
            return
        editor = edits.prepare_editor(runner, tokenizer, key, owners, checksum, progress)
        for start in range(0, len(todo), size):
            progress("Issuing copies", start, len(todo))
            _issue_with_edits(run, editor, todo[start : start + size], scales, backup, progress)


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
    """Make a patch for each buyer from a marked model, which comes back unchanged. Returns each buyer's patch.

    A sealed model's copies get a buyer's seal too. Buyers whose patch is already in `out_dir` are skipped. Under
    `accelerate launch`, each process makes its share and returns the paths of that share.

    Args:
        buyers: A list of names, or a text or CSV file.
        layer: Where to write. By default, the layer that holds the owner's mark.
        batch_size: Buyers solved together: by default 4 on an accelerator, and 2 on a CPU.
        progress: As in `apply_editmark`.
        questions: Teach each copy its buyer's answers, by which a server can be traced. Without them a copy takes no
            time to make, but needs a sealed model, and is traced only by its weights.
    """
    key = store.resolve_key(key)
    code, everyone = BuyerQuestions(key), names.collect(buyers, strict=True)
    folder = Path(out_dir).expanduser().absolute()
    ledger.require_distinct_names(key, everyone, folder)
    model, tokenizer = text_model_and_tokenizer(model, tokenizer)
    require_editable(model, tokenizer)
    target = find_edit_target(model, history.marked_layer(model, tokenizer, key) if layer is None else layer)
    size = (2 if target.device.type == "cpu" else 4) if batch_size is None else batch_size
    require_int("batch_size", size, 1, 1024)
    require_folder(folder)
    sealed = is_sealed(model, tokenizer, key)
    if not (sealed or questions):
        raise EditMarkError(
            f"The model doesn't carry the seal of key {key.fingerprint}, so a copy without questions would name "
            "nobody. Mark the original with `seal`, or keep the questions."
        )
    base = patch.BaseWeights.of(model, target.name)
    store.store_key(key)

    paths = {identity: code.patch_path(folder, identity) for identity in _own_share(list(everyone))}
    run, todo = _IssueRun(target, tokenizer, key, base, everyone, paths, questions), []
    for identity, path in paths.items():
        if path.exists():  # Recorded again, in case a kill came between the patch and its entry.
            run.record(identity)
        else:
            todo.append(identity)
    if todo:
        if questions:
            memory.warn_if_short(target, len(code.questions) * min(size, len(todo)))
        with progress_reporter(progress) as progress, frozen_eval(model):
            progress("Issuing copies", 0, len(todo))
            _make_patches(run, todo, sealed, size, progress)
            progress("Issuing copies", len(todo), len(todo))
    return {everyone[identity]: path for identity, path in paths.items()}


def distributed_state() -> Any:
    """accelerate's view of this process, if it is one of several. Asking otherwise would fix accelerate's state."""
    if int(os.environ.get("WORLD_SIZE", 1)) < 2:
        return None
    from accelerate import PartialState

    return PartialState(cpu=not torch.accelerator.is_available())


def _own_share(identities: list[str]) -> list[str]:
    state = distributed_state()
    return identities[state.process_index :: state.num_processes] if state else identities


_BUYER_KL = 0.0006  # On the model's own text. That leaves room under 0.001 for other text, and for rounding.
_MAX_RELATIVE_SIZE = 0.05  # Of a matrix's RMS. The owner's answers weren't taught with this seal in place.
_KL_TEXTS, _LEVELLING_TEXTS = 24, 32


def _calibrate_buyer_seal(
    runner: Runner, tokenizer: Any, trial: BuyerPattern, digest: str, backup: WeightBackup, progress: Progress
) -> BuyerScales:
    """For a borrowed model, which comes back unchanged. `digest` covers all of its weights."""
    name = (
        "buyers-levels-"
        + hashlib.sha256(repr((digest, _BUYER_KL, _MAX_RELATIVE_SIZE, tokenizer.chat_template)).encode()).hexdigest()[
            :32
        ]
    )
    if stored := cache.get(name):
        return BuyerScales(**stored)
    with working_precision(model := runner.target.model):
        rows = calibration.sample_texts(
            model, tokenizer, _KL_TEXTS + _LEVELLING_TEXTS, torch.Generator().manual_seed(3), progress
        )
    reference = ReferenceLogprobs(runner, [*map(text_example, rows[:_KL_TEXTS])])
    seal = embed_seal(
        model, rows[_KL_TEXTS:], trial, digest, reference, backup, progress, _BUYER_KL, _MAX_RELATIVE_SIZE
    )
    backup.restore()
    cache.put(name, vars(scales := BuyerScales.of(seal.sizes)))
    return scales
