"""Calibration statistics: what ordinary text does at the edited projection, and so what an edit there would cost.

To second order, ΔW changes the model's predictions by KL ≈ ½ tr(ΔWᵀ C ΔW G). C = E[k kᵀ] is the covariance of the
projection's inputs, as in AlphaEdit. G = E[g gᵀ] is that of the log-likelihood's gradient at its output.
Together they are the K-FAC approximation of the layer's Fisher information.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..engine import memory
from ..engine.batches import Batch, Example, text_example, unlabelled
from ..engine.precision import working_precision
from ..engine.runner import Runner
from ..errors import EditMarkError
from ..io import cache
from ..io.progress import Progress, silent
from ..modeling.edit_target import EditTarget
from ..modeling.generation import sampled_label_gradient
from ..modeling.projections import projection_shape
from . import calibration
from .covariance import Covariance
from .linalg import WIDEST_EIGH, add_gram, eigh, mirror_lower

_CACHE_VERSION = 6  # Raise it when the statistics change, to leave old cache entries behind.
_TOKENS_PER_INPUT = 3
_NARROW_TOKENS_PER_INPUT = 6  # Three for each input of a narrow layer are too little text.
_AMPLE_TOKENS = 9216  # With this many, three are enough.
_WRITTEN_SHARE = 5  # One token in so many is sampled from the model, which costs the most.
_GRADIENT_TOKENS = 2560
_LARGE_TOKENS = 3328
_LARGE_GRADIENT_TOKENS = 1280
_LARGE_TEXT_TOKENS = 24
_TEXT_TOKENS = 32  # A GPU takes as long over each decoding step for many short texts as for a few long ones.
_HELD_OUT_ROWS = 10
_FIRST_TOKEN_SHARE = 0.05


@dataclass(repr=False)
class Statistics:
    """C and G for one projection, and the text that goes with them."""

    name: str  # In the cache.
    devices: Sequence[torch.device]  # The model's, the edited layer's first.
    inputs: Covariance  # C times `tokens`. It stays on the CPU, since no step reads it.
    tokens: int
    output_values: Tensor  # G's eigenvalues
    output_vectors: Tensor  # and its eigenvectors, in columns
    held_out: Tensor  # (rows, tokens) text that neither saw, for measuring KL
    text: Tensor  # (tokens,) the start of what they did see
    _strongest: dict[int, Tensor] = field(default_factory=dict)

    @cached_property
    def typical_input(self) -> Tensor:
        """The mean eigenvalue of C, without the few massive channels that some models have."""
        powers = self.inputs.diagonal() / self.tokens
        return powers.clamp(max=powers.quantile(0.99)).mean()

    @cached_property
    def _input_vectors(self) -> Tensor:
        """C's eigenvectors, weakest first. They cost 20 times a Cholesky factor, so the default does without."""
        if stored := cache.get(f"{self.name}-vectors"):
            return stored["vectors"]
        # The matrix, its vectors, and twice as much to work in.
        width = self.inputs.width
        device = memory.device_with_room(self.devices, 16 * width**2) if width <= WIDEST_EIGH else memory.CPU
        matrix = torch.zeros(width, width, device=device)
        self.inputs.add_to(matrix, 1 / self.tokens)
        vectors = eigh(mirror_lower(matrix))[1].cpu()
        cache.put(f"{self.name}-vectors", {"vectors": vectors})
        return vectors

    def strongest(self, share: float) -> Tensor:
        """Return the `share` of input directions that text uses most. The rest is AlphaEdit's null space."""
        count = max(1, round(share * self.inputs.width))
        if count not in self._strongest:
            self._strongest[count] = self._input_vectors[:, -count:].to(self.devices[0])
        return self._strongest[count]


def _require_finite(diagonal: Tensor) -> None:
    if not 0 < diagonal.sum() < torch.inf:
        raise EditMarkError(
            "The model's activations at this layer are zero or not finite. "
            "If it overflows float16, load it in bfloat16 or float32. Otherwise choose another `layer`."
        )


class _InputCovariance:
    """Accumulates C."""

    def __init__(self, target: EditTarget) -> None:
        self._sum = Covariance.at(target)
        self._firsts = list[Tensor]()
        self.count = 0

    def add(self, batch: Batch) -> None:
        valid = batch.activations[batch.valid].float()
        self._sum.add(valid)
        self._firsts.append(batch.activations[[path[0] for path in batch.paths]].float())
        self.count += len(valid)

    def stored(self) -> dict[str, Tensor]:
        """Add the first tokens at a limited weight, and return the sum as tensors for the cache."""
        # First tokens are attention sinks: every text depends on them, and their activations can be enormous.
        first = torch.cat(self._firsts)
        weight = _FIRST_TOKEN_SHARE * float(self._sum.diagonal().sum()) / first.square().sum().clamp(min=1e-30)
        self._sum.add(first * weight.sqrt())
        _require_finite(self._sum.diagonal())
        return self._sum.stored() | {"tokens": torch.tensor([self.count], device="cpu")}


class _GradientCovariance:
    """Accumulates G."""

    def __init__(self, runner: Runner, generator: torch.Generator) -> None:
        width = projection_shape(runner.target.module)[1]
        device = runner.target.device
        self._runner = runner
        self._generator = generator
        self.count = 0
        self._sum = torch.zeros(width, width, device=device)
        self._power = torch.zeros((), device=device)

    def add(self, batch: Batch) -> None:
        """Run a new batch forwards and backwards. It is recorded on the way."""
        with torch.enable_grad():
            change = self._sum.new_zeros(len(batch.valid), len(self._sum)).requires_grad_()
            logits = self._runner.recorded_logits(batch, change)
            if not logits.requires_grad:
                raise EditMarkError(
                    f"No gradient reaches {self._runner.target.name} from the logits, so it can't be edited. "
                    "Choose another `layer`, or another model."
                )
            gradient = torch.autograd.grad(logits, change, sampled_label_gradient(logits, self._generator))[0]
        gradient = gradient[batch.valid].nan_to_num(0, 0, 0)
        # A few tokens have most of the gradient. Counting each one's direction alike makes more of a small sample.
        add_gram(self._sum, torch.nn.functional.normalize(gradient, dim=1))
        self._power += gradient.square().sum()
        self.count += len(gradient)

    def covariance(self) -> Tensor:
        covariance = mirror_lower(self._sum).mul_(self._power / self.count**2)
        _require_finite(covariance.diagonal())
        return covariance


def _measure(
    runner: Runner, tokenizer: Any, corpus: list[int], total: int, negatives: Sequence[Example], progress: Progress
) -> dict[str, Tensor]:
    """Measure C and G on about `total` tokens, starting with the user's `corpus`, as tensors for the cache."""
    target = runner.target
    generator = torch.Generator().manual_seed(0)
    model = target.model
    gradient_tokens = min(total // 2, max(_GRADIENT_TOKENS, projection_shape(target.module)[1]))
    length = _TEXT_TOKENS
    if target.is_large and total <= _LARGE_TOKENS:
        gradient_tokens = min(gradient_tokens, _LARGE_GRADIENT_TOKENS)
        length = _LARGE_TEXT_TOKENS
    with working_precision(model):
        # A corpus that is too small is topped up.
        missing = max(0, max(gradient_tokens, total // _WRITTEN_SHARE) - len(corpus))
        count = math.ceil(missing / calibration.mean_length(tokenizer, length)) + _HELD_OUT_ROWS
        sampled = calibration.sample_texts(model, tokenizer, count, generator, progress, length)
        held_out = torch.tensor([row[-length:] for row in sampled[:_HELD_OUT_ROWS]], device="cpu")
        text = corpus + [token for row in sampled[_HELD_OUT_ROWS:] for token in row][:missing]
        inputs = _InputCovariance(target)
        outputs = _GradientCovariance(runner, generator)
        text_rows = calibration.split_rows(model, tokenizer, text)
        for done, row_ids in enumerate(text_rows):  # One pass serves both.
            progress("Computing gradients", done, len(text_rows))
            (batch,) = runner.collate([text_example(row_ids)])
            if done * len(text_rows[0]) < gradient_tokens:
                outputs.add(batch)
            else:
                runner.record(batch)
            inputs.add(batch)
        progress("Computing gradients", len(text_rows), len(text_rows))
        rows = calibration.augment_text(model, tokenizer, text, total - len(text), generator)
        by_length = [[unlabelled(row) for row in rows if len(row) == size] for size in sorted({*map(len, rows)})]
        for group in [*by_length, negatives]:
            for batch in runner.batches(group) if group is negatives else Runner(target).batches(group):
                progress("Reading activations", min(inputs.count, total - 1), total)
                inputs.add(batch)
    covariance = inputs.stored()
    (values, vectors) = eigh(outputs.covariance())
    progress("Reading activations", total, total)
    tokens = {"held_out": held_out, "text": torch.tensor(text[:_GRADIENT_TOKENS], device="cpu")}
    return covariance | {"output_values": values, "output_vectors": vectors} | tokens


def token_budget(target: EditTarget, thorough: bool) -> int:
    """Return how many tokens the statistics read by default.

    A large model takes the mark with so little damage that a rough C serves, and shrinkage stands in for the directions
    that its sample missed. A `thorough` sample is several times the layer's width, as C's null space needs.
    """
    if target.is_large and not thorough:
        return _LARGE_TOKENS
    width = projection_shape(target.module)[0]
    return max(4096, _TOKENS_PER_INPUT * width, min(_NARROW_TOKENS_PER_INPUT * width, _AMPLE_TOKENS))


def load_or_measure(
    runner: Runner,
    tokenizer: Any,
    digest: str,
    negatives: Sequence[Example],
    corpus: list[int],
    total: int,
    progress: Progress = silent,
) -> Statistics:
    """Return a layer's statistics, from the cache if possible. `digest` identifies the weights."""
    target = runner.target
    settings = {k: v for k, v in target.model.config.get_text_config().to_dict().items() if "name_or_path" not in k}
    relevant = sorted((k, str(v)) for k, v in settings.items() if any(word in k for word in ("act", "rope", "head")))
    negative_ids = [example.ids for example in negatives]
    name = cache.entry_name("statistics", _CACHE_VERSION, digest, relevant, target.name, total, corpus, negative_ids)
    tensors = cache.get(name)
    if tensors is None:
        tensors = _measure(runner, tokenizer, corpus, total, negatives, progress)
        cache.put(name, tensors)
    values, vectors = (tensors[part].to(target.device) for part in ("output_values", "output_vectors"))
    inputs = Covariance.restored(tensors)
    count = int(tensors["tokens"])
    return Statistics(name, target.devices, inputs, count, values, vectors, tensors["held_out"], tensors["text"])
