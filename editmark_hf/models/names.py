"""What the name of a module or a tensor says about it."""

import re

_MIXER = re.compile(r"attn|attention|mamba|mixer|conv")
TOWER = re.compile(r"vision|visual|image|audio|speech")
OUTPUTS = ("down_proj", "c_proj", "dense_4h_to_h", "fc_out", "fc2", "w2", "output_linear")


def is_mixer(name: str) -> bool:
    """Whether a module belongs to attention, or to whatever else mixes positions, rather than to an MLP."""
    return bool(_MIXER.search(name))
