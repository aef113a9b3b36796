import pytest

from editmark_hf import EditMarkWarning, trace
from editmark_hf.errors import first_line


@pytest.mark.parametrize(
    ("text", "quoted"),
    [("No magic bytes. \nAt line 3.", "No magic bytes"), ("bad header", "bad header"), ("", "OSError")],
)
def test_a_quoted_error_brings_no_full_stop_of_its_own(text, quoted):
    assert first_line(OSError(text)) == quoted


def test_a_warning_points_at_the_callers_line(key):
    with pytest.warns(EditMarkWarning, match="Duplicate") as caught:
        trace(str, key, ["Ada", "Ada"])
    assert caught[0].filename == __file__
