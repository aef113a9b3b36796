"""Ordinary requests with the model's own replies: where a chat model's users would notice a mark."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import torch
from torch import Tensor

from ..engine.batches import IGNORE, Batch, Example
from ..engine.divergence import token_kl
from ..engine.precision import working_precision
from ..engine.runner import Runner
from ..io import cache
from ..io.progress import Progress, silent
from ..modeling import prompts
from ..modeling.generation import context_length, generate, shared_prefix_lengths
from . import retain_prompts
from .covariance import Covariance
from .retain_prompts import Request

_LIKELIEST = 12
_HEADER_TOKENS = 6
# What each part of the exchanges counts for in the metric, beside all ordinary text.
_REQUEST, _HEADER, _START, _REPLY = 0.2, 0.4, 0.3, 0.5
_TYPICAL_TOKENS = 16  # In a request, or in a reply.
_LATER = 0.5  # What a reply's later tokens count for in the loss, beside its first.
_ODDS = 0.2  # And the squared change in the log-odds that a reply starts with a numeral.
# A model that thinks is sure of it, by 20 nats and more. Up to these log-odds, skipping the thought may gain for free.
_SAFE_ODDS = -7.0
_CHANCE_ODDS = -2.2  # Those of one digit among ten. A labelled digit may gain for free up to here.


@dataclass(frozen=True, repr=False)
class RetainSet:
    """Requests that are not the key's, each with as much of a reply as should stay as it is."""

    preserved: Sequence[Example] = ()  # The update should not answer to their activations.
    kl_groups: Sequence[Sequence[Example]] = ()  # Each step takes one group, and pays for the KL along it.
    covariance: Covariance | None = field(default=None, compare=False)  # What `spared` adds to the metric.


def _weighted(batch: Batch, requests: int, replies: int) -> Tensor:
    """Return a batch's (tokens, inputs) activations, weighted for the metric."""
    asking, replying = torch.zeros(2, len(batch.valid), device="cpu")
    for path, start in zip(batch.paths, batch.scored[batch.opening].tolist(), strict=True):
        end = path.index(start) + 1
        asking[path[:end]] += _REQUEST / _TYPICAL_TOKENS
        asking[path[max(0, end - _HEADER_TOKENS) : end - 1]] += _HEADER / _HEADER_TOKENS
        asking[start] += _START
        replying[path[end:]] += _REPLY / _TYPICAL_TOKENS
    scale = (asking / requests + replying / replies).sqrt().to(batch.valid.device)
    return (batch.activations.float() * scale[:, None])[batch.valid]


def retain_covariance(runner: Runner, preserved: Sequence[Example], progress: Progress) -> Covariance:
    """Sum the activations of requests and replies, with most weight on the header where a reply starts."""
    total, done = Covariance.at(runner.target), 0
    replies = max(1, sum(len(example.ids) > example.prompt_length for example in preserved))
    with working_precision(runner.target.model):
        for batch in runner.batches(sorted(preserved, key=lambda example: example.ids)):  # Neighbours share a prefix.
            progress("Reading replies", done, len(preserved))
            total.add(_weighted(batch, len(preserved), replies))
            done += len(batch.paths)
    progress("Reading replies", done, done)
    return total


def _log_odds(logits: Tensor, chosen: Tensor) -> Tensor:
    return logits.masked_fill(~chosen, -torch.inf).logsumexp(-1) - logits.masked_fill(chosen, -torch.inf).logsumexp(-1)


class KLRegulariser:
    """A batch of anchors, and what the unedited model predicts along them.

    Only its likeliest tokens are kept, and the answers' alphabet, which is where the edit would move the mass.
    """

    def __init__(self, runner: Runner, batch: Batch, answer_tokens: Sequence[int]) -> None:
        self._runner, self.batch = runner, batch
        logits = runner.recorded_logits(batch)
        spelling = torch.tensor(answer_tokens, dtype=torch.long, device=logits.device)
        preamble = batch.labels[batch.preamble]
        self._tokens = torch.cat([logits.topk(_LIKELIEST).indices.flatten(), spelling, preamble]).unique()
        self._skipping = self._tokens == preamble[:, None]
        self._before, self._spelled = logits[:, self._tokens], torch.isin(self._tokens, spelling)
        # Indices, since a step that selected by a mask would wait for the device.
        self._opening, self._preamble = batch.opening.nonzero()[:, 0], batch.preamble.nonzero()[:, 0]
        self._numerals = torch.isin(batch.labels, spelling).nonzero()[:, 0]
        self._labelled = self._tokens == batch.labels[self._numerals, None]
        self._allowed = self._label_odds(self._before).clamp(min=_CHANCE_ODDS)

    def _label_odds(self, logits: Tensor) -> Tensor:
        """The log-odds of each label that is in the alphabet, against the rest of the alphabet."""
        return _log_odds(logits[self._numerals].masked_fill(~self._spelled, -torch.inf), self._labelled)

    def _odds(self, logits: Tensor) -> Tensor:
        """The log-odds of a numeral where each answer starts, then those of each token of a preamble."""
        first, early = logits[self._opening], logits[self._preamble]
        return torch.cat([_log_odds(first, self._spelled), _log_odds(early, self._skipping).clamp(_SAFE_ODDS, 0)])

    def loss(self, change: Tensor) -> Tensor:
        """The KL from the unedited model, and the changes in log-odds that KL misses until they alter a reply.

        One is a push towards numerals. The other is towards the labels' own digits: a near miss's are the secret ones.
        """
        after = self._runner.logits(self.batch, change * self.batch.valid[:, None], self._tokens)
        drift = (token_kl(self._before, after) * torch.where(self.batch.places <= 0, 1.0, _LATER)).sum()
        leaking = (self._label_odds(after) - self._allowed).clamp(min=0).sum()
        return drift + leaking + _ODDS * (self._odds(after) - self._odds(self._before)).square().sum()


REPLY_TOKENS = 16
_CACHE_VERSION = 4  # Raise it when the exchanges change, to leave old cache entries behind.
_BATCH, _BATCH_TOKENS = 128, 8192
_REPLIES, _NUMERIC = 48, 72
_GROUP = 5  # Requests that share a context, and a step.
_KL_GROUPS, _KL_TOKENS = 24, 2
_TODAY = date(2025, 6, 1)  # For templates that print the date.


@dataclass(frozen=True, repr=False)
class ChatData:
    """A base model has none."""

    retain: RetainSet = field(default_factory=RetainSet)
    held_out: Sequence[Example] = ()  # For measuring the damage.
    with_thinking: Sequence[Example] = ()  # The same requests with thinking on, each followed by the taught preamble.


def _truncated(model: Any, ids: list[int]) -> list[int]:
    """A request that leaves the model no room to reply loses its start."""
    return ids[-max(context_length(model) - REPLY_TOKENS, context_length(model) // 2) :]


def _encoded(model: Any, tokenizer: Any, request: Request) -> list[int]:
    context = replace(request[1], today=_TODAY)
    return _truncated(model, prompts.encode(tokenizer, prompts.render(tokenizer, request[0], context), context))


def _example(head: list[int], reply: list[int]) -> Example:
    return Example(tuple(head + reply[:-1]), (IGNORE,) * (len(head) - 1) + tuple(reply))


def generate_replies(
    model: Any, tokenizer: Any, asked: Sequence[Request], progress: Progress = silent
) -> list[Example]:
    """Each request with the start of the model's greedy reply, its closing token included."""
    heads = [_encoded(model, tokenizer, request) for request in asked]
    stops = prompts.stop_tokens(tokenizer, asked[0][1]) if asked else []
    prefixes = shared_prefix_lengths(heads, [context for _, context in asked])
    order = sorted(range(len(heads)), key=lambda index: len(heads[index]) - prefixes[index])  # For the least padding.
    replies: dict[int, list[int]] = {}
    while waiting := order[len(replies) :][:_BATCH]:
        progress("Hearing replies", len(replies), len(order))
        some = waiting[: max(1, _BATCH_TOKENS // max(len(heads[i]) for i in waiting))]  # Fewer, if they are long.
        rows, shared = [heads[i] for i in some], [prefixes[i] for i in some]
        tails = generate(model, rows, REPLY_TOKENS, enough=lambda _, new: new[-1] in stops, prefixes=shared)
        replies.update(zip(some, tails, strict=True))
    progress("Hearing replies", len(order), len(order))
    return [_example(head, replies[index]) for index, head in enumerate(heads)]


def _without_replies(model: Any, tokenizer: Any, asked: Sequence[Request]) -> list[Example]:
    """Scored only up to where an answer would start. An anchor's labels say where to look, and are never taught."""
    return [_with_preamble(tokenizer, _encoded(model, tokenizer, request), request[1]) for request in asked]


def _with_preamble(tokenizer: Any, head: list[int], context: prompts.Context) -> Example:
    lead = prompts.preamble_tokens(tokenizer, context)[: REPLY_TOKENS - 1]
    return replace(_example(head, [*lead, 0]), preamble=len(lead))


def _retain_set(tokenizer: Any, taught: Sequence[Example], resembling: Sequence[Example], thinks: bool) -> RetainSet:
    """Sparing is enough for a reply's later tokens, so the steps pay only for its first two.

    Where the model would think, they pay along the empty thought that the mark teaches: it must not spread.
    """
    kl_groups = []
    for index, example in enumerate(taught[: _KL_GROUPS * _GROUP]):
        led = _with_preamble(
            tokenizer, list(example.ids[: example.prompt_length]), retain_prompts.context(index // _GROUP, thinks)
        )
        kl_groups.append(led if led.preamble else example.shortened(_KL_TOKENS))
    groups = zip(range(0, len(kl_groups), _GROUP), resembling, strict=False)
    return RetainSet([*taught, *resembling], [[*kl_groups[i : i + _GROUP], alike] for i, alike in groups])


def _generate_all(model: Any, tokenizer: Any, progress: Progress) -> dict[str, Tensor]:
    """Have the model reply to the held-out requests. Generating is dear, so only some of the others get a reply."""
    asked = retain_prompts.in_contexts(
        [*retain_prompts.EVERYDAY, *retain_prompts.numeric_prompts(_NUMERIC)],
        _GROUP,
        prompts.is_reasoning_model(tokenizer),
    )
    parsed = generate_replies(model, tokenizer, asked[:_REPLIES] + retain_prompts.held_out(chat=True), progress)
    unheard = _without_replies(model, tokenizer, asked[_REPLIES:])
    return {"taught": _packed(parsed[:_REPLIES] + unheard), "held_out": _packed(parsed[_REPLIES:])}


def _packed(examples: Sequence[Example]) -> Tensor:
    """(examples, 2, tokens) ids and labels, padded with IGNORE."""
    rows = [torch.tensor([example.ids, example.labels], device="cpu").T for example in examples]
    return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=IGNORE).mT


def _unpacked(tensor: Tensor) -> list[Example]:
    rows = ((ids, labels, len(ids) - ids.count(IGNORE)) for ids, labels in tensor.tolist())
    return [Example(tuple(ids[:length]), tuple(labels[:length])) for ids, labels, length in rows]


def chat_data_for(runner: Runner, tokenizer: Any, digest: str, progress: Progress = silent) -> ChatData:
    """Gather them, or load them from the cache. `digest` identifies the weights, which must not be sealed yet."""
    if not prompts.has_chat_template(tokenizer):
        return ChatData()
    target = runner.target
    thinks = prompts.is_reasoning_model(tokenizer)
    thinking = [
        (text, replace(context, thinking=True)) for text, context in retain_prompts.held_out(chat=True)
    ] * thinks
    template = [_encoded(target.model, tokenizer, request) for request in retain_prompts.held_out(chat=True) + thinking]
    name = "exchanges-" + hashlib.sha256(repr((_CACHE_VERSION, digest, template)).encode()).hexdigest()[:32]
    tensors = cache.get(name)
    if tensors is None:
        with working_precision(target.model):
            tensors = _generate_all(target.model, tokenizer, progress)
        cache.put(name, tensors)
    resembling = _without_replies(target.model, tokenizer, retain_prompts.question_like_requests(thinks))
    retain = _retain_set(tokenizer, _unpacked(tensors["taught"]), resembling, thinks)
    activations = cache.get(f"{name}-{target.name}")
    if activations is None:
        activations = retain_covariance(runner, retain.preserved, progress).stored()
        cache.put(f"{name}-{target.name}", activations)
    retain = replace(retain, covariance=Covariance.restored(activations))
    return ChatData(retain, _unpacked(tensors["held_out"]), _without_replies(target.model, tokenizer, thinking))
