import pytest

from editmark_hf import EditMarkError, WatermarkConfig


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"message": ""}, "empty"),
        ({"message": "é" * 65}, "130 bytes"),
        ({"message": 7}, "type int"),
        ({"message": "\ud800"}, "Unicode"),
        ({"seed": "7"}, "integer"),
        ({"layer": 1.5}, "index"),
        ({"strength": "max"}, "hardened"),
        ({"m": 90}, "`m` is 90"),
        ({"steps": 0}, "steps"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(EditMarkError, match=cause):
        WatermarkConfig(**{"message": "acme"} | settings)
