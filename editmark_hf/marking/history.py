"""A key's releases: naming and recording them, and recognising weights that this machine has marked before."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache as memoised
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checkpoints.formats.lora_reader import own_weights
from ..errors import EditMarkError, warn
from ..io import cache
from ..io.display import model_name, one_line
from ..io.files import timestamp
from ..modeling import lora, weights
from ..modeling.edit_target import EditTarget, local_layer_name
from ..scheme import store
from ..scheme.key import WatermarkKey, patterns_of
from ..seal.embed import Seal
from .weight_samples import closest_release, matches_sample, take_sample

_MAX_NAME = 100


class Contents(NamedTuple):
    """What a release has of a key's mark."""

    answers: bool
    seal_version: int  # The highest, or 0 for no seal.


def _matrix_digest(model: Any, layer: str) -> str:
    """Hash the marked matrix, or a LoRA's A there. It is rounded, so that saving in bfloat16 doesn't change that."""
    adapted = lora.plain_adapter(model.get_submodule(layer))
    name = lora.factor_names(model, layer)[0] if adapted else f"{layer}.weight"
    return cache.tensor_digest(weights.read(model, name).to(torch.bfloat16))


def require_release_name(name: object) -> None:
    if not (isinstance(name, str) and name.strip() == name and name.isprintable() and 0 < len(name) <= _MAX_NAME):
        raise EditMarkError(
            f"`release` is {name!r}. Give a name such as 'v2', of up to {_MAX_NAME} printable characters."
        )


def _name_taken_error(key: WatermarkKey, name: str) -> EditMarkError:
    return EditMarkError(
        f"Key {key.fingerprint} already has a release named {one_line(name)}. "
        "Choose another name; `editmark keys show` lists them."
    )


def require_free_name(key: WatermarkKey, name: str, unless_held_by: Any = None) -> None:
    """Refuse a release's name that is taken, unless that release is this very model."""
    require_release_name(name)
    for note in store.load_notes(key):
        if note.name == name and (unless_held_by is None or note.checksum != weights.checksum(unless_held_by)):
            raise _name_taken_error(key, name)


def cache_unmarked(target: EditTarget, original: Tensor, seal: Seal | None) -> None:
    """Cache what a new mark replaced, so that the audit can take it off again."""
    digest = _matrix_digest(target.model, target.name)
    cache.put(f"unmarked-{digest[:32]}", {"weight": original} | (seal.stored() if seal else {}))


def record_release(
    target: EditTarget, key: WatermarkKey, name: str | None, contents: Contents, kl: float, first_token_kl: float | None
) -> store.MarkNote:
    """Note the model's present weights in the key store, as a release with this name, or else v1, v2 and so on.

    Weights that it has already keep their note, and their name.
    """
    model = target.model
    checksum = weights.checksum(model)
    notes = store.load_notes(key)
    if known := next((note for note in notes if note.checksum == checksum), None):
        if name not in (None, known.name):
            warn(f"These weights are already the release {one_line(known.name)}, and keep that name.")
        return known
    taken = {note.name for note in notes}
    if name in taken:
        raise _name_taken_error(key, name)
    name = name or next(f"v{number}" for number in count(len(notes) + 1) if f"v{number}" not in taken)
    digest = _matrix_digest(model, target.name)
    note = store.MarkNote(key.fingerprint, target.saved_name, digest, kl, timestamp(), first_token_kl)
    note = replace(note, answers=contents.answers, sealed=bool(contents.seal_version))
    note = replace(
        note,
        seal_version=contents.seal_version,
        release=name,
        checksum=checksum,
        sample=take_sample(own_weights(model)),
    )
    note = replace(note, model=model_name(getattr(model, "name_or_path", None) or ""))
    _save(note)
    return note


@contextmanager
def forgetting_on_failure(key: WatermarkKey) -> Iterator[Callable[[str], None]]:
    """Yield a function that takes the name of a release. If the block then fails, a release that is new is forgotten.

    Its weights were never saved, so its name is free for the next try.
    """
    earlier = {note.name for note in store.load_notes(key)}
    names: set[str] = set()
    try:
        yield names.add
    except BaseException:
        for note in store.load_notes(key):
            if note.name in names - earlier:
                store.note_path(note).unlink(missing_ok=True)
        raise


def _save(note: store.MarkNote) -> None:
    try:
        store.save_note(note)
    except EditMarkError as error:
        warn(f"The release {one_line(note.name)} isn't recorded in the key store. {error}")


def record_files(model: Any, key: WatermarkKey, digests: dict[str, str]) -> None:
    """Add the SHA-256 of the files that a release was saved in to its note, if it has one."""
    if (note := own_mark(model, key)) and note.checksum and note.files != digests:
        _save(replace(note, files=digests))


def known_marks(model: Any, key: WatermarkKey | None = None) -> list[store.MarkNote]:
    """Return the notes whose marked matrix this model holds."""
    digest = memoised(lambda layer: (name := local_layer_name(model, layer)) and _matrix_digest(model, name))
    return [mark for mark in store.load_notes(key) if digest(mark.layer) == mark.digest]


def own_mark(model: Any, key: WatermarkKey) -> store.MarkNote | None:
    """Return this key's note on these weights, if any. Several releases may share the marked matrix."""
    notes = known_marks(model, key)
    if len(notes) < 2:
        return next(iter(notes), None)
    checksum = weights.checksum(model)
    same = next((note for note in notes if note.checksum == checksum), None)
    return same or closest_release([own_weights(model)], notes) or notes[0]


def recorded_seal_version(model: Any, key: WatermarkKey) -> int:
    """Return the version of a model's seal if it is, bit for bit, a release that the key store knows. Else return 0."""
    note = own_mark(model, key)
    return note.seal_version if note and note.sealed and note.checksum == weights.checksum(model) else 0


def recorded_release(model: Any, key: WatermarkKey) -> store.MarkNote | None:
    """Return the release that a model is, or None if it was changed since, or marked elsewhere."""
    note = own_mark(model, key)
    return note if note and matches_sample(own_weights(model), note) else None


def unmarked_weights(model: Any, key: WatermarkKey) -> tuple[Tensor, Seal | None] | None:
    """Return the marked matrix as it was before marking, and any seal, if the cache still has them."""
    mark = own_mark(model, key)
    if not (stored := cache.get(f"unmarked-{mark.digest[:32]}") if mark else None):
        return None
    return stored.pop("weight"), Seal.restored(model, patterns_of(key), stored) if stored else None
