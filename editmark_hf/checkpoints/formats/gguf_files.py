"""Finding and joining GGUF files as they are uploaded: in folders, in parts, and as Ollama's blobs."""

import re
import shutil
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ...errors import EditMarkError
from ...io.display import join_names
from ..hub.listing import read_errors

_SPLIT = re.compile(r"-\d{5}-of-(\d{5})(?=\.gguf$)", re.I)  # By llama.cpp: each part is a GGUF.
_CUT = re.compile(r"(?<=\.gguf)(?:\.part\d+of(\d+)|-split-[a-z]{1,2})$", re.I)  # By `split`: the parts are just bytes.
_QUANTISATION = re.compile(r"(?<![a-z\d])(ud-)?([it]?q\d|b?fp?(16|32)|mxfp4)(_[a-z\d]{1,3})*(?![a-z\d])", re.I)
_BITS = (4, 5, 6, 8, 16, 32, 3, 2, 1)
_ROPE_FACTORS = "rope_freqs.weight"
MAGIC = b"GGUF"


def has_magic(path: Path) -> bool:
    with read_errors(), path.open("rb") as file:
        return file.read(4) == MAGIC


def is_gguf(weights: Sequence[str]) -> bool:
    """Say whether a model's weight files are GGUF. Any that aren't safetensors or pickles are: a blob has no suffix."""
    return not weights[0].endswith((".safetensors", ".bin"))


def joined_name(name: str) -> str:
    """Return the name that a GGUF's parts would be joined into."""
    return _CUT.sub("", _SPLIT.sub("", name))


def _part_order(name: str) -> tuple[int, str]:
    return len(name), name


def find_parts(name: str, names: Sequence[str]) -> list[str]:
    """Return all the parts of the GGUF that `name` is one of, or would be joined into."""
    if name in names and name == joined_name(name):
        return [name]
    found = sorted((other for other in names if other != joined_name(other) == joined_name(name)), key=_part_order)
    counted = _SPLIT.search(found[0]) or _CUT.search(found[0]) if found else None
    if counted and counted[1] and int(counted[1]) != len(found):
        raise EditMarkError(
            f"{join_names([joined_name(name)])} has {len(found)} of its {int(counted[1])} parts. Fetch the rest."
        )
    return found


def first_parts(names: Iterable[str]) -> list[str]:
    """Return the first file of each GGUF among some names."""
    groups = defaultdict(list)
    for name in names:
        if is_gguf_name(name):
            groups[joined_name(name)].append(name)
    return sorted(min(group, key=_part_order) for group in groups.values())


def is_gguf_name(name: str) -> bool:
    return joined_name(name).lower().endswith(".gguf")


def quantisation_rank(name: str) -> int:
    """Rank a file by the quantisation in its name. The lowest gives the most usable weights for its bytes."""
    bits = re.search(r"\d+", tag[0]) if (tag := _QUANTISATION.search(name)) else None
    return _BITS.index(int(bits[0])) if bits and int(bits[0]) in _BITS else _BITS.index(16)


def without_quantisation(name: str) -> str:
    """Return what all the quantisations of one model share of their names."""
    return " ".join(re.findall(r"[^\W_]+", _QUANTISATION.sub("", joined_name(name)))).lower()


def is_byte_split(names: Sequence[str]) -> bool:
    """Say whether a GGUF's parts must be laid end to end, rather than each being a GGUF."""
    return not _SPLIT.search(names[0])


def join_parts(folder: Path, names: Sequence[str], target: Path) -> None:
    """Write a split GGUF as one file, which is all that transformers reads."""
    if is_byte_split(names):
        with target.open("wb") as whole:
            for name in names:
                with (folder / name).open("rb") as part:
                    shutil.copyfileobj(part, whole)
        return
    import gguf

    readers = [gguf.GGUFReader(folder / name) for name in names]
    fields = readers[0].fields
    writer = gguf.GGUFWriter(target, fields["general.architecture"].contents())
    for name, field in fields.items():
        if not name.startswith(("GGUF.", "split.")) and name not in ("general.architecture", "general.alignment"):
            if (value := field.contents()) != []:
                writer.add_key_value(name, value, field.types[0], field.types[1] if len(field.types) > 1 else None)
    for tensor in (tensor for reader in readers for tensor in reader.tensors):
        writer.add_tensor(tensor.name, tensor.data, raw_dtype=tensor.tensor_type)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def _unloaded_blocks(reader: Any, model: Any) -> list[str]:
    """Name the blocks that hold more values in the file than in the model. The loader skips unknown tensors."""
    stored: dict[int, int] = defaultdict(int)
    for tensor in reader.tensors:
        if block := re.match(r"blk\.(\d+)\.", tensor.name):
            stored[int(block[1])] += int(tensor.n_elements)
    loaded: dict[int, int] = defaultdict(int)
    for name, values in model.state_dict().items():
        if block := re.search(r"\.(\d+)\.", name):
            loaded[int(block[1])] += values.numel()
    return [f"one in blk.{block}" for block in sorted(loaded) if stored[block] > loaded[block]]


def apply_rope_factors(path: Path, model: Any) -> None:
    """Give a loaded model the RoPE scaling that llama.cpp keeps as a tensor, and transformers never reads."""
    import gguf
    import torch

    for tensor in gguf.GGUFReader(path).tensors:
        if tensor.name == _ROPE_FACTORS:
            for name, frequencies in model.named_buffers():
                if name.endswith("inv_freq") and frequencies.shape == tensor.data.shape:
                    frequencies /= torch.tensor(tensor.data).to(frequencies)


def _unread_rope_scaling(reader: Any, config: Any) -> list[str]:
    """Name the tensors and fields that scale RoPE in the file, unless the config has a scaling too."""
    if re.search(r"'rope_type': '(?!default)", str(getattr(config.get_text_config(), "rope_parameters", None))):
        return []
    unread = [tensor.name for tensor in reader.tensors if tensor.name.startswith("rope_")]
    settings = {name.partition(".rope.")[2]: field for name, field in reader.fields.items() if ".rope.scal" in name}
    if "scaling.type" not in settings or settings["scaling.type"].contents() != "none":
        factors = (settings[name] for name in ("scaling.factor", "scale_linear") if name in settings)
        unread += [field.name for field in factors if field.contents() not in (0, 1)]
    return unread


def dropped_by_loading(path: Path, model: Any, *, when_saved: bool) -> list[str]:
    """Name what a GGUF holds and its loaded model lacks. What `apply_rope_factors` adds is lost only `when_saved`."""
    import gguf

    reader = gguf.GGUFReader(path)
    rope = [name for name in _unread_rope_scaling(reader, model.config) if when_saved or name != _ROPE_FACTORS]
    return _unloaded_blocks(reader, model) + [f"the RoPE scaling in {name}" for name in rope]
