import pytest

from editmark_hf.checkpoints.formats.reader import FileTensorReader, ModelTensorReader
from editmark_hf.checkpoints.hub.listing import ModelFiles
from editmark_hf.modeling.projections import find_down_projections
from tests.support import tiny


@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_the_seal_is_read_from_the_matrices_that_it_is_written_to(family, tmp_path):
    model = tiny.model(family)
    written = {
        (projection.block, projection.slot + index, tuple(matrix.shape))
        for projection in find_down_projections(model)
        for index, matrix in enumerate(projection.matrices(model.get_parameter(projection.parameter)))
    }
    model.save_pretrained(tmp_path)
    for reader in (ModelTensorReader(model), FileTensorReader(ModelFiles(tmp_path), ["model.safetensors"])):
        assert written in [
            {(one.block, one.slot, one.size) for one in layout} for layout in reader.weight_map().layouts
        ]
