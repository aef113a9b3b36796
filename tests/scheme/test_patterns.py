import hashlib
import hmac
import struct
from pathlib import Path

import torch

from editmark_hf import WatermarkKey
from editmark_hf.scheme.key import secret_of
from editmark_hf.seal.signs import sign_matrix

KEY = WatermarkKey.load(Path(__file__).parents[1] / "samples/v1/masked.key.json")


def _signs(block, slot, *size):
    return sign_matrix(secret_of(KEY).pattern, block, slot, size, torch.device("cpu"))


def test_the_pattern_is_pinned_for_ever():
    drawn = torch.cat([_signs(block, slot, 300, 520) for block, slot in ((0, 0), (31, 0), (2, 7))])
    assert (
        hashlib.sha256(bytes(drawn.gt(0).flatten().tolist())).hexdigest()
        == "08fca9c2d55848c69a3ada3124ab489f8ded02d806701c966f786c3677000759"
    )


def test_it_is_what_the_docs_say():
    seed, drawn = hmac.digest(secret_of(KEY).value, b"\0\0\0\4seal", "sha256"), _signs(3, 5, 300, 600)
    for output, entry in ((0, 0), (0, 9), (255, 256), (299, 599), (257, 13), (12, 511)):
        tile = hashlib.shake_256(seed + struct.pack(">4I", 3, 5, output // 256, entry // 256)).digest(8192)
        bit = 256 * (output % 256) + entry % 256
        assert drawn[output, entry] == 2 * (tile[bit // 8] >> (7 - bit % 8) & 1) - 1


def test_some_rows_are_drawn_without_the_rest():
    assert _signs(1, 0, 7, 333).equal(_signs(1, 0, 600, 700)[:7, :333])
