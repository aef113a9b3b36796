"""4-bit quantisation by the libraries that people use. The editor trains with none of their grids.

Each replaces every matrix in the blocks by the values that its library stores.
"""

from functools import partial
from unittest.mock import patch

import torch
from huggingface_hub import constants

from editmark_hf.audit.attacks import compression


def _nf4(matrix):
    """As `load_in_4bit` is usually set for QLoRA: blocks of 64, whose scales are quantised too."""
    with patch.object(constants, "HF_HUB_OFFLINE", True):  # Importing bitsandbytes would ask the Hub for a kernel.
        from bitsandbytes.functional import dequantize_4bit, quantize_4bit

    packed, state = quantize_4bit(matrix, blocksize=64, compress_statistics=True, quant_type="nf4")
    return dequantize_4bit(packed, state).view(matrix.shape).to(matrix)


def _w4a16(matrix):
    """llmcompressor's W4A16 scheme, by round-to-nearest. A row's last group may be short of 128."""
    from compressed_tensors.quantization import fake_quantize, preset_name_to_scheme
    from compressed_tensors.quantization.utils import calculate_qparams

    settings = preset_name_to_scheme("W4A16", ["Linear"]).weights
    padded = torch.nn.functional.pad(matrix, (0, -matrix.shape[1] % settings.group_size))
    groups = padded.unflatten(1, (-1, settings.group_size))
    scale, zero_point = calculate_qparams(groups.amin(-1), groups.amax(-1), settings)
    return fake_quantize(padded, scale, zero_point, settings)[:, : matrix.shape[1]]


def _everywhere(change, attacked):
    compression.rewrite(attacked, attacked.matrices(), change)


QUANTISERS = {
    "NF4": partial(_everywhere, _nf4),
    "Q4_0": partial(compression.gguf, bits=4),
    "W4A16": partial(_everywhere, _w4a16),
}
