"""A repo's hosted inference as a suspect, asked through Hugging Face's router without downloading it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from huggingface_hub import InferenceClient, constants
from huggingface_hub.errors import HfHubHTTPError, InferenceTimeoutError, TextGenerationError
from huggingface_hub.utils import build_hf_headers, get_session, hf_raise_for_status, validate_repo_id

from ...checkpoints.hub.api import get_record
from ...checkpoints.hub.calls import hub_errors
from ...checkpoints.hub.deadline import HubTimeoutError, within_limits
from ...checkpoints.source import Source
from ...compat import hub_httpx
from ...errors import EditMarkError
from ...io.records import Passage
from ...scheme.generator import Question
from ..base import Reply, Suspect, SuspectInfo, option_flags
from ..options import REPLY_TOKENS, ServerOptions
from . import asking
from .asking import RejectedError, TooLongError, ask_concurrently, complete_reply
from .completion import Completion, from_events
from .transport import RETRIED, TOO_LONG, TransientError, with_retries

_UNSERVED = "No provider serves this model, or no token is set. Run `hf auth login`, or leave out `hosted`."
_COMPLETIONS = {"novita": "/v3/openai/completions", "deepinfra": "/v1/openai/completions"}  # Where it isn't the usual.


class _UnservedError(RejectedError):
    """No provider offers this task for this model."""


class HostedSuspect(Suspect):
    """It has no `revision`, since a provider doesn't say which commit it serves."""

    modes = ("chat", "text generation")
    batch_size = asking.PASSAGE_BATCH
    _served = _greedy = False

    def __init__(self, repo_id: str, token: str | bool | None, options: ServerOptions) -> None:
        with hub_errors(repo_id, "ask"):
            validate_repo_id(repo_id)  # Given a URL, InferenceClient would send the user's token there.
        if token is False:  # Given none, InferenceClient sends the stored one.
            raise EditMarkError(
                "Hosted inference needs a token, and `token` is False. Give one, or leave out `hosted`."
            )
        self.name = f"{repo_id} (hosted inference)"
        self._source = Source(repo_id, token=token)
        self._timeout = options.timeout
        self._retries = options.retries
        self._arguments = [repo_id, *option_flags(options)]
        self._limit = options.max_tokens or REPLY_TOKENS
        self.passage_tokens = self._limit
        key = token if isinstance(token, str) else None
        provider: Any = options.provider  # The client checks the name.
        self._client = InferenceClient(repo_id, provider=provider, token=key, timeout=options.timeout)

    def describe(self, mode: str) -> SuspectInfo:
        decoding = "greedy" if self._greedy else "sampled"
        return SuspectInfo(self.name, mode, self._arguments, {"max_tokens": self._limit, "decoding": decoding})

    def inconclusive_reason(self) -> str | None:
        return None if self._served else _UNSERVED

    def ask_all(self, questions: Sequence[Question], mode: str) -> list[Reply] | None:
        self._greedy = True
        complete = partial(self._complete_with_retries, mode, False)
        replies = ask_concurrently(partial(complete_reply, complete, self._limit, mode == "chat"), questions)
        if all(isinstance(reply, _UnservedError) for reply in replies):
            return None
        self._served = True
        return replies

    def writing_modes(self) -> Sequence[str]:
        for mode in self.modes:
            with suppress(_UnservedError):
                self._complete_with_retries(mode, True, "Hello", 1)
                self._served = True
                return (mode,)
        return ()

    def write(self, prompts: Sequence[str], mode: str, limit: int) -> list[Passage | EditMarkError]:
        return asking.write_passages(partial(self._complete_with_retries, mode, True), mode == "chat", prompts, limit)

    def identity(self, mode: str) -> str:
        return repr((self._arguments[0], self._client.provider, mode))

    def _complete_with_retries(self, mode: str, samples: bool, prompt: str, limit: int) -> Completion:
        return with_retries(partial(self._complete, mode, samples, prompt, limit), self._retries)

    @cached_property
    def _completions_offer(self) -> tuple[str, str] | None:
        """The outside provider that serves the model as raw text, if one does, and its name for the model."""
        listed = get_record(self._source, f"models/{self._source.name}", expand=["inferenceProviderMapping"])
        mapping = listed.get("inferenceProviderMapping") or []
        if isinstance(mapping, dict):
            mapping = [offer | {"provider": provider} for provider, offer in mapping.items()]
        offers = [
            offer
            for offer in sorted(mapping, key=lambda offer: offer.get("status") != "live")
            if offer["task"] == "text-generation" and self._client.provider in (None, "auto", offer["provider"])
        ]
        if not offers or offers[0]["provider"] == "hf-inference" or not re.fullmatch(r"[\w-]+", offers[0]["provider"]):
            return None
        return offers[0]["provider"], offers[0]["providerId"]

    def _post_completion(self, provider: str, model: str, samples: bool, prompt: str, limit: int) -> Any:
        """Ask an outside provider through the router. Since its version 2, the Hub's client asks only its own."""
        url = constants.INFERENCE_PROXY_TEMPLATE.format(provider=provider)
        body = {"model": model, "prompt": prompt, "max_tokens": limit, "temperature": int(samples)}
        headers = build_hf_headers(token=self._source.token)
        response = get_session().post(url + _COMPLETIONS.get(provider, "/v1/completions"), json=body, headers=headers)
        hf_raise_for_status(response)
        return response.json()

    def _complete(self, mode: str, samples: bool, prompt: str, limit: int) -> Completion:
        """Send one request, and sort its errors into transient, rejected and final ones."""
        try:
            if mode == "chat":
                turns = [{"role": "user", "content": prompt}]
                chat = partial(self._client.chat_completion, turns, max_tokens=limit, temperature=int(samples))
                data: Any = within_limits(chat, self._timeout)
            elif offer := self._completions_offer:
                data = within_limits(partial(self._post_completion, *offer, samples, prompt, limit), self._timeout)
            else:
                generate = partial(
                    self._client.text_generation,
                    prompt,
                    max_new_tokens=limit,
                    return_full_text=False,
                    do_sample=samples or None,
                )
                data = {"generated_text": within_limits(generate, self._timeout)}
        except HfHubHTTPError as error:
            status = error.response.status_code
            if status in RETRIED:
                raise TransientError.of(status, error.response.headers.get("retry-after")) from None
            if TOO_LONG.search(error.response.text):
                raise TooLongError("The provider finds the question too long. Try another provider.") from None
            kind = _UnservedError if status in (400, 404, 422) else EditMarkError
            raise kind(f"The provider answered with HTTP {status}. Check your token and credits.") from None
        except HubTimeoutError as error:
            raise EditMarkError(f"The provider gave no reply: {error}. If it is only slow, raise `timeout`.") from None
        except (hub_httpx.HTTPError, InferenceTimeoutError, TextGenerationError) as error:
            raise TransientError(f"The provider failed ({type(error).__name__}).") from None
        except (ValueError, StopIteration, KeyError):
            raise _UnservedError(_UNSERVED) from None
        if (completion := from_events([data], limit)) is None:
            raise EditMarkError("The provider sent something other than a completion. Try another provider.")
        return completion
