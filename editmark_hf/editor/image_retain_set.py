"""The retain set of a model that sees: requests about images, with its own replies. Also the damage on other images.

Text says nothing of the activations that follow an image. Without these, the edit would take them to be free.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from itertools import cycle, islice
from typing import Any

import torch
from torch import Tensor

from ..engine.batches import Example
from ..engine.divergence import TokenKLs, token_kl
from ..engine.packing import suppress_unsupported
from ..engine.precision import working_precision
from ..engine.runner import Runner
from ..io import cache
from ..io.progress import Progress
from ..modeling import images, prompts
from ..modeling.generation import generate
from . import image_prompts, retain_set
from .covariance import Covariance
from .retain_set import REPLY_TOKENS, RetainSet

_CACHE_VERSION = 2  # Raise it when the images, requests or weight change, to leave old cache entries behind.
_IMAGES = 12
_HELD_OUT_IMAGES = 3
_REQUESTS_PER_IMAGE = 6
_KL_TOKENS = 3
_WEIGHT = 3.0  # Of their activations, relative to the retained text's. No calibration text resembles them.

ImageRequests = list[tuple[Any, list[str]]]
"""Images, each with the requests about it."""


def _retained_requests() -> ImageRequests:
    texts = cycle(image_prompts.REQUESTS)
    return [
        (image_prompts.draw_image(i), list(islice(texts, i % 2, i % 2 + _REQUESTS_PER_IMAGE))) for i in range(_IMAGES)
    ]


def _held_out_requests() -> ImageRequests:
    indices = range(_IMAGES, _IMAGES + _HELD_OUT_IMAGES)
    return [(image_prompts.draw_image(index), list(image_prompts.HELD_OUT_REQUESTS)) for index in indices]


def encode_requests(
    model: Any, processor: Any, requests: ImageRequests, progress: Progress
) -> tuple[Tensor, list[list[int]]]:
    """Return the images' embeddings, and each request's ids as `images.extra_tokens` reads them."""
    first = len(model.get_input_embeddings().weight)
    tables = []
    rows = []
    for done, (image, texts) in enumerate(requests):
        progress("Reading images", done, len(requests))
        inputs = [images.image_inputs(model, processor, image, text) for text in texts]
        table, placeholders = images.image_embeddings(model, inputs[0])
        for one in inputs:
            extra = iter(range(first, first + len(table)))
            rows.append([next(extra, 0) if token in placeholders else token for token in one["input_ids"][0].tolist()])
        tables.append(table)
        first += len(table)
    progress("Reading images", len(requests), len(requests))
    return torch.cat(tables), rows


def with_replies(model: Any, tokenizer: Any, rows: Sequence[list[int]], progress: Progress) -> list[Example]:
    """Return each request with the start of the model's greedy reply."""
    # A reply also ends where it would call for another image.
    placeholders = [token for name, token in vars(model.config).items() if re.search("_token_(id|index)$", name)]
    stops = [*prompts.stop_tokens(tokenizer, prompts.CHAT), *placeholders]
    size = max(1, retain_set.BATCH_TOKENS // max(map(len, rows)))
    replies: list[list[int]] = []
    while batch := rows[len(replies) :][:size]:
        progress("Generating replies", len(replies), len(rows))
        replies += generate(model, batch, REPLY_TOKENS, enough=lambda _, new: new[-1] in stops)
    progress("Generating replies", len(rows), len(rows))
    return [retain_set.reply_example(row, reply) for row, reply in zip(rows, replies, strict=True)]


@dataclass(repr=False)
class ImageDamage:
    """The KL along replies to requests about images, which run through the processor and tower as a user's would."""

    model: Any
    inputs: list[tuple[dict[str, Any], int]]  # Each prompt with its reply, and the reply's length.
    tower_outputs: dict[str, Any] = field(default_factory=dict)
    _before: list[Tensor] = field(default_factory=list)

    @classmethod
    def of(cls, model: Any, processor: Any, requests: ImageRequests, examples: Sequence[Example]) -> "ImageDamage":
        asked = (images.image_inputs(model, processor, image, text) for image, texts in requests for text in texts)
        replies = [list(example.ids[example.prompt_length :]) for example in examples]
        return cls(
            model, [(images.with_reply(one, reply), len(reply) + 1) for one, reply in zip(asked, replies, strict=True)]
        )

    def _logprobs(self) -> Iterator[Tensor]:
        with working_precision(self.model, lossless=True), images.remembering_images(self.model, self.tower_outputs):
            for inputs, length in self.inputs:
                logits = self.model(**inputs, use_cache=False, logits_to_keep=length).logits
                yield logits[0, -length:].float().log_softmax(-1)

    def remember(self) -> None:
        """Record the model's predictions, before it changes."""
        self._before = [logprobs.clamp(min=-1e4).half().cpu() for logprobs in self._logprobs()]

    def token_kls(self) -> list[TokenKLs]:
        return [token_kl(old.to(new), new).tolist() for old, new in zip(self._before, self._logprobs(), strict=True)]


@dataclass(frozen=True, repr=False)
class ImageData:
    """Requests about images: some to keep the replies to, and others to measure the damage on."""

    embeddings: Tensor
    retained: list[Example]
    covariance: Covariance
    damage: ImageDamage

    def readable(self) -> AbstractContextManager[None]:
        """Let the model read the requests inside the block."""
        return images.extra_tokens(self.damage.model, self.embeddings)

    def added_to(self, retain: RetainSet) -> RetainSet:
        """Add the requests' activations to a retain set, and one image's requests to each group of its KL term."""
        starts = cycle(range(0, len(self.retained), _REQUESTS_PER_IMAGE))
        groups = [
            [*group, *(example.shortened(_KL_TOKENS) for example in self.retained[start : start + _REQUESTS_PER_IMAGE])]
            for group, start in zip(retain.kl_groups, starts, strict=False)
        ]
        return replace(retain, kl_groups=groups, image_covariance=self.covariance)


def _load_or_build(runner: Runner, tokenizer: Any, processor: Any, digest: str, progress: Progress) -> ImageData:
    model = runner.target.model
    held_out = _held_out_requests()
    tower_outputs: dict[str, Any] = {}
    settings = (processor.chat_template, processor.image_processor.to_json_string())
    name = cache.entry_name("images", _CACHE_VERSION, digest, settings)
    if (tensors := cache.get(name)) is None:
        with working_precision(model), images.remembering_images(model, tower_outputs):
            embeddings, rows = encode_requests(model, processor, held_out + _retained_requests(), progress)
            with images.extra_tokens(model, embeddings):
                examples = with_replies(model, tokenizer, rows, progress)
        cache.put(name, tensors := {"embeddings": embeddings, "examples": retain_set.pack_examples(examples)})
    examples = retain_set.unpack_examples(tensors["examples"])
    count = sum(len(texts) for _, texts in held_out)
    if (activations := cache.get(f"{name}-{runner.target.name}")) is None:
        with images.extra_tokens(model, tensors["embeddings"]):
            activations = retain_set.retain_covariance(runner, examples[count:], progress, _WEIGHT).stored()
        cache.put(f"{name}-{runner.target.name}", activations)
    damage = replace(ImageDamage.of(model, processor, held_out, examples[:count]), tower_outputs=tower_outputs)
    return ImageData(tensors["embeddings"], examples[count:], Covariance.restored(activations), damage)


def image_data_for(runner: Runner, tokenizer: Any, processor: Any, digest: str, progress: Progress) -> ImageData | None:
    """Return a model's image data, from the cache if possible. It is None if the model can't be shown images so."""
    if processor is not None:
        with suppress_unsupported():
            return _load_or_build(runner, tokenizer, images.without_tiling(processor), digest, progress)
    return None
