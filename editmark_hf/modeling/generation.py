"""Batched generation that ignores the model's own generation settings and the global random state."""

import inspect
import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle
from transformers import (
    DynamicCache,
    DynamicLayer,
    GenerationConfig,
    LogitsProcessor,
    LogitsProcessorList,
    StoppingCriteria,
    StoppingCriteriaList,
)

from ..errors import EditMarkError
from . import weights
from .preparation import without_peft_wrapper
from .weights import override_attribute

_MOST_PADDING = 256  # Tokens in a batch. Beyond this, prefilling in several passes costs less than one padded pass.
_PREFILL_PASSES = 3


def context_length(model: Any) -> int:
    config = model.config.get_text_config()
    limits = (
        getattr(config, name, None) for name in ("max_position_embeddings", "max_seq_len", "max_target_positions")
    )
    return next((limit for limit in limits if isinstance(limit, int) and limit > 0), 1 << 20)


def input_device(model: Any) -> torch.device:
    return weights.device_of(model.get_input_embeddings())


def sample_tokens(logits: Tensor, generator: torch.Generator) -> Tensor:
    """Sample one token per row, by inverting the distribution function: far cheaper than `multinomial`."""
    return _sample_from_cdf(logits.float().softmax(-1).cumsum_(-1), generator)[:, 0]


def _sample_from_cdf(cumulative: Tensor, generator: torch.Generator) -> Tensor:
    uniform = torch.rand(len(cumulative), 1, generator=generator, device="cpu").to(cumulative) * cumulative[:, -1:]
    return torch.searchsorted(cumulative, uniform).clamp_(max=cumulative.shape[-1] - 1)


def sampled_label_gradient(logits: Tensor, generator: torch.Generator) -> Tensor:
    """Return the cross-entropy's gradient at the logits, for labels sampled from them, as Fisher information needs."""
    probabilities = logits.detach().float().softmax(-1)
    labels = _sample_from_cdf(probabilities.cumsum(-1), generator)
    return probabilities.scatter_add_(1, labels, probabilities.new_full(labels.shape, -1))


class _SeededSampler(LogitsProcessor):
    """Samples with our own generator, by giving the drawn token an infinite score."""

    def __init__(self, temperature: float, generator: torch.Generator) -> None:
        self.temperature = temperature
        self.generator = generator

    def __call__(self, input_ids: Any, scores: Any) -> Any:
        tempered = scores if self.temperature == 1 else scores / self.temperature
        return scores.scatter_(1, sample_tokens(tempered, self.generator)[:, None], torch.inf)


class _StopRows(StoppingCriteria):
    """Ends each row at a stop token or when `enough` says so, and records its length then."""

    def __init__(self, start: int, stops: Sequence[int], enough: Callable[[int, list[int]], bool] | None) -> None:
        self.start = start
        self.stops = stops
        self.enough = enough
        self.lengths: dict[int, int] = {}

    def __call__(self, input_ids: Any, scores: Any, **kwargs: Any) -> Any:
        for row, new in enumerate(input_ids[:, self.start :].tolist()):
            if new[-1] in self.stops:
                self.lengths.setdefault(row, len(new) - 1)
            elif row not in self.lengths and self.enough and self.enough(row, new):
                self.lengths[row] = len(new)
        return torch.tensor([row in self.lengths for row in range(len(input_ids))], device=input_ids.device)


def cache_argument(model: Any) -> str:
    """Return the name under which the model's `forward` takes a KV cache."""
    return "cache" if "cache" in inspect.signature(model.forward).parameters else "past_key_values"


def takes_positions(model: Any) -> bool:
    return "position_ids" in inspect.signature(model.forward).parameters


def _contiguous_head_input(model: Any) -> AbstractContextManager[Any]:
    """Make the LM head's input contiguous.

    Given a strided slice, torch reads the head's weights once for each prompt.
    """
    head = model.get_output_embeddings()
    if head is None:
        return nullcontext()
    return cast("RemovableHandle", head.register_forward_pre_hook(lambda _, args: tuple(map(Tensor.contiguous, args))))


def _left_pad(model: Any, rows: Sequence[Sequence[int]]) -> tuple[Tensor, Tensor]:
    """Return the input ids and attention mask of left-padded rows."""
    width = max(map(len, rows))
    device = input_device(model)
    ids = torch.tensor([[row[0]] * (width - len(row)) + list(row) for row in rows], device=device)
    return ids, torch.tensor([[0] * (width - len(row)) + [1] * len(row) for row in rows], device=device)


def _prefill(model: Any, ids: Tensor, mask: Tensor, past: DynamicCache) -> None:
    """Add tokens to a KV cache. `mask` covers the cache's tokens too."""
    positions = (mask.cumsum(1) - 1).clamp(min=0)[:, -ids.shape[1] :]
    arguments: dict[str, Any] = {cache_argument(model): past}
    if "logits_to_keep" in inspect.signature(model.forward).parameters:
        arguments["logits_to_keep"] = 1
    with _contiguous_head_input(model):
        model(input_ids=ids, attention_mask=mask, position_ids=positions, use_cache=True, **arguments)


def _prefill_around_padding(model: Any, ids: Tensor, mask: Tensor, past: DynamicCache) -> None:
    """Add all but the last token to the KV cache, some columns at a time, leaving out rows that are padding there."""
    first = past.get_seq_length()
    last = ids.shape[1] - 1
    width = -(-(last - first) // _PREFILL_PASSES)
    for start in range(first, last, width):
        end = min(last, start + width)
        rows = mask[:, start:end].any(1).nonzero()[:, 0].tolist()
        row_cache: Any = DynamicCache(config=model.config)
        for index, layer in enumerate(cast("Any", past).layers):
            row_cache.update(layer.keys[rows], layer.values[rows], index)
        _prefill(model, ids[rows, start:end], mask[rows, :end], row_cache)
        for index, layer in enumerate(row_cache.layers):
            keys = _scatter_rows(layer.keys[:, :, start:], rows, len(ids))
            values = _scatter_rows(layer.values[:, :, start:], rows, len(ids))
            past.update(keys, values, index)


def _scatter_rows(values: Tensor, rows: list[int], count: int) -> Tensor:
    """Return `count` rows of zeros, but for those given."""
    whole = values.new_zeros(count, *values.shape[1:])
    whole[rows] = values
    return whole


def _prefill_shared_prefixes(
    model: Any, prompts: Sequence[Sequence[int]], prefixes: Sequence[int], limit: int
) -> tuple[Tensor, Tensor, dict[str, Any]] | None:
    """Run each distinct prefix once. Return the ids, mask and KV cache to generate from, or None if that can't be.

    Padding then lies inside a row. So every layer must attend to all that came before, at the positions given.
    """
    takes = inspect.signature(model.forward).parameters
    name = cache_argument(model)
    if min(prefixes, default=0) < 1 or weights.has_towers(model) or not {"position_ids", name} <= {*takes}:
        return None
    past = DynamicCache(config=model.config)
    plain = all(type(layer) is DynamicLayer for layer in past.layers) and not hasattr(model.config, "window_size")
    heads = [tuple(prompt[:length]) for prompt, length in zip(prompts, prefixes, strict=True)]
    distinct = list(dict.fromkeys(heads))
    rest = [prompt[length:] for prompt, length in zip(prompts, prefixes, strict=True)]
    if not plain or not all(rest) or max(prefixes) + max(map(len, rest)) + limit > context_length(model):
        return None
    (ids, mask), (own_ids, own_mask) = _left_pad(model, distinct), _left_pad(model, rest)
    _prefill(model, ids, mask, past)
    chosen = torch.tensor([distinct.index(head) for head in heads], device=ids.device)
    past.reorder_cache(cast("torch.LongTensor", chosen))
    ids, mask = torch.cat([ids[chosen], own_ids], 1), torch.cat([mask[chosen], own_mask], 1)
    if sum(own_ids.shape[1] - len(own) for own in rest) > _MOST_PADDING:
        _prefill_around_padding(model, ids, mask, past)
    return ids, mask, {name: past}


def shared_prefix_lengths(prompts: Sequence[Sequence[int]], kinds: Sequence[Hashable]) -> list[int]:
    """Return, for each prompt, the length of the prefix that it shares with all prompts of its kind."""
    groups: dict[Hashable, list[Any]] = defaultdict(list)
    for prompt, kind in zip(prompts, kinds, strict=True):
        groups[kind].append(prompt[:-1])
    lengths = {kind: len(os.path.commonprefix(group)) for kind, group in groups.items()}  # noqa: RUF071 - not paths
    return [lengths[kind] for kind in kinds]


def _generate_batch(
    model: Any,
    prompts: Sequence[Sequence[int]],
    limit: int,
    stops: Sequence[int],
    enough: Callable[[int, list[int]], bool] | None,
    temperature: float,
    generator: torch.Generator,
    prefixes: Sequence[int],
) -> list[list[int]]:
    """Continue the prompts in one left-padded batch."""
    ids, mask, past = _prefill_shared_prefixes(model, prompts, prefixes, limit) or (*_left_pad(model, prompts), {})
    width = ids.shape[1]
    limit = min(limit, context_length(model) - width)
    if limit < 1:
        raise EditMarkError(
            f"The model reads {context_length(model)} tokens, and a question takes {width}. Use a longer context."
        )
    stopping = _StopRows(width, stops, enough)
    sampling = [_SeededSampler(temperature, generator)] if temperature else []
    settings = GenerationConfig(max_new_tokens=limit, do_sample=False, use_cache=True)
    # `generate` fills unset fields from the model's settings, which a suspect controls. So those are replaced.
    inner = without_peft_wrapper(model)
    with override_attribute(inner, "generation_config", settings), _contiguous_head_input(model):
        output = type(model).generate(
            model,
            input_ids=ids,
            attention_mask=mask,
            logits_processor=LogitsProcessorList(sampling),
            stopping_criteria=StoppingCriteriaList([stopping]),
            **past,
        )
    return [new[: stopping.lengths.get(row)] for row, new in enumerate(output[:, width:].tolist())]


def _keeps_rows_apart(model: Any) -> bool:
    """Probe whether a row decodes as it does alone when another is beside it. RWKV's cache mixes them."""
    seen: list[Tensor] = []
    found = []
    with model.get_output_embeddings().register_forward_hook(lambda _, __, logits: seen.append(logits)):
        for rows in ([[5, 6], [3, 4]], [[3, 4]]):
            _generate_batch(model, rows, 3, (), None, 0.0, torch.Generator(), ())
            found.append(seen[-1][-1, -1].float())
    beside, alone = found
    return bool((beside - alone).std() <= 0.1 * alone.std())


def generate(
    model: Any,
    prompts: Sequence[Sequence[int]],
    limit: int,
    *,
    stops: Sequence[int] = (),
    enough: Callable[[int, list[int]], bool] | None = None,
    temperature: float = 0.0,
    generator: torch.Generator | None = None,
    prefixes: Sequence[int] = (),
) -> list[list[int]]:
    """Continue every prompt by up to `limit` tokens, in one batch where the model allows it.

    `prefixes` says how many of each prompt's first tokens it may share with others. They then run once, where they can.
    """
    generator = generator or torch.Generator().manual_seed(0)
    if takes_positions(model):
        return _generate_batch(model, prompts, limit, stops, enough, temperature, generator, prefixes)
    # A model that isn't told its positions may count the padding, so only prompts of one length share a batch.
    replies: dict[int, list[int]] = {}
    batches = [
        [row for row, prompt in enumerate(prompts) if len(prompt) == size] for size in sorted({*map(len, prompts)})
    ]
    if len(batches) < len(prompts) and not _keeps_rows_apart(model):
        batches = [[row] for row in range(len(prompts))]
    for rows in batches:
        own_enough = partial(_for_row, enough, rows) if enough else None
        generated = _generate_batch(
            model, [prompts[row] for row in rows], limit, stops, own_enough, temperature, generator, ()
        )
        replies.update(zip(rows, generated, strict=True))
    return [replies[row] for row in range(len(prompts))]


def _for_row(enough: Callable[[int, list[int]], bool], rows: list[int], index: int, tokens: list[int]) -> bool:
    return enough(rows[index], tokens)
