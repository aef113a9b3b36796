import hashlib
import hmac
import struct
from collections import Counter
from dataclasses import replace
from itertools import product
from pathlib import Path

import torch

from editmark_hf import WatermarkKey
from editmark_hf.scheme.key import patterns_of, secret_of
from editmark_hf.scheme.patterns import PARTS, Role, part_of
from editmark_hf.scheme.randomness import hmac_digest
from editmark_hf.seal.signs import sign_matrix
from editmark_hf.seal.token_bias import token_positions, token_signs

KEY = WatermarkKey.load(Path(__file__).parents[1] / "samples/v1/masked.key.json")


def _signs(block, slot, *size):
    return sign_matrix(patterns_of(KEY).first, block, slot, size, torch.device("cpu"))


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


def test_the_roles_are_numbered_for_ever():
    names = "DOWN QUERY KEY VALUE OUTPUT GATE UP OTHER EMBEDDINGS HEAD".split()
    assert [(role.name, role.value) for role in Role] == [(name, number) for number, name in enumerate(names)]


def test_the_second_version_is_what_the_docs_say():
    drawn = sign_matrix(patterns_of(KEY).of_role(Role.GATE), 3, 2, (300, 600), torch.device("cpu"))
    for output, entry in ((0, 0), (0, 9), (255, 256), (299, 599), (257, 13), (12, 511)):
        place = (5, 3, 2, output // 256, entry // 256)
        seed = hmac_digest(secret_of(KEY).value, "seal part", KEY.message, (2 * 5 + sum(place)) % 8)
        tile = hashlib.shake_256(seed + struct.pack(">5I", *place)).digest(8192)
        bit = 256 * (output % 256) + entry % 256
        assert drawn[output, entry] == 2 * (tile[bit // 8] >> (7 - bit % 8) & 1) - 1


def test_the_tokens_signs_are_what_the_docs_say():
    tokens = [f" word{number}".encode() for number in range(40)]
    table = hashlib.shake_256(hmac_digest(secret_of(KEY).value, "token bias", KEY.message)).digest(1 << 19)
    bits = [int.from_bytes(hashlib.sha256(token).digest()[:4], "big") % 2**22 for token in tokens]
    expected = [2 * (table[bit // 8] >> (7 - bit % 8) & 1) - 1 for bit in bits]
    assert token_signs(patterns_of(KEY), token_positions([*tokens, b""])).tolist() == [*expected, 0]


def test_a_part_has_one_seed_and_an_eighth_of_every_role():
    patterns = patterns_of(KEY)
    changed = replace(patterns, part_seeds=(b"another", *patterns.part_seeds[1:]))
    for role in Role:
        tiles = list(product(range(8), [0], range(3), range(5)))
        assert {*Counter(part_of(role, *tile) for tile in tiles).values()} == {len(tiles) // PARTS}
        differing = [
            tile for tile in tiles if patterns.of_role(role).tile(*tile, 1) != changed.of_role(role).tile(*tile, 1)
        ]
        assert differing == [tile for tile in tiles if part_of(role, *tile) == 0]


def test_only_the_second_version_depends_on_the_message():
    own, other = patterns_of(KEY), secret_of(KEY).patterns(b"another message")
    seeds = {own.first.seed, *(seed for one in (own, other) for seed in (*one.part_seeds, one.bias_seed))}
    assert (own.first, len(seeds)) == (other.first, 1 + 2 * (PARTS + 1))
