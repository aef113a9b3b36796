"""What ordinary text does at the edited projection, and so what an edit there would cost.

To second order, ΔW changes the model's predictions by KL ≈ ½ tr(ΔWᵀ C ΔW G). C = E[k kᵀ] is the covariance of the
projection's inputs, as in AlphaEdit. G = E[g gᵀ] is that of the log-likelihood's gradient at its output.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..display.progress import Progress, silent
from ..errors import EditMarkError
from ..models import cache, memory
from ..models.examples import Example, text_example, unlabelled
from ..models.generation import context_length, draw
from ..models.precision import working_precision
from ..models.runner import Runner
from ..models.site import Site, shape
from . import corpus
from .linalg import WIDEST_EIGH, eigh

_RECIPE = 4  # Raise it when the statistics change, to leave old cache entries behind.
_TOKENS_PER_INPUT = 7
_GRADIENT_TOKENS = 3072
_HELD_OUT_ROWS = 8
_FIRST_TOKEN_SHARE = 0.05


@dataclass(repr=False)
class Statistics:
    name: str  # In the cache.
    devices: Sequence[torch.device]  # The model's, the edited layer's first.
    inputs: Tensor  # C, which stays on the CPU: it is 3 GB at 70B, and no step reads it
    output_values: Tensor  # G's eigenvalues
    output_vectors: Tensor  # and its eigenvectors, in columns
    held_out: Tensor  # (rows, tokens) text that neither saw, for measuring KL
    _strongest: dict[int, Tensor] = field(default_factory=dict)

    @property
    def typical_input(self) -> Tensor:
        """The mean eigenvalue of C, without the few massive channels that some models have."""
        powers = self.inputs.diagonal()
        return powers.clamp(max=powers.quantile(0.99)).mean()

    @cached_property
    def _input_vectors(self) -> Tensor:
        """C's eigenvectors, weakest first. They cost 20 times a Cholesky factor, so the default does without."""
        if stored := cache.get(f"{self.name}-vectors"):
            return stored["vectors"]
        # The matrix, its vectors, and twice as much to work in.
        device = memory.roomy(self.devices, 4 * self.inputs.nbytes) if len(self.inputs) <= WIDEST_EIGH else memory.CPU
        vectors = eigh(self.inputs.to(device))[1].cpu()
        cache.put(f"{self.name}-vectors", {"vectors": vectors})
        return vectors

    def strongest(self, share: float) -> Tensor:
        """The directions that text uses most. What is left is AlphaEdit's null space."""
        count = max(1, round(share * len(self.inputs)))
        if count not in self._strongest:
            self._strongest[count] = self._input_vectors[:, -count:].to(self.devices[0])
        return self._strongest[count]


def _require_finite(matrix: Tensor) -> Tensor:
    if not 0 < matrix.trace() < torch.inf:
        raise EditMarkError(
            "The model's activations at this layer are zero or not finite. "
            "If it overflows float16, load it in bfloat16 or float32. Otherwise choose another `layer`."
        )
    return matrix


def _input_covariance(site: Site, groups: Sequence[Sequence[Example]], progress: Progress) -> Tensor:
    width = shape(site.module)[0]
    device = memory.roomy(site.devices, 6 * width**2)  # C, and half as much again for the passes beside it.
    covariance = torch.zeros(width, width, device=device)
    total, count, firsts = sum(len(example.ids) - 1 for group in groups for example in group), 0, []
    for group in groups:
        for batch in Runner(site).batches(group):
            live = batch.activations[batch.live].to(device).float()
            covariance.addmm_(live.T, live)
            firsts.append(batch.activations[[path[0] for path in batch.paths]].to(device).float())
            count += len(live)
            progress("Reading activations", count, total)
    # First tokens are attention sinks: every text depends on them, and their activations can be enormous.
    first = torch.cat(firsts)
    weight = _FIRST_TOKEN_SHARE * covariance.trace() / first.square().sum().clamp(min=1e-30)
    return _require_finite(covariance.addmm_(first.T * weight, first).div_(count)).cpu()


def _output_covariance(runner: Runner, rows: Sequence[list[int]], generator: torch.Generator) -> Tensor:
    width = shape(runner.site.module)[1]
    covariance, power, count = torch.zeros(width, width, device=runner.site.device), 0.0, 0
    for row in rows:
        (batch,) = runner.batches([text_example(row)])
        with torch.enable_grad():
            change = torch.zeros_like(batch.outputs, dtype=torch.float32, requires_grad=True)
            logits = runner.logits(batch, change)
            loss = torch.nn.functional.cross_entropy(logits, draw(logits.detach(), generator), reduction="sum")
            gradient = torch.autograd.grad(loss, change)[0][batch.live].nan_to_num(0, 0, 0)
        # A few tokens have most of the gradient. Counting each one's direction alike makes more of a small sample.
        directions = torch.nn.functional.normalize(gradient, dim=1)
        covariance.addmm_(directions.T, directions)
        power, count = power + float(gradient.square().sum()), count + len(gradient)
    return _require_finite(covariance.mul_(power / count**2))


def _measure(
    runner: Runner, tokenizer: Any, own: list[int], total: int, decoys: Sequence[Example], progress: Progress
) -> dict[str, Tensor]:
    site, generator = runner.site, torch.Generator().manual_seed(0)
    model, length = site.model, corpus.SAMPLE_LENGTH
    with working_precision(model):
        missing = max(0, total // 4 - len(own))  # A corpus that is too small is topped up.
        written = corpus.sample(model, tokenizer, -(-missing // length) + _HELD_OUT_ROWS, generator, progress)
        held_out = torch.tensor([row[:length] for row in written[:_HELD_OUT_ROWS]], device="cpu")
        text = own + [token for row in written[_HELD_OUT_ROWS:] for token in row]
        rows = corpus.stretch(model, tokenizer, text, total, generator)
        by_length = [[unlabelled(row) for row in rows if len(row) == size] for size in sorted({*map(len, rows)})]
        inputs = _input_covariance(site, [*by_length, decoys], progress)
        progress("Weighing outputs", 0, 1)
        start, size = corpus.opening(tokenizer), min(256, context_length(model) - 1)
        wanted = min(len(text), max(_GRADIENT_TOKENS, shape(site.module)[1]))
        spans = [start + text[first : first + size] for first in range(0, wanted - 2, size)]
        outputs = _output_covariance(runner, spans, generator)
    progress("Weighing outputs", 1, 1)
    values, vectors = eigh(outputs)
    return {"inputs": inputs, "output_values": values, "output_vectors": vectors, "held_out": held_out}


def token_budget(site: Site, tokens: int | None) -> int:
    """A sample must be several times the layer's width, or its null space is only what it missed."""
    return tokens or max(4096, _TOKENS_PER_INPUT * shape(site.module)[0])


def statistics_for(
    runner: Runner,
    tokenizer: Any,
    digest: str,
    decoys: Sequence[Example],
    own: list[int],
    total: int,
    progress: Progress = silent,
) -> Statistics:
    """Measure, or load from the cache. `digest` identifies the weights, and `own` is the user's corpus, if any."""
    site = runner.site
    settings = {k: v for k, v in site.model.config.get_text_config().to_dict().items() if "name_or_path" not in k}
    relevant = sorted((k, str(v)) for k, v in settings.items() if any(word in k for word in ("act", "rope", "head")))
    content = (_RECIPE, digest, relevant, site.name, total, own, [example.ids for example in decoys])
    name = "statistics-" + hashlib.sha256(repr(content).encode()).hexdigest()[:32]
    tensors = cache.get(name)
    if tensors is None:
        tensors = _measure(runner, tokenizer, own, total, decoys, progress)
        cache.put(name, tensors)
    values, vectors = (tensors[part].to(site.device) for part in ("output_values", "output_vectors"))
    return Statistics(name, site.devices, tensors["inputs"], values, vectors, tensors["held_out"])
