"""Ordinary requests with the model's own replies: where a chat model's users would notice a mark."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import torch
from torch import Tensor

from ..display.progress import Progress, silent
from ..models import cache, prompts
from ..models.examples import IGNORE, Example
from ..models.generation import context_length, generate, shared_stems
from ..models.precision import working_precision
from ..models.runner import Runner
from ..models.site import shape
from . import requests
from .anchors import Anchors
from .requests import Request

REPLY_TOKENS = 16
_RECIPE = 3  # Raise it when the exchanges change, to leave old cache entries behind.
_REQUEST_TOKENS = 16
_BATCH, _BATCH_TOKENS = 128, 8192
_FEWEST_REPLIES, _INPUTS_PER_REPLY = 48, 48
_GROUP = 5  # Requests that share a context, and a step.
_HELD_GROUPS, _HELD_TOKENS = 24, 2
_PLACEHOLDER = "Zebra"
_TODAY = date(2025, 6, 1)  # For templates that print the date.


@dataclass(frozen=True, repr=False)
class Exchanges:
    """A base model has none."""

    anchors: Anchors = field(default_factory=Anchors)
    held_out: Sequence[Example] = ()  # For measuring the damage.
    pondered: Sequence[Example] = ()  # The same requests with thinking on, each followed by the taught preamble.


def _written_requests(model: Any, tokenizer: Any, count: int, progress: Progress) -> list[str]:
    """The model plays the user: it goes on from a request's first words, and is cut off after a whole sentence."""
    context, generator = prompts.Context(chat=True, today=_TODAY), torch.Generator().manual_seed(0)
    head = prompts.render(tokenizer, _PLACEHOLDER, context).rpartition(_PLACEHOLDER)[0]
    stops, texts = prompts.stop_tokens(tokenizer, context), []
    for first in range(0, count, _BATCH):
        progress("Writing requests", first, count)
        openers = [requests.OPENERS[i % len(requests.OPENERS)] for i in range(first, min(count, first + _BATCH))]
        heads = [_fitted(model, prompts.encode(tokenizer, head + opener, context)) for opener in openers]
        stems = shared_stems(heads, [0] * len(heads))
        tails = generate(model, heads, _REQUEST_TOKENS, stops=stops, temperature=0.9, generator=generator, stems=stems)
        for opener, tail in zip(openers, tails, strict=True):
            text = opener + tokenizer.decode(tail, skip_special_tokens=True)
            texts.append(whole[0] if (whole := re.match(r".*[.?!](?=\s|$)", text)) else text.strip())
    progress("Writing requests", count, count)
    return texts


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
        led = _led(tokenizer, list(example.ids[: example.prompt_length]), requests.context(index // _GROUP, thinks))
        held.append(led if led.preamble else example.shortened(_HELD_TOKENS))
    groups = zip(range(0, len(held), _GROUP), resembling, strict=False)
    return Anchors([*taught, *resembling], [[*held[i : i + _GROUP], alike] for i, alike in groups])


def _gather(model: Any, tokenizer: Any, replies: int, progress: Progress) -> dict[str, Tensor]:
    """Generating is dear, so only some requests get a reply."""
    texts = _written_requests(model, tokenizer, 2 * replies, progress) + requests.numeric(3 * replies // 2)
    asked = requests.in_contexts(texts, _GROUP, prompts.thinks(tokenizer))
    heard = answered(model, tokenizer, asked[:replies] + requests.held_out(chat=True), progress)
    unheard = _unanswered(model, tokenizer, asked[replies:])
    return {"taught": _packed(heard[:replies] + unheard), "held_out": _packed(heard[replies:])}


def _packed(examples: Sequence[Example]) -> Tensor:
    """(examples, 2, tokens) ids and labels, padded with IGNORE."""
    rows = [torch.tensor([example.ids, example.labels], device="cpu").T for example in examples]
    return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=IGNORE).mT


def _unpacked(tensor: Tensor) -> list[Example]:
    rows = ((ids, labels, len(ids) - ids.count(IGNORE)) for ids, labels in tensor.tolist())
    return [Example(tuple(ids[:length]), tuple(labels[:length])) for ids, labels, length in rows]


def exchanges_for(runner: Runner, tokenizer: Any, digest: str, progress: Progress = silent) -> Exchanges:
    """Gather them, or load them from the cache. `digest` identifies the weights."""
    if not prompts.has_chat(tokenizer):
        return Exchanges()
    site = runner.site
    replies = max(_FEWEST_REPLIES, shape(site.module)[0] // _INPUTS_PER_REPLY)
    thinks = prompts.thinks(tokenizer)
    thinking = [(text, replace(context, thinking=True)) for text, context in requests.held_out(chat=True)] * thinks
    template = [_encoded(site.model, tokenizer, request) for request in requests.held_out(chat=True) + thinking]
    name = "exchanges-" + hashlib.sha256(repr((_RECIPE, digest, replies, template)).encode()).hexdigest()[:32]
    tensors = cache.get(name)
    if tensors is None:
        with working_precision(site.model):
            tensors = _gather(site.model, tokenizer, replies, progress)
        cache.put(name, tensors)
    resembling = _unanswered(site.model, tokenizer, requests.resembling(thinks))
    anchors = _anchors(tokenizer, _unpacked(tensors["taught"]), resembling, thinks)
    anchors = replace(anchors, name=f"{name}-{site.name}")
    anchors.gather(runner, progress)
    return Exchanges(anchors, _unpacked(tensors["held_out"]), _unanswered(site.model, tokenizer, thinking))
