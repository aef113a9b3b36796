"""Detecting the owner's seal in weights: which tests are made, and the Bonferroni factor of each.

Each version of the seal gets half of alpha, since one key may have sealed models in both ways. Their statistics are
never added, as a forger could search for each apart: only the second version's seeds depend on the message.

Parts that are left out enter no statistic. The other parts' signs are still fair coins to a model in which those were
planted, so the same bound holds. An exhibit is tested alone, and its p-value multiplied by the number of parts. So for
a model fixed beforehand, N made-up exhibits hold a provable one with a chance of at most N × 2⁻⁶⁴ (a union bound).
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from ..checkpoints.formats.inventory import MAX_MODELS
from ..checkpoints.formats.lora_reader import own_weights
from ..checkpoints.formats.reader import TensorReader
from ..modeling.role_map import RoleMap
from ..modeling.roles import READS_THE_STREAM
from ..modeling.weight_map import MatrixLayout, WeightMap, has_down_proj_name
from ..scheme.patterns import FIRST_SEAL, OwnerPatterns, Role
from ..scheme.significance import DEFAULT_ALPHA, PROVABLE
from . import sampling
from .align import ALIGNED_READ, QUICK_ALIGNED_READ, original_layout, subtract_original
from .correlation import Correlation, correlate_each, correlate_moved, pooled
from .pattern_set import KeyPatterns
from .sampling import WeightSample

LATEST_VERSION = 2
_VERSIONS = 2  # How many there are.
_GUESSED_ROLES = (*READS_THE_STREAM, Role.OUTPUT)  # Tried on matrices whose names say nothing, beside `down_proj`.

Method = Literal["in place", "moved", "compared"]  # As they lie, after `realign_blocks`, or less the original's.


@dataclass(frozen=True)
class SealTest:
    """One test of one model's weights."""

    method: Method
    correlation: Correlation
    factor: int  # The Bonferroni factor: one over this test's share of the model's alpha.
    pattern: int = 0  # Which of the keys was tested.
    version: int = LATEST_VERSION
    roles: tuple[Role, ...] = (Role.DOWN,)  # Those that it rests on.
    counts: bool = True  # False for the first version, once it is open.

    def p(self, models: int = 1) -> float:
        """Return the p-value, corrected for this model's tests and for the suspect's number of models."""
        return min(1.0, self.correlation.p * self.factor * models) if self.counts else 1.0


def _role_tests(method: Method, found: Mapping[Role, Correlation], factor: int, pattern: int) -> Iterator[SealTest]:
    """Yield tests of all the roles together, of each alone, and of the set of roles that does best.

    They get a half, a quarter and a quarter of the share that `factor` stands for. The last is corrected for every set
    there is, so it may be chosen by z. It serves where a thief has replaced some roles' matrices.
    """

    def test(roles: Sequence[Role], own_factor: int) -> SealTest:
        return SealTest(method, pooled([found[role] for role in roles]), factor * own_factor, pattern, roles=(*roles,))

    if len(found) == 1:
        yield test([*found], 1)
    elif found:
        yield test([*found], 2)
        yield from (test([role], 4 * len(found)) for role in found)
        # The best set holds the roles with the most signal for each weight, whatever their number.
        ranked = sorted(found, key=lambda role: -found[role].product / (found[role].power or 1))
        sets = (test(sorted(ranked[: count + 1]), 4 << len(found)) for count in range(len(ranked)))
        yield max(sets, key=lambda one: one.correlation.z)


def _second_version_tests(
    patterns: KeyPatterns, samples: Iterable[WeightSample], factor: int, movable: Sequence[Role]
) -> Iterator[SealTest]:
    """Test one stack's samples in place, and those of the `movable` roles at the blocks that they seem to come from."""
    by_role = defaultdict(list)
    for sample in samples:
        by_role[sample.role].append(sample)
    in_place = {role: correlate_each(patterns.by_role[role], own) for role, own in by_role.items()}
    moved = {role: correlate_moved(patterns.by_role[role], own) for role, own in by_role.items() if role in movable}
    for index in range(len(patterns)):
        yield from _role_tests("in place", {role: found[index] for role, found in in_place.items()}, factor, index)
        yield from _role_tests("moved", {role: found[index] for role, found in moved.items()}, factor, index)


def _first_version_tests(patterns: KeyPatterns, samples: Sequence[WeightSample], factor: int) -> Iterator[SealTest]:
    if not any(owner.first.seed for owner in patterns.owners):
        return
    pairs = zip(correlate_each(patterns.first, samples), correlate_moved(patterns.first, samples), strict=True)
    for index, (in_place, moved) in enumerate(pairs):
        yield SealTest("in place", in_place, factor, index, version=1)
        yield SealTest("moved", moved, factor, index, version=1)


def _as_role(samples: Sequence[WeightSample], role: Role) -> list[WeightSample]:
    """Take samples that were read as `down_proj`, with the hidden size as their outputs, for those of another role."""
    return [replace(one, role=role, values=one.values.T if role in READS_THE_STREAM else one.values) for one in samples]


@dataclass(frozen=True)
class _TestPlan:
    """The tests of one model. They follow from its tensors' names and shapes, and from nothing that is read."""

    reader: TensorReader
    weight_map: WeightMap
    role_map: RoleMap
    reads: int  # A quick one, a full one, or both.
    has_original: bool

    @property
    def layouts(self) -> list[MatrixLayout]:
        return self.weight_map.layouts + self.weight_map.fallbacks

    @property
    def factors(self) -> list[int]:
        """The factor of each layout's tests. Fallback layouts share half of a version's alpha."""
        likely = len(self.weight_map.layouts)
        fallbacks = len(self.weight_map.fallbacks)
        likely_factor = (2 if fallbacks else 1) * likely * (2 * self.reads + self.has_original)
        fallback_factor = 2 * fallbacks * 2 * self.reads
        return [_VERSIONS * factor for factor in [likely_factor] * likely + [fallback_factor] * fallbacks]

    @property
    def partners(self) -> list[int | None]:
        """For each stack of the other roles, the first layout of `down_proj` in the same stack, if any."""
        # One stack's names may start as another's do, so a layout lies in the stack with the longest prefix.
        longest_first = sorted(self.role_map.stacks, key=len, reverse=True)
        homes = [
            next(filter(layout[0].tensor.startswith, longest_first), None) if has_down_proj_name(layout) else None
            for layout in self.layouts
        ]
        return [homes.index(prefix) if prefix in homes else None for prefix in self.role_map.stacks]

    @property
    def unnamed(self) -> list[int]:
        return [index for index, layout in enumerate(self.weight_map.layouts) if not has_down_proj_name(layout)]

    @property
    def extras(self) -> int:
        """How many sets of samples hold no `down_proj`. Any such sets share half of the second version's alpha."""
        return self.partners.count(None) + len(self.unnamed) * len(_GUESSED_ROLES)

    def run(self, patterns: KeyPatterns, quick: bool) -> Iterator[SealTest]:
        """Read the weights once, and yield their tests. A quick read finds moved blocks by `down_proj` alone."""
        size = sampling.QUICK_READ if quick else sampling.FULL_READ
        down = sampling.read_samples(self.reader, self.weight_map, size) if self.layouts else []
        for samples, factor in zip(down, self.factors, strict=True):
            yield from _first_version_tests(patterns, samples, factor)

        size = sampling.QUICK_ROLES_READ if quick else sampling.FULL_ROLES_READ
        stacks = sampling.read_role_samples(self.reader, list(self.role_map.stacks.values()), size)
        movable = [Role.DOWN] if quick else [Role.DOWN, *_GUESSED_ROLES]
        partnered = dict(zip(self.partners, stacks, strict=True))
        for index, (samples, factor) in enumerate(zip(down, self.factors, strict=True)):
            joined = samples + partnered.get(index, [])
            yield from _second_version_tests(patterns, joined, factor * (2 if self.extras else 1), movable)
        alone = [samples for partner, samples in zip(self.partners, stacks, strict=True) if partner is None]
        guessed = [_as_role(down[index], role) for index in self.unnamed for role in _GUESSED_ROLES]
        for samples in alone + guessed:
            yield from _second_version_tests(patterns, samples, _VERSIONS * 2 * self.extras * 2 * self.reads, movable)

    def compare(self, patterns: KeyPatterns, original: TensorReader, quick: bool) -> Iterator[SealTest]:
        """Yield the tests of each likely layout's `down_proj`, less the original's. A full read adds its `o_proj`."""
        size = QUICK_ALIGNED_READ if quick else ALIGNED_READ
        stacks = dict(zip(self.partners, self.role_map.stacks.values(), strict=True))
        own_stack = {} if quick else next(iter(original.role_map().stacks.values()), {})
        for position, (layout, factor) in enumerate(zip(self.weight_map.layouts, self.factors, strict=False)):
            pairs = {Role.DOWN: (layout, original_layout(original, position))}
            if Role.OUTPUT in own_stack and Role.OUTPUT in stacks.get(position, {}):
                pairs[Role.OUTPUT] = (stacks[position][Role.OUTPUT], own_stack[Role.OUTPUT])
            found = {}
            for role, (theirs, ours) in pairs.items():
                differences = list(subtract_original(self.reader, theirs, original, ours, size))
                found[role] = correlate_each(patterns.by_role[role], differences)
                if role == Role.DOWN:
                    for index, first in enumerate(correlate_each(patterns.first, differences)):
                        yield SealTest("compared", first, factor, index, version=1)
            for index in range(len(patterns)):
                own = {role: results[index] for role, results in found.items()}
                yield from _role_tests("compared", own, factor * (2 if self.extras else 1), index)


def _corrected(tests: Iterable[SealTest], patterns: KeyPatterns) -> Iterator[SealTest]:
    """Drop the tests of a version whose seeds aren't known, and allow for what was opened or could be chosen."""
    for test in tests:
        owner = patterns.owners[test.pattern]
        if test.version == 1 and owner.first.seed:
            yield replace(test, counts=FIRST_SEAL not in owner.left_out)
        elif test.version > 1 and any(owner.part_seeds):
            yield replace(test, factor=test.factor * owner.choices)


def run_seal_tests(
    reader: TensorReader,
    weight_map: WeightMap,
    role_map: RoleMap,
    patterns: KeyPatterns,
    open_original: Callable[[], TensorReader] | None = None,
    *,
    quick: bool = False,
) -> Iterator[SealTest]:
    """Yield each test of each key's seal with its Bonferroni factor. The tests depend only on tensor shapes.

    A remote model gets a quick read first, and a full one only if that proves nothing. With `quick`, none gets more.
    """
    reads = [True] if quick else [True, False] if reader.remote else [False]
    plan = _TestPlan(reader, weight_map, role_map, len(reads), open_original is not None)
    for is_quick in reads:
        best = 1.0
        for test in _corrected(plan.run(patterns, is_quick), patterns):
            best = min(best, test.p(MAX_MODELS * len(patterns)))
            yield test
        if best <= PROVABLE / 100:  # With room for other kinds of evidence.
            break
    if open_original and weight_map.layouts:  # It is opened last, so that a fault in it can't hide what the key finds.
        yield from _corrected(plan.compare(patterns, open_original(), quick), patterns)


def seal_versions(
    model: Any, patterns: OwnerPatterns, alpha: float = DEFAULT_ALPHA / 100, *, quick: bool = False
) -> set[int]:
    """Return the versions of a seal that a loaded model carries, or its LoRA if it has one, when read as a suspect."""
    reader = own_weights(model)
    tests = run_seal_tests(reader, reader.weight_map(), reader.role_map(), KeyPatterns([patterns]), quick=quick)
    return {test.version for test in tests if test.p() <= alpha}
