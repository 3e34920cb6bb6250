"""Every choice that differs between a CPU, a GPU and a TPU, but the sizes of groups.

A CPU pays for arithmetic. A GPU pays for each kernel, and for each flag that its host
reads back. A TPU pays for each gathered index, and has little scratch memory.
"""

import math
from typing import Generic, Literal, NamedTuple, TypeVar

from jax.export import is_symbolic_dim

from .thresholds import (
    FEW_ENTRIES,
    FEW_INDICES,
    MAX_MASKED,
    SHORT_SCAN,
    SMALL_PRODUCT,
    SMALL_SQUARE,
    SMALL_SVD,
)

T = TypeVar("T")
Reach = Literal["example", "batch", "whole"]
Solve = Literal["iteration", "elimination", "squaring", "cholesky"]


class ByPlatform(NamedTuple, Generic[T]):
    """A platform of another kind gets a GPU's choice."""

    cpu: T
    gpu: T
    tpu: T


def everywhere(choice: T) -> ByPlatform[T]:
    return ByPlatform(choice, choice, choice)


NOWHERE = everywhere(False)
# Steps that are written out need no counter and no copy, and fuse with each other.
UNROLLS = ByPlatform(cpu=False, gpu=True, tpu=True)
# Quasi-Newton steps are fewer, above all for the slowest example, but take more sums.
TAKES_QUASI_NEWTON_STEPS = ByPlatform(cpu=False, gpu=True, tpu=True)
# The active set's steps between tests, where examples share them.
SEARCH_STRIDE = ByPlatform(cpu=1, gpu=3, tpu=1)
# Whether one example's step branches, or else computes both sides.
BRANCHES = ByPlatform(cpu=True, gpu=False, tpu=False)
# Stacked factors are found once, by a kernel of their own, and not for each entry.
STACKS_FACTORS = ByPlatform(cpu=True, gpu=True, tpu=False)
# Whether entries are moved by their indices, or else by a mask and a sum.
GATHERS = ByPlatform(cpu=True, gpu=False, tpu=False)
# A TPU holds a float64 as two float32s, and refuses the active set's bit tricks on it.
HAS_DOUBLE_BITS = ByPlatform(cpu=True, gpu=True, tpu=False)
# A TPU's own batched factorisations compile slowly, and at some shapes run out of
# scratch memory. Loops of plain operations take their place.
FACTORISES_BY_LOOPS = ByPlatform(cpu=False, gpu=False, tpu=True)
# Whether small calls of the library are cut up, so that it starts no thread.
CUTS_CALLS = ByPlatform(cpu=True, gpu=False, tpu=False)
# Whether a Cholesky factor is inverted once, so that each solve is two products.
INVERTS_ROOTS = ByPlatform(cpu=False, gpu=False, tpu=True)


def _is_at_most(length: int, most: int) -> bool:
    return not is_symbolic_dim(length) and length <= most


def sums_product(*lengths: int) -> ByPlatform[bool]:
    """Whether matrices with such sides are multiplied entry by entry, and summed.

    A TPU's compiler writes out a batch of small products one by one, very slowly.
    """
    is_small = all(_is_at_most(length, SMALL_PRODUCT) for length in lengths)
    return NOWHERE._replace(tpu=is_small)


def rotates_by_loops(shape: tuple[int, ...]) -> ByPlatform[bool]:
    """Whether a batch of such matrices gets its singular values by plain operations.

    Unless they are small, a GPU's library takes them one by one, and holds all right
    singular vectors of each: 4 MB for 4 × 1,000 entries.
    """
    is_small = all(_is_at_most(length, SMALL_SVD) for length in shape)
    return FACTORISES_BY_LOOPS._replace(gpu=not is_small)


def lanes_gather(shape: tuple[int, ...], lanes: int) -> ByPlatform[bool]:
    """Whether lanes pick their entries of such an array by a gather, or by a mask.

    A gather from each lane's own array puts the lanes first, in the whole step. On a
    TPU, a few indices cost less than any other operation.
    """
    is_shared = shape[-1] == 1
    is_long = is_shared and math.prod(shape) > MAX_MASKED
    tpu = is_long or _is_at_most(lanes, FEW_INDICES)
    return ByPlatform(cpu=is_shared, gpu=is_shared, tpu=tpu)


def solves_marginals(order: int) -> ByPlatform[Solve]:
    """How a Newton step on so many sums is solved for, under `KL`."""
    if order <= FEW_ENTRIES:
        return everywhere("elimination")
    return ByPlatform(
        "iteration", "squaring" if order <= SMALL_SQUARE else "iteration", "iteration"
    )


def scan_reach(length: int) -> ByPlatform[Reach]:
    """How far a scan doubles: as its example needs, or its batch, or the whole way.

    A shift that a batch shares is a slice, not a gather, but a CPU fuses it at a loss.
    The whole way needs no test.
    """
    return ByPlatform("example", "whole" if length <= SHORT_SCAN else "batch", "batch")
