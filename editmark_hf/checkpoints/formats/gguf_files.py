"""Finding and joining GGUF files as they are uploaded: in folders, in parts, and as Ollama's blobs."""

import re
import shutil
from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from ...errors import EditMarkError
from ...io.display import join_names
from ..hub.listing import ModelFiles, read_errors
from ..hub.ranges import open_ranges

_SPLIT = re.compile(r"-\d{5}-of-(\d{5})(?=\.gguf$)", re.I)  # By llama.cpp: each part is a GGUF.
_CUT = re.compile(r"(?<=\.gguf)(?:\.part\d+of(\d+)|-split-[a-z]{1,2})$", re.I)  # By `split`: the parts are just bytes.
_BLOB = re.compile(r"(.*/)?sha256[-:][0-9a-f]{64}")
_NO_MODEL = re.compile(r"(.*/)?[^/]*(mmproj|imatrix)[^/]*", re.I)
_QUANTISATION = re.compile(r"(?<![a-z\d])(ud-)?([it]?q\d|b?fp?(16|32)|mxfp4)(_[a-z\d]{1,3})*(?![a-z\d])", re.I)
_BITS = (4, 5, 6, 8, 16, 32, 3, 2, 1)
_MOST_MODELS = 64  # More than any caller reads.
MAGIC = b"GGUF"


def has_magic(path: Path) -> bool:
    with read_errors(), path.open("rb") as file:
        return file.read(4) == MAGIC


def is_gguf(weights: Sequence[str]) -> bool:
    """Say whether a model's weight files are GGUF. Any that aren't safetensors or pickles are: a blob has no suffix."""
    return not weights[0].endswith((".safetensors", ".bin"))


def _joined_name(name: str) -> str:
    return _CUT.sub("", _SPLIT.sub("", name))


def _part_order(name: str) -> tuple[int, str]:
    return len(name), name


def find_parts(name: str, names: Sequence[str]) -> list[str]:
    """Return all the parts of the GGUF that `name` is one of, or would be joined into."""
    if name in names and name == _joined_name(name):
        return [name]
    found = sorted((other for other in names if other != _joined_name(other) == _joined_name(name)), key=_part_order)
    counted = _SPLIT.search(found[0]) or _CUT.search(found[0]) if found else None
    if counted and counted[1] and int(counted[1]) != len(found):
        raise EditMarkError(
            f"{join_names([_joined_name(name)])} has {len(found)} of its {int(counted[1])} parts. Fetch the rest."
        )
    return found


def find_models(files: ModelFiles) -> list[str]:
    """Return the first file of each GGUF model."""
    groups = defaultdict(list)
    for name in files.everything():
        if _joined_name(name).lower().endswith(".gguf") and not _NO_MODEL.fullmatch(name):
            groups[_joined_name(name)].append(name)
    if groups:
        return sorted(min(group, key=_part_order) for group in groups.values())
    blobs = filter(_BLOB.fullmatch, files.everything())
    return [name for name in blobs if open_ranges(files, name).read(0, 4) == MAGIC]


def best_quantisations(files: ModelFiles) -> list[list[str]]:
    """Return each model's files in one quantisation: the one that gives the most usable weights for its bytes."""

    def preference(name: str) -> int:
        bits = re.search(r"\d+", tag[0]) if (tag := _QUANTISATION.search(name)) else None
        return _BITS.index(int(bits[0])) if bits and int(bits[0]) in _BITS else _BITS.index(16)

    chosen: dict[str, str] = {}
    for name in sorted(find_models(files), key=preference):
        chosen.setdefault(re.sub(r"[\W_]", "", _QUANTISATION.sub("", _joined_name(name))).lower(), name)
    return [find_parts(name, files.everything()) for name in islice(chosen.values(), _MOST_MODELS)]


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


def unloaded_blocks(path: Path, model: Any) -> list[str]:
    """Name the blocks that hold more values in the file than in the model. The loader skips unknown tensors."""
    import gguf

    stored: dict[int, int] = defaultdict(int)
    for tensor in gguf.GGUFReader(path).tensors:
        if block := re.match(r"blk\.(\d+)\.", tensor.name):
            stored[int(block[1])] += int(tensor.n_elements)
    loaded: dict[int, int] = defaultdict(int)
    for name, values in model.state_dict().items():
        if block := re.search(r"\.(\d+)\.", name):
            loaded[int(block[1])] += values.numel()
    return [f"one in blk.{block}" for block in sorted(loaded) if stored[block] > loaded[block]]
