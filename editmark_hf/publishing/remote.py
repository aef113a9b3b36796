"""What a repo holds before a publish."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from huggingface_hub import HfApi
from huggingface_hub.errors import HfHubHTTPError, RepositoryNotFoundError, RevisionNotFoundError

from ..checkpoints.formats.discovery import WEIGHT_FILE
from ..checkpoints.hub.deadline import within_limits
from ..checkpoints.unmarked_copies import is_copy_by_name
from ..compat import hub_httpx
from ..errors import EditMarkError, first_line
from ..io.display import join_names
from ..io.text import read_text
from . import card, commitment

_HISTORY = 20  # Commits of each branch, tag or pull request.
_MAX_COMMITS = 200


@dataclass
class RemoteRepo:
    exists: bool = False
    has_revision: bool = False
    private: bool | None = None
    commit: str | None = None
    files: list[str] = field(default_factory=list)
    card: str | None = None


def _files_at(api: HfApi, repo_id: str, commit: str) -> list[str]:
    return within_limits(partial(api.list_repo_files, repo_id, revision=commit))


def inspect_repo(api: HfApi, repo_id: str, revision: str) -> RemoteRepo:
    """Return a repo's state at a branch, or at main if the branch is yet to be made."""
    try:
        try:
            info = within_limits(partial(api.model_info, repo_id, revision=revision))
            has_revision = True
        except RevisionNotFoundError:  # A new branch starts from main.
            info = within_limits(partial(api.model_info, repo_id, revision="main"))
            has_revision = False
    except RepositoryNotFoundError:
        return RemoteRepo()
    files = _files_at(api, repo_id, info.sha) if info.sha else []
    text = None
    if card.FILE in files:
        text = read_text(
            within_limits(partial(api.hf_hub_download, repo_id, card.FILE, revision=info.sha)), "repo's card"
        )
    return RemoteRepo(True, has_revision, info.private, info.sha, files, text)


def _holds_other_weights(api: HfApi, repo_id: str, commit: str, ours: str) -> bool:
    """Say whether a commit holds weights that weren't published under the commitment `ours`."""
    files = _files_at(api, repo_id, commit)
    if not any(WEIGHT_FILE.fullmatch(name.rpartition("/")[2]) or is_copy_by_name(name) for name in files):
        return False
    if commitment.FILE in files:
        path = within_limits(partial(api.hf_hub_download, repo_id, commitment.FILE, revision=commit))
        with suppress(EditMarkError):
            return commitment.read(path).key != ours
    return True


def _other_refs(api: HfApi, repo_id: str) -> list[tuple[str, str]]:
    """Return the name and commit of each branch, tag, conversion and pull request."""
    try:
        refs = within_limits(partial(api.list_repo_refs, repo_id, include_pull_requests=True))
    except HfHubHTTPError as error:
        if error.response.status_code == 404:  # A mirror that has no refs.
            return []
        raise
    return [
        (ref.ref, ref.target_commit)
        for ref in (*refs.branches, *refs.tags, *refs.converts, *(refs.pull_requests or ()))
    ]


def exposure_warnings(api: HfApi, repo_id: str, revision: str, tip: str, ours: str) -> Iterator[str]:
    """Yield warnings of weights that may be unmarked: in the history of the branch at `tip`, and of every other ref."""
    known: dict[str, bool] = {}

    def holds(commit: str) -> bool:
        if commit not in known:
            if len(known) == _MAX_COMMITS:
                raise ValueError(f"it has over {_MAX_COMMITS} recent commits")
            known[commit] = _holds_other_weights(api, repo_id, commit, ours)
        return known[commit]

    def exposes(commit: str) -> bool:
        history = partial(api.list_repo_commits, repo_id, revision=commit)
        return holds(commit) or any(holds(entry.commit_id) for entry in within_limits(history)[1:_HISTORY])

    exposing = []
    try:
        if exposes(tip):
            yield (
                f"Earlier revisions of {repo_id} hold weights that may be unmarked, and they stay downloadable. "
                "Comparing the two also shows the edit. Publish to a new repo, or squash this one's history."
            )
        for name, commit in _other_refs(api, repo_id):
            if name not in (revision, f"refs/heads/{revision}") and exposes(commit):
                exposing.append(name)
    except (hub_httpx.HTTPError, OSError, ValueError, KeyError) as error:  # Only warnings depend on it.
        yield f"Not all of {repo_id} could be searched for unmarked weights: {first_line(error)}. Check it yourself."
    if exposing:
        yield (
            f"Other branches, tags or pull requests of {repo_id} hold weights that may be unmarked, or did so earlier: "
            f"{join_names(exposing)}. Squashing a branch leaves those. Delete them, or publish to a new repo."
        )
