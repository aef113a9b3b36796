"""Publishing a marked model in one commit, with the key kept off the Hub."""

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi
from huggingface_hub.errors import HfHubHTTPError
from huggingface_hub.utils import validate_repo_id

from ..checkpoints.finding import WEIGHTS
from ..checkpoints.hub_errors import hub_errors
from ..checkpoints.loading import placement
from ..checkpoints.saving import save_model
from ..config import gather
from ..display.pages import render
from ..errors import EditMarkError, EditMarkWarning
from ..evidence.verifying import verify_model
from ..files import PathLike, read_text
from ..marking.recognition import own_mark
from ..models.checks import require_causal, require_fitting, require_merged
from ..scheme import store
from ..scheme.key import WatermarkKey
from . import card as cards
from . import commitment, repo
from .leaks import LeakScanner
from .options import PublishOptions

Reload = Callable[[], tuple[Any, Any]]


@dataclass(frozen=True)
class Publication:
    """What was published, or in a dry run what would be.

    Attributes:
        files: The size in bytes of each file that leaves the machine.
        deleted: The stale files that the commit removes.
        commit: The commit's id, and None in a dry run.
        url: The commit's page, or the pull request's.
    """

    repo_id: str
    files: dict[str, int]
    card: str = field(repr=False)
    deleted: tuple[str, ...] = ()
    commit: str | None = None
    url: str | None = None


def _folder_files(folder: Path) -> dict[str, Path]:
    found = {path.relative_to(folder).as_posix(): path for path in sorted(folder.rglob("*")) if path.is_file()}
    return {name: path for name, path in found.items() if not name.startswith((".git/", ".cache/"))}


def _goes_up(name: str) -> bool:
    """Hidden files stay here. So do weights other than those that were checked: they may be unmarked."""
    base = name.rpartition("/")[2]
    if WEIGHTS.fullmatch(base):
        return name.startswith("model") and name == base and ".safetensors" in name
    hidden = any(part.startswith(".") for part in name.split("/")) and name != ".gitattributes"
    return not hidden and name not in (cards.FILE, commitment.FILE)


def _section(model: Any, tokenizer: Any, key: WatermarkKey, repo_id: str) -> str:
    """The card's section, with figures from the saved files. Refuses files that don't carry the mark."""
    verdict = verify_model(model, tokenizer, key)
    if not verdict.detected:
        raise EditMarkError(
            f"Nothing was published: the saved model doesn't carry the mark of key {key.fingerprint}. "
            "Run apply_editmark first, and pass the key that it returns."
        )
    return render(
        "publishing/card.md", commitment=key.commitment, esr=verdict.esr, mark=own_mark(model, key), repo_id=repo_id
    )


def publish_folder(
    folder: Path, repo_id: str, given: store.KeyLike, options: PublishOptions, reload: Reload
) -> Publication:
    """Publish a saved model. `reload` returns the model and tokenizer from `folder`."""
    key = store.resolve(given)
    with hub_errors(repo_id, "publish to"):
        validate_repo_id(repo_id)
    store.keep(key)

    scanner = LeakScanner(key, given, repo_id, options.allow_message)
    everything = _folder_files(folder)
    for name, path in everything.items():
        scanner.check_file(name, path)
    texts = (repo_id, options.revision, options.commit_message, options.commit_description, *(options.tags or ()))
    scanner.check("the repo's name, a tag or the commit's text", "\n".join(filter(None, texts)).encode())
    own_card = options.card
    if own_card is None and cards.FILE in everything:
        own_card = read_text(everything[cards.FILE], "card")
    scanner.check("the card", (own_card or "").encode())

    files: dict[str, Path | bytes] = {name: path for name, path in everything.items() if _goes_up(name)}
    if not any(name.endswith(".safetensors") for name in files):
        raise EditMarkError(f"{folder} has no model.safetensors. Save the model with save_pretrained.")
    section = _section(*reload(), key, repo_id)
    if options.disclose:
        files[commitment.FILE] = commitment.document(key).encode()

    def planned(existing: str | None) -> Publication:
        text = cards.compose(existing, repo_id, section if options.disclose else None, options.tags)
        files[cards.FILE] = text.encode()
        sizes = {name: len(item) if isinstance(item, bytes) else item.stat().st_size for name, item in files.items()}
        return Publication(repo_id, sizes, text)

    plan = planned(own_card)
    if options.dry_run:
        return plan
    api = HfApi(token=options.token)
    with hub_errors(repo_id, "publish to"):
        repo_id, remote = _open_repo(api, repo_id, key, options)
        if own_card is None and remote.card:
            scanner.check("the repo's card", remote.card.encode())
            plan = planned(remote.card)
        return _commit(api, replace(plan, repo_id=repo_id), files, remote, options)


def _open_repo(api: HfApi, repo_id: str, key: WatermarkKey, options: PublishOptions) -> tuple[str, repo.Remote]:
    revision = options.revision or "main"
    remote = repo.inspect(api, repo_id, revision) if "/" in repo_id else repo.Remote()
    if not remote.exists:
        repo_id = api.create_repo(repo_id, private=options.private, exist_ok=True).repo_id
        remote = repo.inspect(api, repo_id, revision)
    if options.private and not remote.private:
        raise EditMarkError(f"{repo_id} is public, and `private` can't change that. Make it private in its settings.")
    if repo.exposes_other_weights(api, repo_id, remote, key.commitment):
        warnings.warn(
            f"Earlier revisions of {repo_id} hold weights that may be unmarked, and they stay downloadable. "
            "Comparing the two also shows the edit. Publish to a new repo, or squash this one's history.",
            EditMarkWarning,
            stacklevel=4,
        )
    return repo_id, remote


def _commit(
    api: HfApi, plan: Publication, files: dict[str, Path | bytes], remote: repo.Remote, options: PublishOptions
) -> Publication:
    if options.revision and not remote.has_revision and not options.revision.startswith("refs/pr"):
        try:
            api.create_branch(plan.repo_id, branch=options.revision, revision=remote.commit, exist_ok=True)
        except HfHubHTTPError as error:
            if not (options.create_pr and error.response.status_code == 403):
                raise
    stale = [n for n in remote.files if n not in files and (WEIGHTS.fullmatch(n) or n == commitment.FILE)]
    additions = [CommitOperationAdd(name, item) for name, item in files.items()]
    info = api.create_commit(
        plan.repo_id,
        [*additions, *map(CommitOperationDelete, stale)],
        commit_message=options.commit_message or "Upload model",
        commit_description=options.commit_description,
        revision=options.revision,
        create_pr=options.create_pr,
        parent_commit=remote.commit,  # If someone else commits meanwhile, fail rather than mix with their files.
    )
    return replace(plan, deleted=tuple(stale), commit=info.oid, url=info.pr_url or info.commit_url)


def push_to_hub(
    model: Any,
    tokenizer: Any,
    repo_id: str,
    key: store.KeyLike,
    *,
    private: bool | None = None,
    token: str | bool | None = None,
    revision: str | None = None,
    commit_message: str | None = None,
    commit_description: str | None = None,
    create_pr: bool = False,
    max_shard_size: int | str = "50GB",
    tags: list[str] | None = None,
    card: PathLike | None = None,
    disclose: bool = True,
    allow_message: bool = False,
    dry_run: bool = False,
) -> Publication:
    """Publish the weights, tokenizer, card and commitment in one commit. The key stays on this machine.

    The arguments up to `tags` work as in transformers.

    Args:
        card: A model card's file, or its text. By default the repo's own card is kept.
        disclose: With False, nothing published shows that there is a mark.
        allow_message: Publish even though the card or commit text holds the watermark's message.
        dry_run: Run every local check and list the files, without contacting the Hub.
    """
    store.resolve(key)
    require_causal(model)
    require_merged(model)
    require_fitting(model, tokenizer)
    text = card if card is None or (isinstance(card, str) and "\n" in card) else read_text(card, "card")
    options = gather(PublishOptions, locals(), card=text)
    with tempfile.TemporaryDirectory() as folder:

        def reload() -> tuple[Any, Any]:
            return type(model).from_pretrained(folder, device_map=placement(None)), type(tokenizer).from_pretrained(
                folder
            )

        save_model(model, tokenizer, Path(folder), max_shard_size)
        return publish_folder(Path(folder), repo_id, key, options, reload)
