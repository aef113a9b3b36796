import torch
from safetensors.torch import save_file

from editmark_hf.checkpoints.formats.lora_reader import LoraTensorReader
from editmark_hf.checkpoints.formats.reader import FileTensorReader
from editmark_hf.checkpoints.hub.listing import ModelFiles


def test_an_adapter_that_is_all_zeros_is_reported_as_an_unfinished_download(tmp_path):
    factors = {
        f"layers.{layer}.down_proj.lora_{letter}.weight": torch.zeros(shape)
        for layer in range(3)
        for letter, shape in (("A", (8, 1024)), ("B", (512, 8)))
    }
    save_file(factors, tmp_path / "adapter_model.safetensors")
    reader = LoraTensorReader(FileTensorReader(ModelFiles(tmp_path), ["adapter_model.safetensors"]))
    assert reader.fault is None
    reader.rows("layers.1.down_proj.weight", 0, 0, 4)
    assert "unfinished download" in reader.fault
