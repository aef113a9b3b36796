"""`verify`, and its short forms for a loaded model, a repo, a server and text."""

from collections.abc import Iterable, Sequence
from typing import Any

from ..checkpoints.source import Source
from ..errors import EditMarkError, warn
from ..io.files import PathLike
from ..io.progress import Progress, bars
from ..scheme.exhibit import Exhibit
from ..scheme.key import WatermarkKey
from ..scheme.significance import DEFAULT_ALPHA
from ..scheme.store import Keys, load_notes, resolve_keys_or_exhibits
from ..suspects import opening
from ..suspects.base import Ask, Suspect, as_suspect
from ..suspects.options import REPLY_TOKENS, ProseOptions, ServerOptions
from ..suspects.prose.recorded import RecordedSuspect
from .collecting import Kinds, collect_evidence, open_case, parse_kinds, require_conclusive
from .verdict import Verdict, require_alpha


def _require_answers_to_look_for(verdict: Verdict, keys: Sequence[WatermarkKey]) -> None:
    """Refuse to clear a suspect by the answers alone if no release has them, and warn if some have none."""
    if verdict.detected or verdict.evidence.keys() & {"weights", "prose"}:
        return
    answers = [[note.answers for note in load_notes(key)] for key in keys]
    remedy = 'To look for the seal, give "seal" or "prose" as `evidence`.'
    if all(own and not any(own) for own in answers):
        raise EditMarkError(
            f"No verdict on {verdict.suspect}: your releases have the seal alone, and no answers. {remedy}"
        )
    if not all(map(all, answers)):
        warn(f"Some of your releases have the seal alone, and a copy of those gives no answers. {remedy}")


def kinds_for_exhibit(kinds: Sequence[str] | None, has_weights: bool) -> list[str]:
    """Return the one kind of evidence that an exhibit can test. Refuse any other, and a suspect without weights."""
    if not has_weights or kinds not in (None, ["weights"]):
        raise EditMarkError(
            "An exhibit tests only weights: those of a repo, a folder, a GGUF file or a loaded model. "
            "For any other evidence, give the key."
        )
    return ["weights"]


def verify(
    ask: Ask | Suspect,
    key: Keys,
    *,
    samples: int = 1,
    alpha: float = DEFAULT_ALPHA,
    evidence: Kinds | None = None,
    original: Any = None,
    budget: int | None = None,
    prompts: Iterable[str] | PathLike | None = None,
    transcript: PathLike | None = None,
    progress: Progress | None = bars,
) -> Verdict:
    """Look for the key's mark in a suspect: a function from prompt to reply text, or what `open_suspect` returns.

    Args:
        key: A key, its file, its fingerprint or its label. Or a list of them: the verdict is then that of the key
            that fits best, corrected for their number. An exhibit's file may stand for a key, to test weights.
        samples: Ask each question this often, and merge the replies by majority.
        evidence: Some of `"replies"`, `"likelihoods"`, `"weights"` and `"prose"`. Each is then tried, or is an error.
            `"seal"` is another name for `"weights"`.
            By default, all that the suspect offers but prose, until one settles it.
        original: Your unmarked model or a close relative: a repo, a folder, a loaded model, or one with its tokenizer
            in a tuple. It finds a far fainter mark, and prose needs it. What it finds is never `provable`.
        budget: The most tokens of prose that the suspect is to write. By default, 50,000.
        prompts: Your own prompts for prose: a list or a file.
        transcript: Where to save the prose, and to resume from. By default, in the key store.
        progress: For prose, as in `apply_editmark`. The default also says what it will cost, on standard error.
    """
    suspect = as_suspect(ask)
    keys = resolve_keys_or_exhibits(key)
    kinds = parse_kinds(evidence)
    if isinstance(keys[0], Exhibit):
        kinds = kinds_for_exhibit(kinds, "weights" in suspect.evidence_kinds)
    require_alpha(alpha)
    prose = ProseOptions(budget=budget, prompts=prompts, transcript=transcript, progress=progress)
    case = open_case(suspect, keys[0], samples, kinds, original, prose)
    examination = collect_evidence(case, kinds, alpha, keys=keys)
    require_conclusive(examination)
    _require_answers_to_look_for(examination.verdict, keys)
    return examination.verdict


def verify_model(
    model: Any,
    tokenizer: Any,
    key: Keys,
    *,
    alpha: float = DEFAULT_ALPHA,
    evidence: Kinds | None = None,
    original: Any = None,
    budget: int | None = None,
    prompts: Iterable[str] | PathLike | None = None,
    transcript: PathLike | None = None,
    progress: Progress | None = bars,
) -> Verdict:
    """Verify a loaded model, through its chat template if it has one, and raw. The keywords are those of `verify`."""
    return verify(
        opening.open_model(model, tokenizer),
        key,
        alpha=alpha,
        evidence=evidence,
        original=original,
        budget=budget,
        prompts=prompts,
        transcript=transcript,
        progress=progress,
    )


def verify_from_hub(
    repo_id: PathLike,
    key: Keys,
    *,
    revision: str | None = None,
    subfolder: str | None = None,
    gguf_file: str | None = None,
    weights_file: str | None = None,
    base: PathLike | None = None,
    token: str | bool | None = None,
    trust_remote_code: bool = False,
    allow_pickle: bool = False,
    device: str | None = None,
    hosted: bool = False,
    provider: str | None = None,
    samples: int = 1,
    timeout: float = ServerOptions.timeout,
    alpha: float = DEFAULT_ALPHA,
    evidence: Kinds | None = None,
    original: Any = None,
    budget: int | None = None,
    prompts: Iterable[str] | PathLike | None = None,
    transcript: PathLike | None = None,
    progress: Progress | None = bars,
) -> Verdict:
    """Verify a Hub repo, a local folder or a GGUF file. The verdict's `revision` is the commit that was read.

    Args:
        gguf_file: Which GGUF file to read, if there are several.
        weights_file: Judge only the model whose weights are in this file or index. By default, all that it holds.
        base: The model under a PEFT adapter, if not the one that the adapter names. Since you choose it, it counts as
            `original` does: the verdict is never `provable`.
        trust_remote_code: Run the suspect's own modelling code on this machine.
        allow_pickle: Read `.bin` weights, with torch's tensors-only loader.
        device: Where to load it. By default, over all accelerators.
        hosted: Ask the repo's hosted inference and download nothing. The provider sees the questions.
        provider: Which inference provider; implies `hosted`.
        evidence: As in `verify`. With `["weights"]` alone, a few megabytes are read, and nothing is loaded.
    """
    key = resolve_keys_or_exhibits(key)
    evidence = parse_kinds(evidence)
    require_alpha(alpha)
    source = Source(
        repo_id,
        revision=revision,
        subfolder=subfolder,
        gguf_file=gguf_file,
        weights_file=weights_file,
        base=base,
        token=token,
        trust_remote_code=trust_remote_code,
        allow_pickle=allow_pickle,
        device=device,
    )
    suspect = opening.open_repo(source, ServerOptions(hosted=hosted, provider=provider, timeout=timeout))
    return verify(
        suspect,
        key,
        samples=samples,
        alpha=alpha,
        evidence=evidence,
        original=original,
        budget=budget,
        prompts=prompts,
        transcript=transcript,
        progress=progress,
    )


def verify_endpoint(
    url: str,
    key: Keys,
    *,
    model: str | None = None,
    api_key: str | None = None,
    route: str | None = None,
    samples: int = 1,
    timeout: float = ServerOptions.timeout,
    retries: int = ServerOptions.retries,
    max_tokens: int = REPLY_TOKENS,
    alpha: float = DEFAULT_ALPHA,
    evidence: Kinds | None = None,
    original: Any = None,
    budget: int | None = None,
    prompts: Iterable[str] | PathLike | None = None,
    transcript: PathLike | None = None,
    progress: Progress | None = bars,
) -> Verdict:
    """Verify the model behind a server. Asking shows the server these questions, and its owner may log them.

    Args:
        url: The API's base URL, such as `http://127.0.0.1:8000/v1`.
        model: The model's name, if only one of the server's is to be asked. By default up to 16 are.
        api_key: The only credential sent. Your Hugging Face token never is.
        route: `"chat"`, `"messages"`, `"ollama"`, `"completions"`, `"ollama-raw"` or `"tgi"`. By default, all.
        samples: Ask each question this often and merge the replies, for a server that samples.
        timeout: Seconds for one whole request.
        retries: Further tries after a rate limit, a server error or a broken connection.
        max_tokens: The longest reply asked for at first. One that is cut before its answer gets up to 4,096.
        evidence: As in `verify`. Naming `"likelihoods"` feeds the server each answer's earlier numbers, which finds
            more, and **shows it the answers**. Only `"prose"` uses `original`.
    """
    key = resolve_keys_or_exhibits(key)
    server = ServerOptions(
        model=model, api_key=api_key, route=route, timeout=timeout, retries=retries, max_tokens=max_tokens
    )
    suspect = opening.open_server(url, server)
    return verify(
        suspect,
        key,
        samples=samples,
        alpha=alpha,
        evidence=evidence,
        original=original,
        budget=budget,
        prompts=prompts,
        transcript=transcript,
        progress=progress,
    )


def verify_text(
    text: Iterable[Any] | PathLike,
    key: Keys,
    *,
    original: Any,
    alpha: float = DEFAULT_ALPHA,
    budget: int | None = None,
    progress: Progress | None = bars,
) -> Verdict:
    """Look for the key's seal in prose that a suspect already wrote. The keywords are those of `verify`.

    Args:
        text: A file of plain text, JSON Lines or CSV, or a saved transcript. Or a list of strings, or of records with
            a `prompt` and a `reply`.
    """
    return verify(RecordedSuspect(text), key, alpha=alpha, original=original, budget=budget, progress=progress)
