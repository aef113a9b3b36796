"""Ordinary requests with the model's own replies: where a chat model's users would notice a mark."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import torch
from torch import Tensor

from ..engine.precision import working_precision
from ..engine.runner import Runner
from ..io import cache
from ..io.progress import Progress, silent
from ..modeling import prompts
from ..modeling.generation import context_length, generate, shared_stems
from ..models.examples import IGNORE, Example
from . import retain_prompts
from .anchors import Anchors, covariance_of
from .covariance import Covariance
from .retain_prompts import Request

REPLY_TOKENS = 16
_RECIPE = 4  # Raise it when the exchanges change, to leave old cache entries behind.
_BATCH, _BATCH_TOKENS = 128, 8192
_REPLIES, _NUMERIC = 48, 72
_GROUP = 5  # Requests that share a context, and a step.
_HELD_GROUPS, _HELD_TOKENS = 24, 2
_TODAY = date(2025, 6, 1)  # For templates that print the date.


@dataclass(frozen=True, repr=False)
class Exchanges:
    """A base model has none."""

    anchors: Anchors = field(default_factory=Anchors)
    held_out: Sequence[Example] = ()  # For measuring the damage.
    pondered: Sequence[Example] = ()  # The same requests with thinking on, each followed by the taught preamble.


def _fitted(model: Any, ids: list[int]) -> list[int]:
    """A request that leaves the model no room to reply loses its start."""
    return ids[-max(context_length(model) - REPLY_TOKENS, context_length(model) // 2) :]


def _encoded(model: Any, tokenizer: Any, request: Request) -> list[int]:
    context = replace(request[1], today=_TODAY)
    return _fitted(model, prompts.encode(tokenizer, prompts.render(tokenizer, request[0], context), context))


def _example(head: list[int], reply: list[int]) -> Example:
    return Example(tuple(head + reply[:-1]), (IGNORE,) * (len(head) - 1) + tuple(reply))


def answered(model: Any, tokenizer: Any, asked: Sequence[Request], progress: Progress = silent) -> list[Example]:
    """Each request with the start of the model's greedy reply, its closing token included."""
    heads = [_encoded(model, tokenizer, request) for request in asked]
    stops = prompts.stop_tokens(tokenizer, asked[0][1]) if asked else []
    stems = shared_stems(heads, [context for _, context in asked])
    order = sorted(range(len(heads)), key=lambda index: len(heads[index]) - stems[index])  # For the least padding.
    replies: dict[int, list[int]] = {}
    while waiting := order[len(replies) :][:_BATCH]:
        progress("Hearing replies", len(replies), len(order))
        some = waiting[: max(1, _BATCH_TOKENS // max(len(heads[i]) for i in waiting))]  # Fewer, if they are long.
        rows, shared = [heads[i] for i in some], [stems[i] for i in some]
        tails = generate(model, rows, REPLY_TOKENS, enough=lambda _, new: new[-1] in stops, stems=shared)
        replies.update(zip(some, tails, strict=True))
    progress("Hearing replies", len(order), len(order))
    return [_example(head, replies[index]) for index, head in enumerate(heads)]


def _unanswered(model: Any, tokenizer: Any, asked: Sequence[Request]) -> list[Example]:
    """Scored only up to where an answer would start. An anchor's labels say where to look, and are never taught."""
    return [_led(tokenizer, _encoded(model, tokenizer, request), request[1]) for request in asked]


def _led(tokenizer: Any, head: list[int], context: prompts.Context) -> Example:
    lead = prompts.preamble_tokens(tokenizer, context)[: REPLY_TOKENS - 1]
    return replace(_example(head, [*lead, 0]), preamble=len(lead))


def _anchors(tokenizer: Any, taught: Sequence[Example], resembling: Sequence[Example], thinks: bool) -> Anchors:
    """Sparing is enough for a reply's later tokens, so the steps pay only for its first two.

    Where the model would think, they pay along the empty thought that the mark teaches: it must not spread.
    """
    held = []
    for index, example in enumerate(taught[: _HELD_GROUPS * _GROUP]):
        led = _led(
            tokenizer, list(example.ids[: example.prompt_length]), retain_prompts.context(index // _GROUP, thinks)
        )
        held.append(led if led.preamble else example.shortened(_HELD_TOKENS))
    groups = zip(range(0, len(held), _GROUP), resembling, strict=False)
    return Anchors([*taught, *resembling], [[*held[i : i + _GROUP], alike] for i, alike in groups])


def _gather(model: Any, tokenizer: Any, progress: Progress) -> dict[str, Tensor]:
    """Have the model reply to the held-out requests. Generating is dear, so only some of the others get a reply."""
    asked = retain_prompts.in_contexts(
        [*retain_prompts.EVERYDAY, *retain_prompts.numeric(_NUMERIC)], _GROUP, prompts.thinks(tokenizer)
    )
    heard = answered(model, tokenizer, asked[:_REPLIES] + retain_prompts.held_out(chat=True), progress)
    unheard = _unanswered(model, tokenizer, asked[_REPLIES:])
    return {"taught": _packed(heard[:_REPLIES] + unheard), "held_out": _packed(heard[_REPLIES:])}


def _packed(examples: Sequence[Example]) -> Tensor:
    """(examples, 2, tokens) ids and labels, padded with IGNORE."""
    rows = [torch.tensor([example.ids, example.labels], device="cpu").T for example in examples]
    return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=IGNORE).mT


def _unpacked(tensor: Tensor) -> list[Example]:
    rows = ((ids, labels, len(ids) - ids.count(IGNORE)) for ids, labels in tensor.tolist())
    return [Example(tuple(ids[:length]), tuple(labels[:length])) for ids, labels, length in rows]


def exchanges_for(runner: Runner, tokenizer: Any, digest: str, progress: Progress = silent) -> Exchanges:
    """Gather them, or load them from the cache. `digest` identifies the weights, which must not be sealed yet."""
    if not prompts.has_chat(tokenizer):
        return Exchanges()
    site = runner.site
    thinks = prompts.thinks(tokenizer)
    thinking = [
        (text, replace(context, thinking=True)) for text, context in retain_prompts.held_out(chat=True)
    ] * thinks
    template = [_encoded(site.model, tokenizer, request) for request in retain_prompts.held_out(chat=True) + thinking]
    name = "exchanges-" + hashlib.sha256(repr((_RECIPE, digest, template)).encode()).hexdigest()[:32]
    tensors = cache.get(name)
    if tensors is None:
        with working_precision(site.model):
            tensors = _gather(site.model, tokenizer, progress)
        cache.put(name, tensors)
    resembling = _unanswered(site.model, tokenizer, retain_prompts.resembling(thinks))
    anchors = _anchors(tokenizer, _unpacked(tensors["taught"]), resembling, thinks)
    activations = cache.get(f"{name}-{site.name}")
    if activations is None:
        activations = covariance_of(runner, anchors.spared, progress).stored()
        cache.put(f"{name}-{site.name}", activations)
    anchors = replace(anchors, covariance=Covariance.restored(activations))
    return Exchanges(anchors, _unpacked(tensors["held_out"]), _unanswered(site.model, tokenizer, thinking))
