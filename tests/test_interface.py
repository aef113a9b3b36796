"""A program written against a release keeps working. The sample only ever gains entries."""

import inspect
import json
from dataclasses import fields
from pathlib import Path

import pytest

from editmark_hf import open_suspect, push_to_hub, verify_endpoint, verify_from_hub
from editmark_hf.checkpoints.source import Source
from editmark_hf.publishing.options import PublishOptions
from editmark_hf.suspects.options import ProseOptions, ServerOptions
from tests.support import interface

RELEASED = json.loads((Path(__file__).parent / "samples" / "interface.json").read_text())


def test_every_released_name_argument_and_flag_is_still_there():
    now = interface.names() | interface.commands()
    for name, parameters in RELEASED.items():
        # A flag that took one value may come to be repeatable.
        once = {flag: how.replace(", values", ", a value") for flag, how in now[name].items()}
        # And an argument that was required may gain a default.
        required = {flag: how.replace("None, ", "required, ") for flag, how in now[name].items()}
        assert parameters.items() <= now[name].items() | once.items() | required.items(), name
        added = [how for parameter, how in now[name].items() if parameter not in parameters]
        assert not any(how.startswith("required") for how in added), name


@pytest.mark.parametrize(
    ("function", "kinds", "own"),
    [
        (open_suspect, [ServerOptions, Source], set()),
        (verify_endpoint, [ServerOptions, ProseOptions], {"samples", "alpha", "evidence", "original"}),
        (verify_from_hub, [ServerOptions, Source, ProseOptions], {"samples", "alpha", "evidence", "original"}),
        (push_to_hub, [PublishOptions], {"max_shard_size", "processor"}),
    ],
)
def test_every_option_is_passed_on(function, kinds, own):
    options = {name for name, p in inspect.signature(function).parameters.items() if p.kind is p.KEYWORD_ONLY}
    assert options - {field.name for kind in kinds for field in fields(kind)} == own
    body = inspect.getsource(function).rpartition('"""')[2]
    assert not [name for name in options - own if f"{name}={name}" not in body and name != "card"]
