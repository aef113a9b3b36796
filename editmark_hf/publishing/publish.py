"""Publishing a marked model in one commit, with the key kept off the Hub."""

import math
import os
import re
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi
from huggingface_hub.errors import HfHubHTTPError
from huggingface_hub.utils import validate_repo_id

from ..buyers.recognising import require_owners_model
from ..checkpoints import unmarked_copies
from ..checkpoints.formats import tensor_files
from ..checkpoints.formats.discovery import (
    ADAPTER,
    ADAPTER_WEIGHTS,
    WEIGHT_FILE,
    read_json,
    require_no_pointer,
    safetensors_files,
)
from ..checkpoints.hub.calls import hub_errors
from ..checkpoints.hub.deadline import within_limits
from ..checkpoints.hub.listing import ModelFiles, read_errors
from ..checkpoints.saving import save_model
from ..engine.memory import device_map_arguments
from ..engine.oom import translate_oom
from ..errors import EditMarkError, warn
from ..evidence.collecting import verify_replies
from ..io.cache import tensor_digest
from ..io.display import join_names, model_name, one_line, render_template
from ..io.files import PathLike
from ..io.text import read_text
from ..marking import history
from ..modeling import lora
from ..modeling.lora_checks import require_ordinary_lora
from ..modeling.preparation import (
    has_peft,
    is_processor,
    require_causal,
    require_matching_tokenizer,
    text_model,
    text_tokenizer,
    unwrap,
)
from ..scheme import store
from ..scheme.key import WatermarkKey, patterns_of
from ..scheme.registrations import FILE, TOKEN_FILE, save_registration
from ..seal.detect import seal_versions
from ..suspects.opening import open_model
from . import card as cards
from . import commitment, registering
from .contents import missing_from_source
from .leaks import MESSAGE, PublicLeakScanner, leak_error
from .options import PublishOptions
from .outgoing import sort_files
from .remote import RemoteRepo, exposure_warnings, inspect_repo
from .timestamps import is_token_for

_COMMIT_TIMEOUT = 120.0  # Seconds of silence. The Hub checks a commit's files before it answers.
_OUR_FILES = (FILE, TOKEN_FILE)

Reload = Callable[[], tuple[Any, Any]]


@dataclass(frozen=True)
class Publication:
    """What was published, or in a dry run what would be.

    Attributes:
        files: The size in bytes of each file that leaves the machine.
        deleted: The stale files that the commit removes.
        commit: The commit's id, and None in a dry run.
        url: The commit's page, or the pull request's.
        esr: The share of the secret questions that the saved files answer exactly, or None if they have only the seal.
        sealed: Whether the saved files carry the seal.
        private: Whether the repo is. A dry run doesn't ask the Hub, and gives what was asked for, or None.
    """

    repo_id: str
    files: dict[str, int]
    card: str = field(repr=False)
    deleted: tuple[str, ...] = ()
    commit: str | None = None
    url: str | None = None
    esr: float | None = field(default=None, repr=False)
    sealed: bool = field(default=False, repr=False)
    private: bool | None = field(default=None, repr=False)


def _check_mark(model: Any, tokenizer: Any, key: WatermarkKey) -> tuple[float | None, bool]:
    """Return `Publication`'s `esr` and `sealed`. Refuse an unmarked model, and a buyer's copy."""
    verdict = verify_replies(open_model(model, tokenizer), key)
    sealed = bool(seal_versions(text_model(model), patterns_of(key), quick=verdict.detected))
    if not (verdict.detected or sealed):
        raise EditMarkError(
            f"Nothing was published: the saved model doesn't carry the mark of key {key.fingerprint}. "
            "Mark it first, or give the key that marked it."
        )
    require_owners_model(model, tokenizer, key, "Nothing was published")
    return verdict.esr if verdict.detected else None, sealed


def _choose_files(folder: Path, scanner: PublicLeakScanner, options: PublishOptions) -> list[str]:
    """Return the files to upload, and warn of those that stay behind. Raise if any holds a secret."""
    files = ModelFiles(folder)
    with read_errors():
        weights = safetensors_files(files) or [name for name in ADAPTER_WEIGHTS[:1] if files.has(name)]
        if not weights:
            raise EditMarkError(
                f"{folder} has no model.safetensors, and no adapter_model.safetensors. Save it with save_pretrained."
            )
        require_no_pointer(files, weights)
        if not (stored := tensor_files.read_all(folder, weights)):
            raise EditMarkError(
                f"{join_names(weights, 1)} holds no tensors. If you merged an adapter, save the model that "
                "`merge_and_unload()` returned."
            )
        outgoing = sort_files(files, weights, stored, scanner, options.include, options.exclude)
    for name in _OUR_FILES:  # They are dealt with apart. The owner's name in them may be the message, by choice.
        outgoing.left.pop(name, None)
        if outgoing.secrets.get(name) == MESSAGE:
            del outgoing.secrets[name]
    for name, secret in sorted(outgoing.secrets.items()):
        raise leak_error(
            "a file's name" if scanner.secret_in(name.encode(errors="replace")) else one_line(name), secret
        )
    for text in outgoing.messages():
        warn(text)
    return sorted({*weights, *outgoing.kept} - {*_OUR_FILES})


def _adapter_base(folder: Path, names: Sequence[str]) -> str | None:
    """Return the repo of an adapter's base, "" if it has none, and None for a whole model."""
    if ADAPTER_WEIGHTS[0] not in names:
        return None
    base = read_json(ModelFiles(folder), ADAPTER).get("base_model_name_or_path") or ""
    return base if re.fullmatch(r"[\w.-]+/[\w.-]+", base) and not os.path.exists(base) else ""


def _register_options(options: PublishOptions) -> registering.RegisterOptions:
    return registering.RegisterOptions(timestamp=options.timestamp, owner=options.owner, token=options.token)


def _registration(
    folder: Path, key: WatermarkKey, uploaded: Sequence[str], options: PublishOptions
) -> dict[str, bytes] | None:
    """Return the files of a folder's registration: the one that it has, or a new one if the options ask for that."""
    how = _register_options(options)
    is_asked_for = options.timestamp is not None or options.owner is not None
    if is_asked_for:
        how = replace(how, base=options.base if registering.named_base(folder) is not None else None)
        found = registering.dated_registration(folder, key, how, only=uploaded, ask=not options.dry_run)
    elif existing := options.disclose and registering.existing_registration(folder, key, how, may_replace=False):
        found = existing
    else:
        return None
    if options.disclose and (lacking := sorted({*found.weights, *found.files} - {*uploaded})):
        raise EditMarkError(
            f"Nothing was published: the registration lists {join_names(lacking, 3)}, which would stay behind. "
            "Name that with --include."
        )
    if not options.dry_run:
        registering.keep_in_store(folder, key, found.stored)
        if is_asked_for:
            with suppress(EditMarkError):  # The folder may be read-only, and the key store has them.
                registering.write_beside_weights(folder, found.stored)
    return found.stored.by_name()


def _keep_repos_registration(repo_id: str, remote: RemoteRepo, key: WatermarkKey, options: PublishOptions) -> bool:
    """Copy the repo's dated registration into the key store, if it has one for this key. The commit may replace it."""
    if not {*_OUR_FILES} <= {*remote.files}:
        return False
    path = commitment.download(repo_id, remote.commit, options.token)
    with suppress(EditMarkError):  # It is damaged.
        found = commitment.read(path)
        if found.is_for(key) and is_token_for(found.stored.token or b"", found.stored.document):
            save_registration(key.fingerprint, found.stored)
            return True
    return False


def publish_folder(
    folder: Path, repo_id: str, given: store.KeyLike, options: PublishOptions, reload: Reload, source: str = ""
) -> Publication:
    """Publish a saved model. `reload` returns the model and tokenizer from `folder`.

    `source` is the folder or repo that the model was loaded from, if it was saved from memory.
    """
    key = store.resolve_key(given)
    with hub_errors(repo_id, "publish to"):
        validate_repo_id(repo_id)
    _register_options(options)  # Bad ones fail before the long work.
    store.store_key(key)

    scanner = PublicLeakScanner(given, repo_id, options.allow_message)
    uploaded = _choose_files(folder, scanner, options)
    texts = (repo_id, options.revision, options.commit_message, options.commit_description, *(options.tags or ()))
    scanner.check("the repo's name, a tag or the commit's text", "\n".join(filter(None, texts)))
    own_card = options.card
    if own_card is None and (folder / cards.FILE).is_file():
        own_card = cards.read(folder / cards.FILE)
    scanner.check("the card", own_card or "")

    files: dict[str, Path | bytes] = {name: folder / name for name in uploaded}
    model, tokenizer = reload()
    esr, sealed = _check_mark(model, tokenizer, key)
    figures = {"esr": esr, "mark": history.own_mark(text_model(model), key)}
    section = render_template("publishing/card.md", commitment=key.commitment, repo_id=repo_id, **figures)
    digests = commitment.weight_digests(folder, uploaded)
    if not options.dry_run:
        history.record_files(text_model(model), key, digests)
    del model  # It needn't stay in memory for the upload.
    registration = _registration(folder, key, uploaded, options)
    if options.disclose:
        files |= registration or {FILE: commitment.Commitment(key.commitment, digests).document()}

    def planned(existing: str | None) -> Publication:
        existing = existing or cards.new_card(repo_id, _adapter_base(folder, uploaded))
        text = cards.compose(existing, section if options.disclose else None, options.tags)
        files[cards.FILE] = text.encode()
        sizes = {name: len(item) if isinstance(item, bytes) else item.stat().st_size for name, item in files.items()}
        return Publication(repo_id, sizes, text, esr=esr, sealed=sealed, private=options.private)

    def warn_of_omissions(remote: Sequence[str]) -> None:
        present = {*remote, *files} - ({cards.FILE} if own_card is None and cards.FILE not in remote else set())
        lacking = missing_from_source(source, folder, present, options.token, options.dry_run) if source else []
        if lacking:
            warn(
                f"This commit lacks what {model_name(source)} has: {join_names(lacking)}. "
                "To keep everything, use `editmark embed` and `editmark push`. Or pass a `processor` and a `card`."
            )

    plan = planned(own_card)
    if options.dry_run:
        warn_of_omissions(())
        return plan
    api = HfApi(token=options.token)
    with hub_errors(repo_id, "publish to"):
        repo_id, remote = _open_repo(api, repo_id, key, options)
        if _keep_repos_registration(repo_id, remote, key, options) and options.disclose and TOKEN_FILE not in files:
            files |= _registration(folder, key, uploaded, options) or {}
            plan = planned(own_card)
        if own_card is None and remote.card:
            scanner.check("the repo's card", remote.card)
            plan = planned(remote.card)
        warn_of_omissions([name for name in remote.files if not WEIGHT_FILE.fullmatch(name)])
        return _commit(api, replace(plan, repo_id=repo_id, private=remote.private), files, remote, options)


def _open_repo(api: HfApi, repo_id: str, key: WatermarkKey, options: PublishOptions) -> tuple[str, RemoteRepo]:
    """Find or create the repo, and warn if it exposes unmarked weights. Return its full id and its state."""
    revision = options.revision or "main"
    remote = inspect_repo(api, repo_id, revision) if "/" in repo_id else RemoteRepo()
    if not remote.exists:
        repo_id = within_limits(partial(api.create_repo, repo_id, private=options.private, exist_ok=True)).repo_id
        remote = inspect_repo(api, repo_id, revision)
    if options.private and not remote.private:
        raise EditMarkError(f"{repo_id} is public, and `private` can't change that. Make it private in its settings.")
    for text in exposure_warnings(api, repo_id, revision, remote.commit, key.commitment) if remote.commit else ():
        warn(text)
    copies = filter(unmarked_copies.is_copy_by_name, remote.files)
    if staying := join_names([name for name in copies if not WEIGHT_FILE.fullmatch(name)]):
        text = f"{repo_id} keeps weights that may be unmarked: {staying}. Delete them, or publish to a new repo."
        warn(text)
    return repo_id, remote


def _commit(
    api: HfApi, plan: Publication, files: dict[str, Path | bytes], remote: RemoteRepo, options: PublishOptions
) -> Publication:
    """Upload the files and delete stale weights, in one commit."""
    if options.revision and not remote.has_revision and not options.revision.startswith("refs/pr"):
        try:
            within_limits(
                partial(api.create_branch, plan.repo_id, branch=options.revision, revision=remote.commit, exist_ok=True)
            )
        except HfHubHTTPError as error:
            if not (options.create_pr and error.response.status_code == 403):
                raise
    stale = [n for n in remote.files if n not in files and (WEIGHT_FILE.fullmatch(n) or n in _OUR_FILES)]
    additions = [CommitOperationAdd(name, item) for name, item in files.items()]
    commit = partial(
        api.create_commit,
        plan.repo_id,
        [*additions, *map(CommitOperationDelete, stale)],
        commit_message=options.commit_message or "Upload model",
        commit_description=options.commit_description,
        revision=options.revision,
        create_pr=options.create_pr,
        parent_commit=remote.commit,  # If someone else commits meanwhile, fail rather than mix with their files.
    )
    info: Any = within_limits(commit, _COMMIT_TIMEOUT, max_requests=math.inf)  # A large file goes in many parts.
    return replace(plan, deleted=tuple(stale), commit=info.oid, url=info.pr_url or info.commit_url)


def _require_saved_lora(model: Any, folder: Path) -> None:
    """Check that an adapter's file holds every factor of the model's LoRA."""
    saved = {tensor_digest(values) for values in tensor_files.read(folder / ADAPTER_WEIGHTS[0]).values()}
    factors = map(model.get_parameter, lora.all_factor_names(model))
    if not all(tensor_digest(values) in saved for values in factors):
        raise EditMarkError("Nothing was published: PEFT didn't save the whole adapter. Upgrade peft, and run again.")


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
    processor: Any = None,
    timestamp: str | None = None,
    owner: str | None = None,
) -> Publication:
    """Publish the weights or the adapter, with the tokenizer, card and commitment, in one commit. The key stays here.

    The arguments up to `tags` work as in transformers. You are warned of whatever else the model's source had.

    Args:
        card: A model card's file, or its text. By default the repo's own card is kept.
        disclose: With False, nothing published shows that there is a mark.
        allow_message: Publish even though the card or commit text holds the watermark's message.
        dry_run: Run every local check and list the files, without contacting the Hub.
        processor: That of a multimodal model. It may stand in the place of `tokenizer`, too.
        timestamp: The URL of an RFC 3161 authority. The release is registered and dated before any of it goes out.
        owner: Your name, for that registration.
    """
    store.resolve_key(key)
    processor = processor or (tokenizer if is_processor(tokenizer) else None)
    if processor is not None and not hasattr(processor, "save_pretrained"):
        raise EditMarkError(
            f"The processor is a {type(processor).__name__}. Load one with AutoProcessor.from_pretrained."
        )
    model = unwrap(model)
    tokenizer = text_tokenizer(model, tokenizer, processor)
    require_causal(text_model(model))
    if adapted := has_peft(model):
        require_ordinary_lora(model)
    require_matching_tokenizer(text_model(model), tokenizer)
    text = card if card is None or (isinstance(card, str) and "\n" in card) else read_text(card, "card")
    options = PublishOptions(
        private=private,
        revision=revision,
        commit_message=commit_message,
        commit_description=commit_description,
        create_pr=create_pr,
        tags=tags,
        card=text,
        disclose=disclose,
        allow_message=allow_message,
        dry_run=dry_run,
        timestamp=timestamp,
        owner=owner,
        token=token,
    )
    with tempfile.TemporaryDirectory() as folder:

        def reload() -> tuple[Any, Any]:
            if adapted:  # Its base is at hand only in memory, so the saved factors are compared with those there.
                _require_saved_lora(model, Path(folder))
                return model, tokenizer
            with translate_oom(), device_map_arguments(None) as where:
                return type(model).from_pretrained(folder, **where), tokenizer.from_pretrained(folder)

        save_model(model, tokenizer, Path(folder), max_shard_size, processor, offline=dry_run)
        source = "" if adapted else os.fspath(model.name_or_path)
        return publish_folder(Path(folder), repo_id, key, options, reload, source)
