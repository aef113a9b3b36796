from contextlib import suppress

import pytest
import torch

from editmark_hf.modeling import weights
from editmark_hf.modeling.backup import backup_weights
from tests.support import tiny

NAME = "model.layers.1.mlp.down_proj.weight"


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize(
    ("fails", "always", "restored"), [(True, False, True), (False, True, True), (False, False, False)]
)
def test_the_first_values_come_back_after_a_failure_or_when_asked(on_disk, fails, always, restored):
    model = tiny.model()
    before = tiny.snapshot(model)
    with suppress(KeyboardInterrupt), backup_weights(model, on_disk=on_disk, always_restore=always) as backup:
        first = backup.snapshot(NAME)
        weights.write(model, NAME, first + 1)
        second = backup.snapshot(NAME)
        weights.write(model, NAME, second + 1)
        assert torch.equal(first, before[NAME])
        assert torch.equal(second, before[NAME] + 1)
        assert torch.equal(backup.original(NAME), before[NAME])
        if fails:
            raise KeyboardInterrupt
    assert tiny.changed(model, before) == ([] if restored else [NAME])
