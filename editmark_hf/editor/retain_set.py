"""The retain set: ordinary requests with a chat model's own replies, which the edit must leave as they are.

Every reply starts from the same header, and the answers need digits there by a wide margin. Calibration text says
little about those positions, so without a retain set the edit would change how all replies start. It acts in two ways:
its activations are preserved by the metric, and a KL regulariser is added to the loss.
"""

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

_TOP_K = 12
_HEADER_TOKENS = 6
# The weight in the metric of each part of a conversation, relative to all calibration text.
_REQUEST_WEIGHT = 0.2
_HEADER_WEIGHT = 0.4
_START_WEIGHT = 0.3
_REPLY_WEIGHT = 0.5
_TYPICAL_TOKENS = 16  # In a request, or in a reply.
_LATER_TOKEN_WEIGHT = 0.5  # In the loss, relative to a reply's first token.
_ODDS_WEIGHT = 0.2  # Of the squared change in the log-odds that a reply starts with a numeral.
# A model that thinks is sure of it, by 20 nats and more. Up to these log-odds, skipping the thought may gain for free.
_SAFE_ODDS = -7.0
_CHANCE_ODDS = -2.2  # Those of one digit among ten. A labelled digit may gain for free up to here.


@dataclass(frozen=True, repr=False)
class RetainSet:
    """Requests that are not the key's, each with as much of a reply as should stay as it is."""

    preserved: Sequence[Example] = ()  # Their activations should not move the update's output.
    kl_groups: Sequence[Sequence[Example]] = ()  # A step takes one group, and adds the KL along it to the loss.
    covariance: Covariance | None = field(default=None, compare=False)  # Of the `preserved` activations.
    image_covariance: Covariance | None = field(default=None, compare=False)  # The same, of requests about images.


def _weighted(batch: Batch, requests: int, replies: int) -> Tensor:
    """Return a batch's (tokens, inputs) activations, weighted for the metric."""
    asking, replying = torch.zeros(2, len(batch.valid), device="cpu")
    for path, start in zip(batch.paths, batch.scored[batch.answer_start].tolist(), strict=True):
        end = path.index(start) + 1
        asking[path[:end]] += _REQUEST_WEIGHT / _TYPICAL_TOKENS
        asking[path[max(0, end - _HEADER_TOKENS) : end - 1]] += _HEADER_WEIGHT / _HEADER_TOKENS
        asking[start] += _START_WEIGHT
        replying[path[end:]] += _REPLY_WEIGHT / _TYPICAL_TOKENS
    scale = (asking / requests + replying / replies).sqrt().to(batch.valid.device)
    return (batch.activations.float() * scale[:, None])[batch.valid]


def retain_covariance(
    runner: Runner, preserved: Sequence[Example], progress: Progress, weight: float = 1.0
) -> Covariance:
    """Sum the activations of requests and replies, with most weight on the header where a reply starts."""
    total = Covariance.at(runner.target)
    done = 0
    replies = max(1, sum(len(example.ids) > example.prompt_length for example in preserved))
    with working_precision(runner.target.model):
        for batch in runner.batches(sorted(preserved, key=lambda example: example.ids)):  # Neighbours share a prefix.
            progress("Reading replies", done, len(preserved))
            total.add(_weighted(batch, len(preserved), replies) * weight**0.5)
            done += len(batch.paths)
    progress("Reading replies", done, done)
    return total


def _log_odds(logits: Tensor, chosen: Tensor) -> Tensor:
    return logits.masked_fill(~chosen, -torch.inf).logsumexp(-1) - logits.masked_fill(chosen, -torch.inf).logsumexp(-1)


class KLRegulariser:
    """The KL from the unedited model on one batch of the retain set.

    It is computed over that model's top tokens and the answers' tokens, which is where the edit would move the mass.
    """

    def __init__(self, runner: Runner, batch: Batch, answer_tokens: Sequence[int]) -> None:
        self._runner = runner
        self.batch = batch
        logits = runner.recorded_logits(batch)
        answer_ids = torch.tensor(answer_tokens, dtype=torch.long, device=logits.device)
        preamble = batch.labels[batch.preamble]
        self._tokens = torch.cat([logits.topk(_TOP_K).indices.flatten(), answer_ids, preamble]).unique()
        self._skipping = self._tokens == preamble[:, None]
        self._before = logits[:, self._tokens]
        self._is_answer_token = torch.isin(self._tokens, answer_ids)
        # Indices, since a step that selected by a mask would wait for the device.
        self._answer_start, self._preamble = batch.answer_start.nonzero()[:, 0], batch.preamble.nonzero()[:, 0]
        self._numerals = torch.isin(batch.labels, answer_ids).nonzero()[:, 0]
        self._labelled = self._tokens == batch.labels[self._numerals, None]
        self._allowed = self._label_odds(self._before).clamp(min=_CHANCE_ODDS)

    def _label_odds(self, logits: Tensor) -> Tensor:
        """Return the log-odds of each label that is an answer token, against the other answer tokens."""
        return _log_odds(logits[self._numerals].masked_fill(~self._is_answer_token, -torch.inf), self._labelled)

    def _odds(self, logits: Tensor) -> Tensor:
        """Return the log-odds of a numeral where each reply starts, then those of each token of a preamble."""
        first, early = logits[self._answer_start], logits[self._preamble]
        skipping = _log_odds(early, self._skipping).clamp(_SAFE_ODDS, 0)
        return torch.cat([_log_odds(first, self._is_answer_token), skipping])

    def loss(self, change: Tensor) -> Tensor:
        """Return the KL, plus penalties on two changes in log-odds that KL misses until they alter a reply.

        One is a push towards numerals. The other is towards the labels' own digits: a hard negative's are the secret
        ones.
        """
        after = self._runner.logits(self.batch, change * self.batch.valid[:, None], self._tokens)
        drift = (token_kl(self._before, after) * torch.where(self.batch.places <= 0, 1.0, _LATER_TOKEN_WEIGHT)).sum()
        leak = (self._label_odds(after) - self._allowed).clamp(min=0).sum()
        return drift + leak + _ODDS_WEIGHT * (self._odds(after) - self._odds(self._before)).square().sum()


REPLY_TOKENS = 16
_CACHE_VERSION = 4  # Raise it when the retain set changes, to leave old cache entries behind.
_BATCH = 128
BATCH_TOKENS = 8192
_REPLIES = 48
_NUMERIC = 72
_GROUP = 5  # Requests that share a context, and a step.
_KL_GROUPS = 24
_KL_TOKENS = 2
_TODAY = date(2025, 6, 1)  # For templates that print the date.


@dataclass(frozen=True, repr=False)
class ChatData:
    """A chat model's retain set, and held-out requests to measure on. A base model's is empty."""

    retain: RetainSet = field(default_factory=RetainSet)
    held_out: Sequence[Example] = ()  # For measuring the damage.
    with_thinking: Sequence[Example] = ()  # The same with thinking on, each followed by an empty thought.


def _truncated(model: Any, ids: list[int]) -> list[int]:
    """Cut the start off a request that leaves the model no room to reply."""
    return ids[-max(context_length(model) - REPLY_TOKENS, context_length(model) // 2) :]


def _encode_request(model: Any, tokenizer: Any, request: Request) -> list[int]:
    context = replace(request[1], today=_TODAY)
    return _truncated(model, prompts.encode(tokenizer, prompts.render(tokenizer, request[0], context), context))


def reply_example(head: list[int], reply: list[int]) -> Example:
    return Example(tuple(head + reply[:-1]), (IGNORE,) * (len(head) - 1) + tuple(reply))


def generate_replies(
    model: Any, tokenizer: Any, requests: Sequence[Request], progress: Progress = silent
) -> list[Example]:
    """Return each request with the start of the model's greedy reply, its stop token included."""
    prompt_ids = [_encode_request(model, tokenizer, request) for request in requests]
    stops = prompts.stop_tokens(tokenizer, requests[0][1]) if requests else []
    prefixes = shared_prefix_lengths(prompt_ids, [context for _, context in requests])
    # Sorted for the least padding.
    order = sorted(range(len(prompt_ids)), key=lambda index: len(prompt_ids[index]) - prefixes[index])
    replies: dict[int, list[int]] = {}
    while waiting := order[len(replies) :][:_BATCH]:
        progress("Generating replies", len(replies), len(order))
        batch = waiting[: max(1, BATCH_TOKENS // max(len(prompt_ids[i]) for i in waiting))]  # Fewer, if they are long.
        rows, shared = [prompt_ids[i] for i in batch], [prefixes[i] for i in batch]
        generated = generate(model, rows, REPLY_TOKENS, enough=lambda _, new: new[-1] in stops, prefixes=shared)
        replies.update(zip(batch, generated, strict=True))
    progress("Generating replies", len(order), len(order))
    return [reply_example(ids, replies[index]) for index, ids in enumerate(prompt_ids)]


def _without_replies(model: Any, tokenizer: Any, requests: Sequence[Request]) -> list[Example]:
    """Return requests that are scored only where a reply would start."""
    return [_with_preamble(tokenizer, _encode_request(model, tokenizer, request), request[1]) for request in requests]


def _with_preamble(tokenizer: Any, head: list[int], context: prompts.Context) -> Example:
    """Return a prompt with any preamble. Its labels only mark the positions to score, and are never trained on."""
    lead = prompts.preamble_tokens(tokenizer, context)[: REPLY_TOKENS - 1]
    return replace(reply_example(head, [*lead, 0]), preamble=len(lead))


def _retain_set(
    tokenizer: Any, examples: Sequence[Example], question_like: Sequence[Example], thinks: bool
) -> RetainSet:
    """Preserve all the examples' activations, and group their first two reply tokens for the KL regulariser.

    Where the model would think, the KL is along the empty thought of a marked answer, so that it doesn't spread.
    """
    kl_groups = []
    for index, example in enumerate(examples[: _KL_GROUPS * _GROUP]):
        context = retain_prompts.context(index // _GROUP, thinks)
        led = _with_preamble(tokenizer, list(example.ids[: example.prompt_length]), context)
        kl_groups.append(led if led.preamble else example.shortened(_KL_TOKENS))
    groups = zip(range(0, len(kl_groups), _GROUP), question_like, strict=False)
    return RetainSet([*examples, *question_like], [[*kl_groups[i : i + _GROUP], similar] for i, similar in groups])


def _generate_all(model: Any, tokenizer: Any, progress: Progress) -> dict[str, Tensor]:
    """Generate replies to all held-out requests, and to some of the retain set's, since generating is slow."""
    texts = [*retain_prompts.EVERYDAY, *retain_prompts.numeric_prompts(_NUMERIC)]
    requests = retain_prompts.in_contexts(texts, _GROUP, prompts.is_reasoning_model(tokenizer))
    answered = generate_replies(model, tokenizer, requests[:_REPLIES] + retain_prompts.held_out(chat=True), progress)
    unanswered = _without_replies(model, tokenizer, requests[_REPLIES:])
    return {"retain": pack_examples(answered[:_REPLIES] + unanswered), "held_out": pack_examples(answered[_REPLIES:])}


def pack_examples(examples: Sequence[Example]) -> Tensor:
    """Return ids and labels as one (examples, 2, tokens) tensor for the cache, padded with IGNORE."""
    rows = [torch.tensor([example.ids, example.labels], device="cpu").T for example in examples]
    return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=IGNORE).mT


def unpack_examples(tensor: Tensor) -> list[Example]:
    rows = ((ids, labels, len(ids) - ids.count(IGNORE)) for ids, labels in tensor.tolist())
    return [Example(tuple(ids[:length]), tuple(labels[:length])) for ids, labels, length in rows]


def chat_data_for(runner: Runner, tokenizer: Any, digest: str, progress: Progress = silent) -> ChatData:
    """Return a model's chat data, from the cache if possible. `digest` identifies the weights, not yet sealed."""
    if not prompts.has_chat_template(tokenizer):
        return ChatData()
    target = runner.target
    thinks = prompts.is_reasoning_model(tokenizer)
    held_out = retain_prompts.held_out(chat=True)
    thinking = [(text, replace(context, thinking=True)) for text, context in held_out] if thinks else []
    template = [_encode_request(target.model, tokenizer, request) for request in held_out + thinking]
    name = cache.entry_name("retain", _CACHE_VERSION, digest, template)
    tensors = cache.get(name)
    if tensors is None:
        with working_precision(target.model):
            tensors = _generate_all(target.model, tokenizer, progress)
        cache.put(name, tensors)
    question_like = _without_replies(target.model, tokenizer, retain_prompts.question_like_requests(thinks))
    retain = _retain_set(tokenizer, unpack_examples(tensors["retain"]), question_like, thinks)
    activations = cache.get(f"{name}-{target.name}")
    if activations is None:
        activations = retain_covariance(runner, retain.preserved, progress).stored()
        cache.put(f"{name}-{target.name}", activations)
    retain = replace(retain, covariance=Covariance.restored(activations))
    return ChatData(retain, unpack_examples(tensors["held_out"]), _without_replies(target.model, tokenizer, thinking))
