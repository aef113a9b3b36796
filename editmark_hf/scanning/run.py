"""`scan`: a quick read of each repo's weights, several at a time, under one key or many."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from ..checkpoints.hub.calls import HubError, disabled_error
from ..checkpoints.source import Source
from ..config import require_int
from ..errors import EditMarkError, warn
from ..evidence.verdict import require_alpha
from ..io.files import timestamp
from ..io.progress import Progress, bars, progress_reporter
from ..io.retry import RateLimitGate
from ..scheme import store
from ..scheme.key import WatermarkKey
from ..scheme.significance import DEFAULT_ALPHA, PROVABLE
from ..suspects.original import Original
from .history import History
from .listed import ListedRepo
from .reading import Reading, RepoReader
from .report import Scan, ScanKey, ScanRow
from .repos import Repos, named_sources
from .revisions import MAX_REVISIONS, list_revisions
from .searches import Names, Search, as_names, exclusion


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """The arguments of `scan` that don't choose repos or keys."""

    revisions: bool = False
    original: Any = None
    new: bool = False
    token: str | bool | None = None
    alpha: float = DEFAULT_ALPHA
    workers: int = 4
    resume: bool = True


@dataclass(frozen=True)
class _Candidate:
    source: Source
    listed: ListedRepo | None = None


Result = tuple[ScanRow, Reading]
"""A row that names a repo or one of its revisions, and what was read there."""


def _display_name(source: Source) -> str:
    return f"{source.name}@{source.revision}" if source.revision else os.fspath(source.name)


def _read_other_revisions(reader: RepoReader, row: ScanRow, head: Reading) -> Iterator[Result]:
    """Read each revision of a repo whose weight files aren't all in one that is read already."""
    source = head.source
    whole = Reading(source)
    with whole.noting_errors():
        revisions = [revision for revision in list_revisions(source) if revision.commit != head.commit]
        covered = [{*(head.digests or ())}]
        for revision in revisions[:MAX_REVISIONS]:
            reading = reader.identify(replace(source, revision=revision.commit), revision.commit)
            if reading.digests is None or not any(digests.issuperset(reading.digests) for digests in covered):
                covered.append({*(reading.digests or ())})
                yield replace(row, repo=f"{source.name}@{revision.name}", ref=revision.ref), reader.read(reading)
        if len(revisions) > MAX_REVISIONS:
            raise EditMarkError(f"Only {MAX_REVISIONS} of its revisions are read. Name others as repo@revision.")
    if whole.error:
        yield replace(row, repo=f"{source.name} (other revisions)"), whole


def _read_candidate(reader: RepoReader, candidate: _Candidate, revisions: bool) -> list[Result]:
    listed = candidate.listed
    row = ScanRow(_display_name(candidate.source), path=listed.path if listed else ())
    if listed and listed.disabled:
        return [(row, Reading(candidate.source, listed.commit, error=disabled_error(listed.id)))]
    head = reader.read(reader.identify(candidate.source, listed.commit if listed else None))
    is_withheld = isinstance(head.error, HubError) and head.error.reason != "failed"
    if revisions and head.commit and not is_withheld:
        return [(row, head), *_read_other_revisions(reader, row, head)]
    return [(row, head)]


def _read_all(
    reader: RepoReader, candidates: Sequence[_Candidate], gate: RateLimitGate, options: ScanOptions, progress: Progress
) -> list[Result]:
    """Read the candidates, several at a time. A revision that was named, and is found again, counts once."""
    pool = ThreadPoolExecutor(options.workers)
    try:
        progress("Scanning", 0, len(candidates))
        jobs = [pool.submit(_read_candidate, reader, candidate, options.revisions) for candidate in candidates]
        for done, _ in enumerate(as_completed(jobs), 1):
            progress("Scanning", done, len(jobs))
    finally:
        gate.abandoned = True
        pool.shutdown(wait=False, cancel_futures=True)
    return list({row.repo: (row, reading) for job in jobs for row, reading in job.result()}.values())


def _judge(row: ScanRow, reading: Reading, labels: Mapping[str, str | None], tests: int, alpha: float) -> ScanRow:
    """Fill in a row, with a Bonferroni correction for every repo that was to be read, under every key."""
    row = replace(row, revision=reading.commit)
    if error := reading.error:
        row = replace(row, error=str(error), reason=error.reason if isinstance(error, HubError) else "unreadable")
    results = reading.results
    p = {fingerprint: min(1.0, result["p_value"] * tests) for fingerprint, result in results.items()}
    threshold = min(alpha, float(PROVABLE))
    provable = {fingerprint: one["p_key_only"] * tests <= threshold for fingerprint, one in results.items()}
    best = min(results, key=lambda one: (not provable[one], results[one]["p_value"], -results[one]["z"]), default=None)
    if best is None or (error and p[best] > alpha):
        return row
    return replace(
        row,
        detected=p[best] <= alpha,
        provable=provable[best],
        p_value=p[best],
        z=results[best]["z"],
        fingerprint=best,
        label=labels[best],
        other_keys={fingerprint: value for fingerprint, value in p.items() if value <= alpha and fingerprint != best},
        needs_original=p[best] <= alpha < results[best]["p_key_only"] * tests,
    )


def _describe_keys(keys: Sequence[WatermarkKey]) -> tuple[ScanKey, ...]:
    """Describe the keys, and warn of each that has no seal to find."""
    described = tuple(ScanKey(key.fingerprint, store.label_of(key.fingerprint), store.is_sealed(key)) for key in keys)
    for key in described:
        if key.sealed is False:
            warn(
                f"Key {key} has no seal to find: no release in the key store is sealed. "
                "Look for its mark with `editmark verify`, and seal the next release."
            )
    return described


def _require_candidates(candidates: Sequence[_Candidate], search: Search, new: bool) -> None:
    """Refuse to scan nothing. Only a scheduled search may well find no repo yet."""
    if not candidates:
        cause = "The search found no repos" if search else "There are no repos to scan"
        text = f"{cause}. Name some, or check `author`, `base_model`, `like`, `search` and `exclude`."
        if not (search and new):
            raise EditMarkError(text)
        warn(text)


@contextmanager
def running_scan(
    repos: Repos | None,
    keys: Sequence[WatermarkKey],
    search: Search,
    is_excluded: Callable[[str], bool],
    options: ScanOptions,
    progress: Progress | None,
) -> Iterator[Scan]:
    """Scan, and yield the result. It counts as seen only if the block then succeeds in reporting it."""
    require_alpha(options.alpha)
    require_int("workers", options.workers, 1, 64)
    defaults = Source("", token=options.token, quick=True)
    candidates = {_display_name(source): _Candidate(source) for source in named_sources(repos, defaults)}
    described = _describe_keys(keys)
    original = None if options.original is None else Original(options.original, defaults)
    reader = RepoReader(keys, original, options.resume)
    history = History([key.fingerprint for key in keys], original is not None)
    with progress_reporter(progress) as progress:
        listed = {repo.id: repo for repo in search.run(defaults, is_excluded, options.resume, progress)}
        # A repo that the search no longer lists may be gone, or may only have lost its tag.
        for name in [*listed, *(history.listed_by(search.name) if options.new else ())]:
            # A repo's name is the suspect's to choose, so it is never taken for a folder of ours.
            candidates[name] = _Candidate(replace(defaults, name=name, remote=True), listed.get(name))
        wanted = [one for one in candidates.values() if not (one.source.remote and is_excluded(str(one.source.name)))]
        _require_candidates(wanted, search, options.new)
        results = _read_all(reader, wanted, defaults.gate, options, progress)
    contents = {row.repo: reading.content for row, reading in results}
    labels = {key.fingerprint: key.label for key in described}
    rows = [_judge(row, reading, labels, len(results) * len(keys), options.alpha) for row, reading in results]
    rows.sort(key=lambda row: (row.p_value is None, row.p_value or 0, -(row.z or 0), row.repo))
    result = Scan(tuple(rows), options.alpha, keys[0].fingerprint, timestamp(), keys=described)
    if options.new:
        rows = [replace(row, change=history.change(row, contents[row.repo])) for row in rows]
        changed = tuple(row for row in rows if row.change)
        result = replace(result, rows=changed, unchanged=tuple(row for row in rows if not row.change))
    yield result
    try:
        history.record(rows, contents, search.name, listed)
    except EditMarkError as error:
        warn(f"This scan isn't recorded, so the next with `new` will report it again. {error}")


def scan(
    repos: Repos | None,
    key: store.Keys,
    *,
    author: str | None = None,
    base_model: Names = None,
    like: Names = None,
    search: str | None = None,
    limit: int | None = None,
    exclude: Names = None,
    revisions: bool = False,
    original: Any = None,
    new: bool = False,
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
        key: A key, its file, its fingerprint or its label, or a list of them. Each repo is read once for all.
        author: Also search the Hub for this user's or organisation's models. It narrows any other search.
        base_model: Or for the descendants of these repos, through every generation, by what their cards say.
        like: Or for models of the same architecture and size as these repos or folders, whatever their cards say.
        search: Or for those with this text in their name. It narrows any other search.
        limit: How many repos a search may add. The most downloaded come first.
        exclude: Repos, globs such as `acme/chat-*`, or authors to leave out. Their descendants are still read.
        revisions: Also read each repo's other branches, tags, pull requests and earlier weights.
        original: Your unmarked model, as in `verify`. It also finds shuffled neurons, from 8 million more weights.
        new: Return only the rows that have changed since these keys were last scanned for, and those that failed.
        alpha: The chance of accusing any innocent repo at all.
        workers: How many repos are read at once. Each takes about 100 MB.
        resume: Reuse what an earlier scan with these keys found in the same files.
    """
    keys = store.resolve_keys(key)
    hub_search = Search(author, search, as_names("base_model", base_model), as_names("like", like), limit)
    is_excluded = exclusion(as_names("exclude", exclude))
    options = ScanOptions(
        revisions=revisions, original=original, new=new, token=token, alpha=alpha, workers=workers, resume=resume
    )
    with running_scan(repos, keys, hub_search, is_excluded, options, progress) as result:
        return result
