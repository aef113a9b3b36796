"""An exhibit: the seed of one part of a seal, with which anyone can test weights without the key."""

import json
from contextlib import suppress
from dataclasses import dataclass

from ..errors import EditMarkError
from ..io.text import parse_json
from .patterns import FIRST_SEAL, PARTS, OwnerPatterns, SealPattern
from .randomness import FINGERPRINT_DIGITS, hmac_digest

FORMAT = "editmark-exhibit"
VERSION = 1
ALL_PARTS = (*range(PARTS), FIRST_SEAL)  # Whatever can be opened.
_FIRST_SEAL_NAME = "first-seal"
_SEED_BYTES = 32


def stored_part(part: int) -> int | str:
    """Return a part as files and JSON name it."""
    return _FIRST_SEAL_NAME if part == FIRST_SEAL else part


def parse_part(stored: int | str) -> int:
    """Return the part that `stored_part` names. Raise a ValueError for anything else."""
    return ALL_PARTS[[*map(stored_part, ALL_PARTS)].index(stored)]


def describe_part(part: int) -> str:
    return "the whole of the seal's first version" if part == FIRST_SEAL else f"part {part} of the seal"


@dataclass(frozen=True, repr=False)
class Exhibit:
    """One part's number and seed. It holds nothing else that a forger could vary, and nothing of the key."""

    part: int  # Or `FIRST_SEAL`.
    seed: bytes

    scheme = "exhibit"  # A verdict's, in place of a key's.

    @classmethod
    def of(cls, patterns: OwnerPatterns, part: int) -> "Exhibit":
        return cls(part, patterns.first.seed if part == FIRST_SEAL else patterns.part_seeds[part])

    @property
    def commitment(self) -> str:
        """A public hash of it, which names it in a verdict and shows damage to its file."""
        return hmac_digest(b"editmark exhibit", self.part, self.seed).hex()

    @property
    def fingerprint(self) -> str:
        return self.commitment[:FINGERPRINT_DIGITS]

    def patterns(self) -> OwnerPatterns:
        """Return the seal as far as the exhibit shows it."""
        seeds = [self.seed if part == self.part else b"" for part in ALL_PARTS]
        return OwnerPatterns(
            first=SealPattern(seeds[FIRST_SEAL]),
            part_seeds=tuple(seeds[:PARTS]),
            bias_seed=b"",
            left_out=frozenset(ALL_PARTS) - {self.part},
        )

    def text(self) -> str:
        record = {"format": FORMAT, "version": VERSION, "part": stored_part(self.part), "seed": self.seed.hex()}
        return json.dumps(record | {"commitment": self.commitment}, indent=2) + "\n"


def holds_exhibit(text: str) -> bool:
    """Say whether a file's text is meant as an exhibit, even a damaged one."""
    return FORMAT in text[:1024]


def parse_exhibit(text: str, origin: str) -> Exhibit:
    """Parse the text of an exhibit's file. `origin` names the file in errors."""
    with suppress(ValueError, KeyError, TypeError):
        record = parse_json(text)
        if record["format"] == FORMAT and record["version"] > VERSION:
            raise EditMarkError(f"{origin} comes from a newer release. Upgrade editmark_hf to open it.")
        exhibit = Exhibit(parse_part(record["part"]), bytes.fromhex(record["seed"]))
        is_ours = (record["format"], record["version"]) == (FORMAT, VERSION)
        if is_ours and len(exhibit.seed) == _SEED_BYTES and exhibit.commitment == record["commitment"]:
            return exhibit
    raise EditMarkError(f"{origin} is damaged or was altered, or is no exhibit. Ask its owner for the file again.")
