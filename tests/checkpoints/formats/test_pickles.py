import io
import pickle
import zipfile
from contextlib import suppress

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from editmark_hf import EditMarkError
from editmark_hf.checkpoints.formats.reader import FileTensorReader
from editmark_hf.checkpoints.hub.listing import ModelFiles

VALUES = torch.randn(6, 8, generator=torch.Generator().manual_seed(0))


def read(folder):
    return FileTensorReader(ModelFiles(folder), ["m.pt"], "pickle")


def saved(value, **options):
    torch.save(value, file := io.BytesIO(), **options)
    return file.getvalue()


@pytest.mark.parametrize("protocol", [2, 4])
@pytest.mark.parametrize("zipped", [True, False])
def test_rows_are_those_that_torch_saved(tmp_path, zipped, protocol):
    layer = torch.nn.Sequential(torch.nn.Linear(8, 6))
    value = {
        "epoch": 3,
        "state": {"a": VALUES.bfloat16(), "view": VALUES[2:], "t": VALUES.T, "gaps": VALUES[:, ::2]},
        "net": layer,
    }
    (tmp_path / "m.pt").write_bytes(saved(value, _use_new_zipfile_serialization=zipped, pickle_protocol=protocol))
    reader = read(tmp_path)
    expected = {
        "state.a": VALUES.bfloat16(),
        "state.view": VALUES[2:],
        "state.t": VALUES,
        "net.0.weight": layer[0].weight,
    }
    for name, values in expected.items():
        assert reader.rows(name, 0, 1, 3).equal(values[1:3].float())
    assert (reader.shapes["state.gaps"], reader.row_bytes("state.gaps")) == ((6, 4), None)


def test_nothing_is_run(tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    (tmp_path / "m.pt").write_bytes(saved({"evil": Payload(), "w": VALUES}))
    assert (read(tmp_path).shapes, (tmp_path / "ran").exists()) == ({"w": (6, 8)}, False)


def test_a_value_that_shares_its_parts_is_walked_once(tmp_path):
    value = []
    for _ in range(200):
        value = [value, value]
    with zipfile.ZipFile(tmp_path / "m.pt", "w") as archive:
        archive.writestr("m/data.pkl", pickle.dumps(value))
    assert read(tmp_path).shapes == {}


@given(st.booleans(), st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 255)), max_size=4), st.integers(0, 4000))
def test_a_damaged_file_is_read_or_gets_a_clear_error(tmp_path_factory, zipped, changes, length):
    data = bytearray(saved({"w": VALUES}, _use_new_zipfile_serialization=zipped))
    for place, byte in changes:
        data[place % len(data)] = byte
    (tmp_path_factory.getbasetemp() / "m.pt").write_bytes(data[: length or None])
    with suppress(EditMarkError):
        reader = read(tmp_path_factory.getbasetemp())
        for name, shape in reader.shapes.items():
            if len(shape) == 2 and reader.row_bytes(name):
                assert reader.rows(name, 0, 0, 1).shape == (1, shape[1])
