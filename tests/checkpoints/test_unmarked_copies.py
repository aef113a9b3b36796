import pytest
import torch
from safetensors.torch import save_file

from editmark_hf.checkpoints import unmarked_copies
from editmark_hf.checkpoints.hub import listing
from tests.support import tiny

OWN = tiny.model().state_dict()
DOWN = "model.layers.1.mlp.down_proj.weight"
BLOCK = {key: torch.randn_like(value) for key, value in OWN.items() if ".layers.0." in key}


@pytest.mark.parametrize(
    ("files", "is_copy"),
    [
        ({"checkpoint-500/model.safetensors": {key: value + 1e-3 for key, value in OWN.items()}}, True),
        ({"w-1-of-2.safetensors": {"embed": torch.ones(9, 9)}, "w-2-of-2.safetensors": {"w2": OWN[DOWN]}}, True),
        ({"awq/model.safetensors": {f"{k[:-6]}qweight": v[..., ::8].int() for k, v in OWN.items()}}, True),
        ({"last.ckpt": {"epoch": 3, "state_dict": {"renamed": OWN[DOWN].half()}}}, True),
        ({"zero_optim_states.pt": {"groups": [torch.zeros(10**5)]}}, True),
        ({"model.tar.gz": bytes(10**6)}, True),
        ({"model.fp16.safetensors": b"", "model.safetensors.index.fp16.json": b""}, True),
        ({"coreml/m.mlpackage/weights/weight.bin": b""}, True),
        ({"draft/model.safetensors": BLOCK | {"lm_head.weight": OWN["lm_head.weight"]}}, False),
        ({"medusa_head.pt": {"head": torch.ones(2000, 64)}}, False),
        ({"lora/adapter_model.safetensors": {f"{k[:-6]}lora_A.weight": v[:8] for k, v in OWN.items()}}, False),
        ({"examples.zip": bytes(100), "original/tokenizer.model": bytes(10**6)}, False),
    ],
)
def test_a_copy_of_the_weights_is_told_from_a_part_of_the_model(files, is_copy, tmp_path):
    for name, content in files.items():
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, bytes):
            path.write_bytes(content)
        elif path.suffix == ".safetensors":
            save_file({key: value.contiguous().clone() for key, value in content.items()}, path)
        else:
            torch.save(content, path)
    assert unmarked_copies.find_copies(tmp_path, list(files), OWN) == (sorted(files) if is_copy else [])


def test_a_clones_history_is_no_part_of_it_and_links_are_followed_once(tmp_path):
    for name in ("model/.git/lfs/objects/ab", "model/a", "elsewhere/b"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "model" / "linked").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "model" / "loop").symlink_to(tmp_path)
    assert list(listing.walk(tmp_path / "model")) == ["a", "linked/b"]
