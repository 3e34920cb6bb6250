"""The factorisation of a band, in time linear in its length."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np

from .._atoms.base import AbstractRowwise
from .._linalg.factor import Bands, banded_cholesky
from .._linalg.krylov import LinearMap
from .._problem.blocks import Stack
from .._runtime.arrays import Scalar
from .._runtime.precision import precision_of
from .base import AbstractSolver
from .face import Linearised


def _bands(face: Linearised, penalty: Scalar) -> Bands:
    """The part of H that linear blocks with a band, or a known diagonal, contribute."""
    terms = [jnp.ones((face.size, 1), penalty.dtype)] + [
        penalty * block.operator.gram_bands(block.atom.active(sides))
        for block, sides in zip(face.stack.blocks, face.faces, strict=True)
        if isinstance(block.atom, AbstractRowwise)
    ]
    width = max(term.shape[1] for term in terms)
    padded = [jnp.pad(term, ((0, 0), (0, width - term.shape[1]))) for term in terms]
    return functools.reduce(jnp.add, padded)


class ChainSolver(AbstractSolver):
    """Exact if all blocks are banded. Otherwise it leaves the others out."""

    def inverse(self, face: Linearised, penalty: Scalar) -> LinearMap:
        bands = _bands(face, penalty)
        if face.kept is not None:
            free = face.kept(jnp.ones_like(bands[:, 0]))
            shifts = range(bands.shape[1])
            bands = bands * jnp.stack([free * jnp.roll(free, -k) for k in shifts], 1)
        return banded_cholesky(bands)

    def shifted_inverse(self, face: Linearised) -> LinearMap | None:
        blocks = face.stack.blocks
        in_band = [block.operator.bandwidth is not None for block in blocks]
        rows = np.repeat(in_band, [block.rows for block in blocks])
        stack = Stack(tuple(itertools.compress(blocks, in_band)))
        band = Linearised.at(
            stack,
            jnp.concatenate([*itertools.compress(face.stack.split(face.z), in_band)]),
            list(itertools.compress(face.faces, in_band)),
        )
        inverse = super().shifted_inverse(
            band._replace(kept=face.kept if face.kept_is_box else None)
        )
        if inverse is None or rows.all():
            return inverse
        chosen = np.flatnonzero(rows)
        return lambda r: r.at[chosen].set(inverse(r[chosen]))

    def shift(self, face: Linearised) -> float:
        return precision_of(face.z).shift  # ‖K‖ does not grow with a band's length
