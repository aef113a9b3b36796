import pytest

from editmark_hf.errors import brief


@pytest.mark.parametrize(
    ("text", "quoted"),
    [("No magic bytes. \nAt line 3.", "No magic bytes"), ("bad header", "bad header"), ("", "OSError")],
)
def test_a_quoted_error_brings_no_full_stop_of_its_own(text, quoted):
    assert brief(OSError(text)) == quoted
