"""Reading one repo for a scan. Results are cached by the files' digests, so that the same weights are read once."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from threading import Lock
from typing import Any, TypedDict

from torch import Tensor

from ..checkpoints.formats.inventory import NoWeightsError
from ..checkpoints.formats.reader import TensorReader
from ..checkpoints.hub.calls import HubError
from ..checkpoints.source import Source
from ..config import RELEASE
from ..errors import EditMarkError, first_line
from ..evidence.weights import find_seals
from ..io import cache
from ..modeling.weight_map import WeightMap
from ..scheme.key import WatermarkKey
from ..scheme.opened_parts import counted_patterns
from ..seal.align import original_layout
from ..seal.pattern_set import KeyPatterns
from ..suspects.original import Original
from ..suspects.repo import RepoSuspect
from ..suspects.repo_model import STALE

_CACHE_VERSION = 4  # Raise it when a scan reads more, so that no repo stays cleared by a lesser read.
_ORIGINAL_BYTES = 512 << 20


class KeyResult(TypedDict):
    """What a repo's weights show under one key. It isn't corrected for other repos or keys."""

    p_value: float
    p_key_only: float
    z: float


@dataclass
class Reading:
    """What is known of a repo at one revision."""

    source: Source
    commit: str | None = None
    content: str | None = None  # The same for all repos whose weights are. None for a local folder, which may change.
    digests: list[str] | None = None  # Of its weight files, if the Hub gives them.
    results: dict[str, KeyResult] = field(default_factory=dict)  # By each key's fingerprint.
    error: EditMarkError | None = None  # Why it wasn't read, or not all of it.
    suspect: RepoSuspect | None = None

    @contextmanager
    def noting_errors(self) -> Iterator[None]:
        """Record any error of the block. One repo, however it was made, must not end the scan."""
        try:
            yield
        except EditMarkError as error:
            self.error = error
        except Exception as error:
            cause = f"{type(error).__name__}: {first_line(error)}"
            self.error = EditMarkError(f"Reading it failed ({cause}). Verify it alone.")


class _CachedOriginal(TensorReader):
    """Keeps the original's rows, since every repo is compared with the same ones."""

    def __init__(self, original: Original) -> None:
        self._reader = original.tensor_reader()
        self._rows = cache.MemoryCache(_ORIGINAL_BYTES)
        self._weight_map = self._reader.weight_map()
        self.shapes = self._reader.shapes
        layout = original_layout(self, 0)
        # For the cache, its weights are identified by its commit, or else by the first row of each matrix.
        first_rows = (cache.tensor_digest(self.rows(matrix.tensor, matrix.index, 0, 1)) for matrix in layout[:128])
        self.identity = original.revision or list(first_rows)

    def weight_map(self) -> WeightMap:
        return self._weight_map

    def row_bytes(self, name: str) -> int | None:
        return self._reader.row_bytes(name)

    def rows(self, name: str, index: int, start: int, stop: int) -> Tensor:
        place = (name, index, start, stop)
        return self._rows.get(place, partial(self._reader.rows, *place))


class RepoReader:
    """Reads the repos of one scan, from any thread. With `resume`, it takes what earlier scans found."""

    def __init__(self, keys: Sequence[WatermarkKey], original: Original | None, resume: bool) -> None:
        self._fingerprints = [key.fingerprint for key in keys]
        self._patterns = KeyPatterns([*map(counted_patterns, keys)])
        # A result is cached by its key, and by the parts of the seal that were open.
        self._cache_keys = {
            key.fingerprint: " ".join(map(str, [key.fingerprint, *sorted(owner.left_out)]))
            for key, owner in zip(keys, self._patterns.owners, strict=True)
        }
        self._original = _CachedOriginal(original) if original else None
        self._resume = resume
        self._results: dict[str, dict[str, KeyResult]] = {}  # Of this scan, by content.
        self._locks: dict[str, Lock] = defaultdict(Lock)
        self._lock = Lock()

    def _open(self, source: Source) -> RepoSuspect:
        suspect = RepoSuspect(source)
        if suspect.is_stale:
            raise HubError(STALE)
        return suspect

    def _recall(self, reading: Reading) -> bool:
        """Fill in what an earlier scan learnt of the repo's files at this commit, and say whether one did."""
        known = cache.get_json(_commit_entry(reading)) if self._resume and reading.commit else None
        if known:
            reading.content = known["content"]
            reading.digests = known["digests"]
        return bool(known)

    def identify(self, source: Source, commit: str | None = None) -> Reading:
        """Find which weights a repo holds. If its `commit` is known and was scanned before, that takes no call."""
        reading = Reading(source, commit)
        with reading.noting_errors():
            if self._recall(reading):
                return reading
            reading.suspect = self._open(source)
            reading.commit = reading.suspect.revision
            if reading.commit and not self._recall(reading):
                try:
                    content, reading.digests = reading.suspect.content() or ((source.name, reading.commit), None)
                except NoWeightsError:
                    content, reading.digests = None, []
                reading.content = cache.entry_name("content", content)
                cache.put_json(_commit_entry(reading), {"content": reading.content, "digests": reading.digests})
        return reading

    def _test(self, reading: Reading) -> None:
        suspect = reading.suspect or self._open(replace(reading.source, revision=reading.commit))
        original: Callable[[], Any] | None = (lambda: self._original) if self._original else None
        findings = find_seals(suspect, self._patterns, original, quick=True, stop_at_proof=False)
        for fingerprint, found in zip(self._fingerprints, findings, strict=True):
            reading.results[fingerprint] = KeyResult(p_value=found.p, p_key_only=found.p_key_only, z=found.details["z"])
        reading.error = findings[0].inconclusive_reason

    def _test_once(self, reading: Reading, content: str) -> None:
        """Test the weights, unless this scan or an earlier one has tested the same under every key."""
        original = self._original and self._original.identity
        entry = cache.entry_name("scan", RELEASE, _CACHE_VERSION, content, original)
        with self._lock:
            lock = self._locks[content]
        with lock:
            cached = cache.get_json(entry) or {}
            resumed = {key: cached[name] for key, name in self._cache_keys.items() if self._resume and name in cached}
            known = self._results.get(content) or resumed
            if known.keys() >= {*self._fingerprints}:
                reading.results = {fingerprint: known[fingerprint] for fingerprint in self._fingerprints}
                return
            self._test(reading)
            if not reading.error:
                self._results[content] = reading.results
                cache.put_json(entry, cached | {self._cache_keys[key]: one for key, one in reading.results.items()})

    def read(self, reading: Reading) -> Reading:
        """Test the weights of a repo that has been identified."""
        with reading.noting_errors():
            if reading.content:
                self._test_once(reading, reading.content)
            elif not reading.error:
                self._test(reading)
        # Neither the headers nor a traceback's tensors are kept until the scan ends.
        error = reading.error and reading.error.with_traceback(None)
        if error:
            error.__cause__ = error.__context__ = None
        return replace(reading, suspect=None)


def _commit_entry(reading: Reading) -> str:
    return cache.entry_name("commit", RELEASE, _CACHE_VERSION, str(reading.source.name), reading.commit)
