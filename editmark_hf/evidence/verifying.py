"""`verify`: ask a suspect, and judge what it says. Also its short forms for a model, a repo and a server."""

from dataclasses import dataclass, replace
from typing import Any

from ..checkpoints.source import Source
from ..config import gather
from ..files import PathLike
from ..scheme.key import WatermarkKey
from ..scheme.significance import DEFAULT_ALPHA
from ..scheme.store import KeyLike, resolve
from ..suspects import opening
from ..suspects.function import Ask, as_suspect
from ..suspects.interface import Suspect
from ..suspects.interview import Heard, interview, require_heard
from ..suspects.servers.options import REPLY_TOKENS, ServerOptions
from .verdict import Verdict, judge, require_alpha


@dataclass(frozen=True, repr=False)
class Hearing:
    verdict: Verdict  # The strongest.
    way: str  # Its way, as the suspect knows it.
    attempts: list[tuple[str, list[Heard]]]


def _hear(suspect: Suspect, key: WatermarkKey, samples: int, alpha: float, plainly: bool = False) -> Hearing:
    require_alpha(alpha)
    attempts, verdicts = [], {}
    for way, heard in interview(suspect, key.questions(), samples):
        attempts.append((way, [replace(one, others=()) for one in heard] if plainly else heard))
        verdicts[way] = judge(key, suspect, *attempts[-1], alpha, samples)
        if verdicts[way].esr == 1:
            break
    best = min(verdicts, key=lambda way: (verdicts[way].p_value, -verdicts[way].esr))
    return Hearing(verdicts[best], best, attempts)


def examine(suspect: Suspect, key: WatermarkKey, samples: int, alpha: float) -> Hearing:
    """Raises, rather than clear a suspect that wasn't really heard."""
    hearing = _hear(suspect, key, samples, alpha)
    if not hearing.verdict.detected:
        require_heard(suspect, hearing.attempts)
    return hearing


def measure(suspect: Suspect, key: WatermarkKey, *, plainly: bool = False) -> Verdict:
    """For the owner's own model, where no reply is just a miss. With `plainly`, only the likeliest lists count."""
    return _hear(suspect, key, 1, DEFAULT_ALPHA, plainly).verdict


def verify(ask: Ask | Suspect, key: KeyLike, *, samples: int = 1, alpha: float = DEFAULT_ALPHA) -> Verdict:
    """Put the key's questions to `ask`, a function from prompt to reply text, and judge the replies.

    With `samples` above 1, each question is asked that often and the replies are merged by majority.
    """
    key = resolve(key)
    return examine(as_suspect(ask), key, samples, alpha).verdict


def verify_model(model: Any, tokenizer: Any, key: KeyLike, *, alpha: float = DEFAULT_ALPHA) -> Verdict:
    """Verify a loaded model by greedy generation, through its chat template if it has one, and raw."""
    return verify(opening.open_model(model, tokenizer), key, alpha=alpha)


def verify_from_hub(
    repo_id: PathLike,
    key: KeyLike,
    *,
    revision: str | None = None,
    subfolder: str | None = None,
    gguf_file: str | None = None,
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
) -> Verdict:
    """Verify a Hub repo, a local folder or a GGUF file. The verdict's `revision` is the commit that was read.

    Args:
        gguf_file: Which GGUF file to read, if there are several.
        base: The model under a PEFT adapter, if not the one that the adapter names.
        trust_remote_code: Run the suspect's own modelling code on this machine.
        allow_pickle: Read `.bin` weights, with torch's tensors-only loader.
        device: Where to load it. By default, over all accelerators.
        hosted: Ask the repo's hosted inference and download nothing. The provider sees the questions.
        provider: Which inference provider; implies `hosted`.
    """
    key = resolve(key)
    require_alpha(alpha)
    suspect = opening.open_repo(gather(Source, locals(), name=repo_id), gather(ServerOptions, locals()))
    return verify(suspect, key, samples=samples, alpha=alpha)


def verify_endpoint(
    url: str,
    key: KeyLike,
    *,
    model: str | None = None,
    api_key: str | None = None,
    route: str | None = None,
    samples: int = 1,
    timeout: float = ServerOptions.timeout,
    retries: int = ServerOptions.retries,
    max_tokens: int = REPLY_TOKENS,
    alpha: float = DEFAULT_ALPHA,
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
    """
    key = resolve(key)
    suspect = opening.open_server(url, gather(ServerOptions, locals()))
    return verify(suspect, key, samples=samples, alpha=alpha)
