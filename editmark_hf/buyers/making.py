"""Making the patches of one run: each buyer's seal and edit, checked together, written and entered in the ledger."""

import hashlib
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ..editor.subspace import Update
from ..engine.runner import Runner
from ..errors import EditMarkError, EditMarkWarning
from ..io.display import counted, some
from ..io.files import timestamp, write_file
from ..io.progress import Progress
from ..modeling import weights
from ..modeling.backup import Spill, spilling
from ..modeling.edit_target import Site
from ..scheme.generator import Question
from ..scheme.key import WatermarkKey, secret_of
from ..seal.buyers import Levels, levels_for
from . import edits, ledger, patch

_WRITERS = 16  # Waiting for the disk is most of the time that a small patch takes.
_WAVE = 256
_TRIAL = ""  # An identity that no buyer can have.
_HALVINGS = 2
_FRAGILE = (
    "In a trial copy, the buyer's seal changed one of your own answers. Your seal still shows in every copy. "
    "With `questions`, each copy is taught your answers again."
)


@dataclass(frozen=True, repr=False)
class Run:
    site: Site
    tokenizer: Any
    key: WatermarkKey
    base: patch.Base
    names: dict[str, str]
    paths: dict[str, Path]
    questions: bool

    def record(self, identity: str) -> None:
        """Enter a patch that is already there."""
        found = patch.load(path := self.paths[identity])
        own, base = found.base, self.base
        if own.layer_digest != base.layer_digest or not own.shares_the_rest(self.site.model, base):
            raise EditMarkError(f"{path.parent} holds patches for other weights. Choose another folder.")
        if self.questions and not found.update:
            raise EditMarkError(
                f"{path.parent} holds a copy without questions for {some([self.names[identity]])}. "
                "Leave the questions out again, or choose another folder."
            )
        self._enter(identity, path.read_bytes())

    def _enter(self, identity: str, data: bytes) -> None:
        path, digest = str(self.paths[identity]), hashlib.sha256(data).hexdigest()
        ledger.record(self.key, ledger.Entry(self.names[identity], timestamp(), path, digest))

    def made(self, identity: str, update: Update | None, levels: Levels | None) -> patch.Patch:
        return patch.Patch(self.base, update, (levels, secret_of(self.key).imprint(identity)) if levels else None)

    def store(self, identity: str, made: patch.Patch) -> None:
        try:
            write_file(self.paths[identity], data := made.serialised(), replace=False)
        except FileExistsError:  # Another writer was first, and its copy stands.
            self.record(identity)
        else:
            self._enter(identity, data)

    def works(self, made: patch.Patch, owners: edits.Owners, more: Sequence[Question], spill: Spill | None) -> bool:
        """Whether the whole copy gives the owner's answers and these."""
        with weights.restoring(model := self.site.model, self.site.parameter):
            made.write(*made.places(model, ""), spill)
            answered = edits.answers_all(model, self.tokenizer, owners, more)
            if spill:
                spill.restore()
        return answered


def _seals_alone(run: Run, todo: list[str], levels: Levels | None, progress: Progress) -> None:
    with ThreadPoolExecutor(_WRITERS) as pool:
        for start in range(0, len(todo), _WAVE):
            progress("Issuing copies", start, len(todo))
            wave = todo[start : start + _WAVE]
            list(pool.map(run.store, wave, [run.made(identity, None, levels) for identity in wave]))


def _harmless(run: Run, levels: Levels, owners: edits.Owners, spill: Spill) -> Levels:
    """Weakened, if a trial copy loses one of the owner's answers."""
    for _ in range(_HALVINGS):
        if run.works(run.made(_TRIAL, None, levels), owners, (), spill):
            return levels
        levels = levels.halved()
    if not run.questions and not run.works(run.made(_TRIAL, None, levels), owners, (), spill):
        warnings.warn(_FRAGILE, EditMarkWarning, stacklevel=5)
    return levels


def _taught(
    run: Run, teacher: edits.Teacher, batch: list[str], levels: Levels | None, spill: Spill | None, progress: Progress
) -> None:
    """Buyers are solved together, without their seals. One whose seal then spoils an answer is solved on top of it."""

    def works(levels: Levels | None, identity: str, update: Update) -> bool:
        made, answered = run.made(identity, update, levels), teacher.code.answered(identity)
        return run.works(made, teacher.owners, answered, spill if levels else None)

    left = dict.fromkeys(batch)
    for identity, update in teacher.solve(batch, partial(works, levels), progress):
        run.store(identity, run.made(identity, update, levels))
        del left[identity]
    for identity in [*left] if spill else ():
        assert spill
        (seal := run.made(identity, None, levels)).write(*seal.places(run.site.model, ""), spill)
        for _, update in replace(teacher, stems=None).solve([identity], partial(works, None), progress):
            run.store(identity, run.made(identity, update, levels))
            del left[identity]
        spill.restore()
    if left:
        raise EditMarkError(
            f"The mark didn't take for {counted(len(left), 'buyer')}. The others are issued. Try another `layer`."
        )


def make(run: Run, todo: list[str], sealed: bool, size: int, progress: Progress) -> None:
    model, tokenizer, key, levels = run.site.model, run.tokenizer, run.key, None
    checksum = weights.checksum(model, without=run.site.parameter)
    runner, owners = Runner.for_weights(run.site, checksum), edits.owners_of(model, tokenizer, key)
    with spilling(model) if sealed else nullcontext() as spill:
        if spill:
            trial, digest = secret_of(key).imprint(_TRIAL), run.base.rest_digest + run.base.layer_digest
            levels = _harmless(run, levels_for(runner, tokenizer, trial, digest, spill, progress), owners, spill)
        if not run.questions:
            _seals_alone(run, todo, levels, progress)
            return
        teacher = edits.prepare(runner, tokenizer, key, owners, checksum, progress)
        for start in range(0, len(todo), size):
            progress("Issuing copies", start, len(todo))
            _taught(run, teacher, todo[start : start + size], levels, spill, progress)
