"""Generation that owes nothing to the model's own generation settings, nor to the global random state."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from transformers import GenerationConfig, LogitsProcessor, LogitsProcessorList, StoppingCriteria, StoppingCriteriaList

from ..errors import EditMarkError
from . import weights
from .borrowing import overriding


def context_length(model: Any) -> int:
    config = model.config.get_text_config()
    limits = (getattr(config, name, None) for name in ("max_position_embeddings", "max_seq_len"))
    return next((limit for limit in limits if isinstance(limit, int) and limit > 0), 1 << 20)


def input_device(model: Any) -> torch.device:
    return weights.device_of(model.get_input_embeddings())


def draw(logits: Tensor, generator: torch.Generator) -> Tensor:
    """Sample one token per row, by inverting the distribution function: far cheaper than `multinomial`."""
    cumulative = logits.float().softmax(-1).cumsum_(-1)
    marks = torch.rand(len(logits), 1, generator=generator, device="cpu").to(logits.device) * cumulative[:, -1:]
    return torch.searchsorted(cumulative, marks).clamp_(max=logits.shape[-1] - 1)[:, 0]


class _Sample(LogitsProcessor):
    def __init__(self, temperature: float, generator: torch.Generator) -> None:
        self.temperature, self.generator = temperature, generator

    def __call__(self, input_ids: Any, scores: Any) -> Any:
        return scores.scatter_(1, draw(scores / self.temperature, self.generator)[:, None], torch.inf)


class _Until(StoppingCriteria):
    """Ends each row at a stop token or when `enough` says so, and notes how long it was then."""

    def __init__(self, start: int, stops: Sequence[int], enough: Callable[[int, list[int]], bool] | None) -> None:
        self.start, self.stops, self.enough = start, stops, enough
        self.lengths: dict[int, int] = {}

    def __call__(self, input_ids: Any, scores: Any, **kwargs: Any) -> Any:
        for row, new in enumerate(input_ids[:, self.start :].tolist()):
            if new[-1] in self.stops:
                self.lengths.setdefault(row, len(new) - 1)
            elif row not in self.lengths and self.enough and self.enough(row, new):
                self.lengths[row] = len(new)
        return torch.tensor([row in self.lengths for row in range(len(input_ids))], device=input_ids.device)


def generate(
    model: Any,
    prompts: Sequence[Sequence[int]],
    limit: int,
    *,
    stops: Sequence[int] = (),
    enough: Callable[[int, list[int]], bool] | None = None,
    temperature: float = 0.0,
    generator: torch.Generator | None = None,
) -> list[list[int]]:
    """Continue every prompt by up to `limit` tokens, in one left-padded batch."""
    width = max(map(len, prompts))
    limit = min(limit, context_length(model) - width)
    if limit < 1:
        raise EditMarkError(
            f"The model reads {context_length(model)} tokens, and a question takes {width}. Use a longer context."
        )
    device = input_device(model)
    ids = torch.tensor([[row[0]] * (width - len(row)) + list(row) for row in prompts], device=device)
    mask = torch.tensor([[0] * (width - len(row)) + [1] * len(row) for row in prompts], device=device)
    until = _Until(width, stops, enough)
    sampling = [_Sample(temperature, generator or torch.Generator().manual_seed(0))] if temperature else []
    settings = GenerationConfig(max_new_tokens=limit, do_sample=False, use_cache=True)
    # `generate` fills unset fields from the model's settings, which a suspect controls. So those are replaced.
    with overriding(model, "generation_config", settings):
        output = type(model).generate(
            model,
            input_ids=ids,
            attention_mask=mask,
            logits_processor=LogitsProcessorList(sampling),
            stopping_criteria=StoppingCriteriaList([until]),
        )
    return [new[: until.lengths.get(row)] for row, new in enumerate(output[:, width:].tolist())]
