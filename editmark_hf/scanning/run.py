"""`scan`: a quick read of each repo's weights, several at a time. Results are cached, so that a scan can resume."""

import os
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace

from ..checkpoints.source import Source
from ..config import RELEASE, require_int
from ..errors import EditMarkError, first_line
from ..evidence import weights
from ..evidence.base import Case
from ..evidence.verdict import require_alpha
from ..io import cache
from ..io.files import timestamp
from ..io.progress import Progress, bars, progress_reporter
from ..scheme.key import WatermarkKey
from ..scheme.significance import DEFAULT_ALPHA, PROVABLE
from ..scheme.store import KeyLike, resolve_key
from ..suspects.repo import RepoSuspect
from ..suspects.repo_model import STALE
from .report import Scan, ScanRow
from .repos import Repos, named_sources, search_sources

_CACHE_VERSION = 2  # Raise it when a scan reads more, so that no repo stays cleared by a lesser read.


def _display_name(source: Source) -> str:
    return f"{source.name}@{source.revision}" if source.revision else os.fspath(source.name)


def _scan_repo(source: Source, key: WatermarkKey, resume: bool) -> ScanRow:
    """Read one repo. Its p-value isn't yet corrected for the other repos."""
    row = ScanRow(_display_name(source))
    try:
        suspect = RepoSuspect(source)
        row = replace(row, revision=suspect.revision)
        if suspect.is_stale:
            raise EditMarkError(STALE)
        # A commit's content never changes. A folder's may, so it isn't cached.
        entry = row.revision and cache.entry_name(
            "scan", RELEASE, _CACHE_VERSION, key.commitment, source.name, row.revision
        )
        if entry and resume and (cached := cache.get_json(entry)):
            return replace(row, **cached)
        finding = weights.evaluate(Case(suspect, key), quick=True)
    except EditMarkError as error:
        return replace(row, error=str(error))
    except Exception as error:  # One repo, however it was made, must not end the scan.
        return replace(row, error=f"Reading it failed ({type(error).__name__}: {first_line(error)}). Verify it alone.")
    result = {"p_value": finding.p, "z": finding.details["z"]}
    if finding.inconclusive_reason:
        return replace(row, **result, error=str(finding.inconclusive_reason))
    if entry:
        cache.put_json(entry, result)
    return replace(row, **result)


def _corrected(row: ScanRow, count: int, alpha: float) -> ScanRow:
    """Apply the Bonferroni correction for every repo that was to be read, and decide."""
    if row.p_value is None:
        return row
    p = min(1.0, row.p_value * count)
    if p > alpha and row.error:
        return replace(row, p_value=None, z=None)
    return replace(row, p_value=p, detected=p <= alpha, provable=p <= alpha and p <= PROVABLE)


def scan(
    repos: Repos | None,
    key: KeyLike,
    *,
    author: str | None = None,
    base_model: str | None = None,
    search: str | None = None,
    limit: int | None = None,
    token: str | bool | None = None,
    alpha: float = DEFAULT_ALPHA,
    workers: int = 4,
    resume: bool = True,
    progress: Progress | None = bars,
) -> Scan:
    """Look for the key's seal in many repos, from up to 30 MB of each model. What is read doesn't depend on the key.

    Args:
        repos: Repos (`acme/model` or `acme/model@revision`), folders, GGUF files, or a file that lists them. It may be
            None if there is a search.
        author: Also search the Hub for this user's or organisation's models.
        base_model: Or for the fine-tunes, merges and quantisations that name this repo as their base.
        search: Or for those with this text in their name. Given together, the three narrow one search.
        limit: How many repos a search may add. The most downloaded come first.
        alpha: The chance of accusing any innocent repo at all.
        workers: How many repos are read at once. Each takes about 100 MB.
        resume: Reuse what an earlier scan with this key found at the same commit.
    """
    key = resolve_key(key)
    require_alpha(alpha)
    require_int("workers", workers, 1, 64)
    defaults = Source("", token=token, quick=True)
    listed = [*named_sources(repos, defaults), *search_sources(author, base_model, search, limit, defaults)]
    if not (sources := {_display_name(source): source for source in listed}.values()):
        cause = "The search found no repos" if author or base_model or search else "There are no repos to scan"
        raise EditMarkError(f"{cause}. Name some, or check `author`, `base_model` and `search`.")
    pool = ThreadPoolExecutor(workers)
    try:
        with progress_reporter(progress) as progress:
            progress("Scanning", 0, len(sources))
            jobs = [pool.submit(_scan_repo, source, key, resume) for source in sources]
            for done, _ in enumerate(as_completed(jobs), 1):
                progress("Scanning", done, len(jobs))
    finally:
        defaults.gate.abandoned = True
        pool.shutdown(wait=False, cancel_futures=True)
    rows = [_corrected(job.result(), len(jobs), alpha) for job in jobs]
    rows.sort(key=lambda row: (row.p_value is None, row.p_value or 0, -(row.z or 0), row.repo))
    return Scan(tuple(rows), alpha, key.fingerprint, timestamp())
