"""How far an edit moved a model's predictions."""

from collections.abc import Sequence

from torch import Tensor

from .batches import Runner, text_example
from .precision import working_precision


def kl_of_update(runner: Runner, rows: Sequence[Sequence[int]], delta: Tensor) -> float:
    """KL(before ‖ after) in nats per token, for a model that already holds `delta` (inputs, outputs)."""
    total, count = 0.0, 0
    with working_precision(runner.site.model, faithful=True):
        for batch in Runner(runner.site, replay=runner.replay).batches([text_example(row) for row in rows]):
            after = runner.logits(batch).log_softmax(-1)
            before = runner.logits(batch, -batch.activations.to(delta) @ delta).log_softmax(-1)
            total += float((before.exp() * (before - after)).nan_to_num(0).sum())
            count += len(after)
    return max(total / count, 0.0)
