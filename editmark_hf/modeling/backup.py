"""Changing many parameters in place. Each original goes to disk first, so no second copy is held in memory."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from ..errors import EditMarkError, first_line
from ..io import cache
from ..io.cache import cache_folder
from ..io.files import require_folder
from . import weights
from .weights import read, write


@dataclass(repr=False)
class WeightBackup:
    model: Any
    folder: Path
    _writer: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1))
    _saving: dict[str, Future[None]] = field(default_factory=dict)
    _saved: set[str] = field(default_factory=set)
    _changed: set[str] = field(default_factory=set)

    def _save(self, name: str, values: Tensor) -> None:
        try:
            save_file({"weight": values.cpu().contiguous()}, self.folder / name)
        except (OSError, SafetensorError) as error:
            raise EditMarkError(
                f"Cannot keep the original weights in {cache_folder()}: {first_line(error)}. "
                "Make room there, or set EDITMARK_CACHE."
            ) from None
        self._saved.add(name)

    def save_ahead(self, names: Iterable[str]) -> None:
        """Start saving parameters on another thread, so that `take` need not wait. Until then they must not change."""
        for name in names:
            parameter = self.model.get_parameter(name)
            if not (parameter.is_meta or parameter.is_mps):  # Operations on MPS from two threads can abort the process.
                self._saving[name] = self._writer.submit(self._save, name, parameter.detach())

    def take(self, name: str) -> Tensor:
        """A parameter's values, which the caller may then replace."""
        values = weights.read(self.model, name)
        if name in self._saving:
            self._saving.pop(name).result()
        if name not in self._saved:
            self._save(name, values)
        self._changed.add(name)
        return values

    def stop_saving(self) -> None:
        self._writer.shutdown(cancel_futures=True)

    def restore(self) -> None:
        """A second Ctrl-C waits until every weight is back."""
        interrupted = False
        while self._changed:
            try:
                for name in list(self._changed):
                    weights.write(self.model, name, load_file(self.folder / name)["weight"])
                    self._changed.discard(name)
            except KeyboardInterrupt:
                interrupted = True
        if interrupted:
            raise KeyboardInterrupt


@contextmanager
def backup_weights(model: Any) -> Iterator[WeightBackup]:
    """Whatever was taken is put back if the block fails."""
    require_folder(cache_folder())
    with cache.scratch_folder() as folder:
        backup = WeightBackup(model, folder)
        try:
            yield backup
        except BaseException:
            backup.restore()
            raise
        finally:
            backup.stop_saving()


@contextmanager
def restoring(model: nn.Module, name: str, *, always: bool = True) -> Iterator[Tensor]:
    """Yield a copy of a parameter, and put it back afterwards: always, or only if the block fails."""
    original = read(model, name).clone()
    undo = True
    try:
        yield original
        undo = always
    finally:
        if undo:
            write(model, name, original)
