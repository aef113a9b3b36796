"""Keeping a copy of the weights that are about to change, so that they can be restored bit for bit."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from ..errors import EditMarkError, first_line
from ..io import cache
from ..io.files import require_folder
from . import weights


@dataclass(repr=False)
class WeightBackup:
    """The original values of some of a model's parameters. With a `folder`, they are kept there and not in memory."""

    model: Any
    folder: Path | None = None
    _writer: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1))
    _saving: dict[str, Future[None]] = field(default_factory=dict)
    _saved: dict[str, Tensor | Path] = field(default_factory=dict)
    _changed: set[str] = field(default_factory=set)

    def _save(self, name: str, values: Tensor) -> None:
        if self.folder is None:
            self._saved[name] = values.clone()
            return
        try:
            save_file({"weight": values.cpu().contiguous()}, self.folder / name)
        except (OSError, SafetensorError) as error:
            raise EditMarkError(
                f"Cannot keep the original weights in {cache.cache_folder()}: {first_line(error)}. "
                "Make room there, or set EDITMARK_CACHE."
            ) from None
        self._saved[name] = self.folder / name

    def save_ahead(self, names: Iterable[str]) -> None:
        """Start saving parameters on another thread, so that `take` need not wait. Until then they must not change."""
        for name in names:
            parameter = self.model.get_parameter(name)
            if not (parameter.is_meta or parameter.is_mps):  # Operations on MPS from two threads can abort the process.
                self._saving[name] = self._writer.submit(self._save, name, parameter.detach())

    def take(self, name: str) -> Tensor:
        """Back a parameter up, if that isn't done yet, and return its current values. It may then be overwritten."""
        values = weights.read(self.model, name)
        if name in self._saving:
            self._saving.pop(name).result()
        if name not in self._saved:
            self._save(name, values)
        self._changed.add(name)
        return values

    def snapshot(self, name: str) -> Tensor:
        """Back a parameter up, and return a copy of its current values. A new backup in memory serves as that copy."""
        is_new_in_memory = self.folder is None and name not in self._saved
        values = self.take(name)
        return self.original(name) if is_new_in_memory else values.clone()

    def _load(self, name: str) -> Tensor:
        saved = self._saved[name]
        return load_file(saved)["weight"] if isinstance(saved, Path) else saved

    def original(self, name: str) -> Tensor:
        """Return the values that a parameter had when it was first taken. They outlast the backup's folder."""
        return self._load(name) if self.folder is None else self._load(name).clone()

    def stop_saving(self) -> None:
        self._writer.shutdown(cancel_futures=True)

    def restore(self) -> None:
        """Write back every parameter that was taken. A Ctrl-C meanwhile waits until all are back."""
        interrupted = False
        while self._changed:
            try:
                for name in list(self._changed):
                    weights.write(self.model, name, self._load(name))
                    self._changed.discard(name)
            except KeyboardInterrupt:
                interrupted = True
        if interrupted:
            raise KeyboardInterrupt


@contextmanager
def backup_weights(model: Any, *, on_disk: bool = True, always_restore: bool = False) -> Iterator[WeightBackup]:
    """Yield a backup, and restore it if the block fails, or with `always_restore` in any case."""
    if on_disk:
        require_folder(cache.cache_folder())
    with cache.scratch_folder() if on_disk else nullcontext() as folder:
        backup = WeightBackup(model, folder)
        try:
            yield backup
            if always_restore:
                backup.restore()
        except BaseException:
            backup.restore()
            raise
        finally:
            backup.stop_saving()
