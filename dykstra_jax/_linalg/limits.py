"""Refusing dense matrices that would take many minutes, or all of the memory."""

import math

from jax.export import is_symbolic_dim

from .._constants.thresholds import MAX_ORDER

_INSTEAD = (
    "Give rows and metrics as sparse matrices, under the default method. A metric may "
    "also be `weights`, a `LowRank` or a `BlockDiagonal`."
)


def require_room(shape: tuple[int, ...], cause: str, mend: str = _INSTEAD) -> None:
    """For a matrix that we would form, or factorise."""
    if not any(map(is_symbolic_dim, shape)) and math.prod(shape) > MAX_ORDER**2:
        raise ValueError(
            f"{cause}, with shape {shape}, but the largest dense problem has "
            f"{MAX_ORDER:,} × {MAX_ORDER:,} entries. {mend}"
        )
