"""What a repo holds before a publish."""

from contextlib import suppress
from dataclasses import dataclass, field

from huggingface_hub import HfApi
from huggingface_hub.errors import RepositoryNotFoundError, RevisionNotFoundError

from ..checkpoints.formats.discovery import WEIGHT_FILE
from ..compat import hub_httpx
from ..errors import EditMarkError
from ..io.text import read_text
from . import card, commitment

_HISTORY = 20


@dataclass
class RemoteRepo:
    exists: bool = False
    has_revision: bool = False
    private: bool | None = None
    commit: str | None = None
    files: list[str] = field(default_factory=list)
    card: str | None = None


def inspect_repo(api: HfApi, repo_id: str, revision: str) -> RemoteRepo:
    """Return a repo's state at a branch, or at main if the branch is yet to be made."""
    try:
        try:
            info = api.model_info(repo_id, revision=revision)
            has_revision = True
        except RevisionNotFoundError:  # A new branch starts from main.
            info = api.model_info(repo_id, revision="main")
            has_revision = False
    except RepositoryNotFoundError:
        return RemoteRepo()
    files = api.list_repo_files(repo_id, revision=info.sha) if info.sha else []
    text = None
    if card.FILE in files:
        text = read_text(api.hf_hub_download(repo_id, card.FILE, revision=info.sha), "repo's card")
    return RemoteRepo(True, has_revision, info.private, info.sha, files, text)


def exposes_other_weights(api: HfApi, repo_id: str, remote: RemoteRepo, ours: str) -> bool:
    """Say whether a recent revision holds weights that weren't published under the commitment `ours`."""

    def exposed(commit: str | None, files: list[str]) -> bool:
        if not any(WEIGHT_FILE.fullmatch(name.rpartition("/")[2]) for name in files):
            return False
        if commitment.FILE in files:
            with suppress(EditMarkError):
                return commitment.read(api.hf_hub_download(repo_id, commitment.FILE, revision=commit)).key != ours
        return True

    if not remote.commit or exposed(remote.commit, remote.files):
        return bool(remote.commit)
    with suppress(hub_httpx.HTTPError, OSError):  # Only a warning depends on the history.
        earlier = [entry.commit_id for entry in api.list_repo_commits(repo_id, revision=remote.commit)[1:_HISTORY]]
        return any(exposed(commit, api.list_repo_files(repo_id, revision=commit)) for commit in earlier)
    return False
