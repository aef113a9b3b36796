"""Making each buyer's copy from the owner's marked model."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..config import require_int
from ..display.progress import Progress, bars, shown, silent
from ..editor import solver, teaching
from ..editor.anchors import Anchors
from ..editor.course import Course, View
from ..editor.exchanges import exchanges_for
from ..editor.recipes import Margins, Recipe
from ..editor.statistics import Statistics
from ..editor.subspace import Update
from ..errors import EditMarkError
from ..evidence.examining import measure
from ..evidence.records import question_of
from ..files import PathLike, require_folder, timestamp, write_file
from ..marking import lessons, recognition
from ..models import memory, prompts, weights
from ..models.borrowing import borrowed
from ..models.checks import require_editable
from ..models.examples import Example
from ..models.exhaustion import explained
from ..models.recording import Stems
from ..models.runner import Runner
from ..models.site import find_site
from ..models.unwrapping import plain
from ..scheme import store
from ..scheme.generator import Question, choices
from ..scheme.key import WatermarkKey
from ..scheme.randomness import Stream
from ..suspects.interview import interview
from ..suspects.model import promised
from . import ledger, names, patch
from .code import BuyerCode

# Trained at half scale too, which is what an average of two copies keeps of each.
RECIPE = Recipe(
    steps=52,
    chat_steps=78,
    rate=0.0037,
    decay=0.04,
    decoy_weight=0.15,
    margins=Margins(lead=0, opening=0),
    scales=(0.5, 0.5, 1.0),
    goal=float("inf"),
)
_VIEWS = 8
_OWNER_WEIGHT = 5.0


def _slipped(question: Question, view: int) -> list[int]:
    """The answer with some wrong early numbers, so that losing one place to a colluder doesn't lose the rest."""
    stream = Stream(b"slips", view, question.low)
    return [
        question.low + stream.below(choices(question)) if stream.below(5) < 2 and place < question.count - 1 else number
        for place, number in enumerate(question.answer)
    ]


@dataclass(repr=False)
class _Issuer:
    """What all buyers share."""

    runner: Runner
    tokenizer: Any
    key: WatermarkKey
    code: BuyerCode
    statistics: Statistics
    spared: Tensor
    anchors: Anchors
    owners: dict[str, list[Question]]  # By way of asking: the owner's questions that the model answers exactly.
    stems: Stems | None  # The questions, as the layers below the edit saw them.

    def _views(self, identities: Sequence[str]) -> list[View]:
        settings, answered = lessons.settings(self.tokenizer), [self.code.answered(one) for one in identities]

        def examples(questions: Sequence[Question], view: int) -> list[Example]:
            read = [_slipped(question, view) for question in questions] if view % 5 else []
            return lessons.view(self.tokenizer, questions, settings[view % len(settings)], read)

        return [[examples(questions, view) for questions in answered] for view in range(max(_VIEWS, len(settings)))]

    def _works(self, identity: str) -> bool:
        """Whether the weights as they stand give the buyer's answers, and the owner's, by real generation."""
        for way, suspect in promised(self.runner.site.model, self.tokenizer).items():
            questions = self.owners[way] + self.code.answered(identity)
            ((_, heard),) = interview(suspect, questions)
            if any(one.numbers != question.answer for one, question in zip(heard, questions, strict=True)):
                return False
        return True

    def solve(self, identities: Sequence[str], progress: Progress = silent) -> Iterator[tuple[str, Update]]:
        """Each buyer's update, as soon as it works."""
        site, waiting = self.runner.site, set(identities)
        recipe = RECIPE.for_chat(prompts.thinks(self.tokenizer)) if prompts.has_chat(self.tokenizer) else RECIPE
        # Without robustness training there is room to teach the owner's answers again, too.
        asked = ({way: own + self.code.answered(one) for way, own in self.owners.items()} for one in identities)
        essential = [lessons.as_asked(self.tokenizer, by_way) for by_way in asked]
        alphabet = teaching.alphabet(self.tokenizer)
        course = Course(self._views(identities), essential, self.spared, alphabet, self.anchors, self.stems)
        for updates in solver.rounds(self.runner, self.statistics, course, recipe, progress):
            for identity, update in zip(identities, updates, strict=True):
                if identity in waiting:
                    stored = patch.compact(update)
                    with weights.restoring(site.model, site.parameter) as original:
                        site.add(original, stored.dense())
                        works = self._works(identity)
                    if works:
                        waiting.remove(identity)
                        yield identity, stored
            if not waiting:
                return
        raise EditMarkError(f"{len(waiting)} buyers' marks didn't take. The others are issued. Try another `layer`.")


def _owners(model: Any, tokenizer: Any, key: WatermarkKey) -> dict[str, list[Question]]:
    verdicts = [measure(suspect, key, plainly=True) for suspect in promised(model, tokenizer).values()]
    if not any(verdict.detected and verdict.esr >= 0.5 for verdict in verdicts):
        raise EditMarkError(f"The model doesn't carry the mark of key {key.fingerprint}. Run apply_editmark first.")
    return {v.way: [question_of(record) for record in v.records if record.exact] for v in verdicts}


def _prepare(runner: Runner, tokenizer: Any, key: WatermarkKey, base: patch.Base, progress: Progress) -> _Issuer:
    model, code = runner.site.model, BuyerCode(key)
    owners = _owners(model, tokenizer, key)
    statistics = lessons.statistics(runner, tokenizer, base.rest_digest, [], None, progress)
    kept = lessons.as_asked(tokenizer, owners)
    decoys = lessons.near_misses(model, tokenizer, key, code.questions)
    spared = torch.cat(
        [lessons.spared(runner, kept, _OWNER_WEIGHT), lessons.spared(runner, decoys, RECIPE.decoy_weight)]
    )
    anchors = exchanges_for(runner.site, tokenizer, base.rest_digest, progress).anchors
    anchors = lessons.guarded(model, tokenizer, key, code.questions, anchors)
    stems: Stems | None = {} if runner.can_share_stems() else None
    return _Issuer(runner, tokenizer, key, code, statistics, spared, anchors, owners, stems)


def _record(key: WatermarkKey, name: str, path: Path, model: Any, base: patch.Base) -> None:
    own = patch.load(path)[1]
    if own.layer_digest != base.layer_digest or not own.shares_the_rest(model, base):
        raise EditMarkError(f"{path.parent} holds patches for other weights. Choose another folder.")
    ledger.record(key, ledger.Entry(name, timestamp(), str(path), hashlib.sha256(path.read_bytes()).hexdigest()))


@explained("A lower `batch_size` needs less.")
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
) -> dict[str, Path]:
    """Make a patch for each buyer from a marked model, which comes back unchanged. Returns each buyer's patch.

    Buyers whose patch is already in `out_dir` are skipped. Under `accelerate launch`, each process makes its share
    and returns the paths of that share.

    Args:
        buyers: A list of names, or a text or CSV file.
        layer: Where to write. By default, the layer that holds the owner's mark.
        batch_size: Buyers solved together: by default 4 on an accelerator, and 2 on a CPU.
        progress: As in `apply_editmark`.
    """
    key = store.resolve(key)
    code, everyone = BuyerCode(key), names.collect(buyers, strict=True)
    folder = Path(out_dir).expanduser().absolute()
    ledger.admit(key, everyone, folder)
    model, tokenizer = plain(model, tokenizer)
    require_editable(model, tokenizer)
    site = find_site(model, recognition.marked_layer(model, key) if layer is None else layer)
    size = (2 if site.device.type == "cpu" else 4) if batch_size is None else batch_size
    require_int("batch_size", size, 1, 1024)
    require_folder(folder)
    base = patch.Base.of(model, site.name)
    store.keep(key)

    paths = {identity: code.patch_path(folder, identity) for identity in _share(list(everyone))}
    todo = []
    for identity, path in paths.items():
        if path.exists():  # Recorded again, in case a kill came between the patch and its entry.
            _record(key, everyone[identity], path, model, base)
        else:
            todo.append(identity)
    if todo:
        memory.foresee(site, len(code.questions) * min(size, len(todo)))
        with shown(progress) as progress, borrowed(model):
            progress("Issuing copies", 0, len(todo))
            issuer = _prepare(Runner.for_weights(site, base.rest_digest), tokenizer, key, base, progress)
            for start in range(0, len(todo), size):
                progress("Issuing copies", start, len(todo))
                for identity, update in issuer.solve(todo[start : start + size], progress):
                    with suppress(FileExistsError):  # Another writer was first, and its copy stands.
                        write_file(paths[identity], patch.serialise(update, base), replace=False)
                    _record(key, everyone[identity], paths[identity], model, base)
            progress("Issuing copies", len(todo), len(todo))
    return {everyone[identity]: path for identity, path in paths.items()}


def launched() -> Any:
    """accelerate's view of this process, if it is one of several. Asking otherwise would fix accelerate's state."""
    if int(os.environ.get("WORLD_SIZE", 1)) < 2:
        return None
    from accelerate import PartialState

    return PartialState(cpu=not torch.accelerator.is_available())


def _share(identities: list[str]) -> list[str]:
    state = launched()
    return identities[state.process_index :: state.num_processes] if state else identities
