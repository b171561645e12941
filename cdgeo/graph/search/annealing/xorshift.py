"""Random numbers for the annealer's inner loops: Marsaglia's xorshift, which inlines to six instructions."""

import numpy as np
from numpy.typing import NDArray

from cdgeo.jit import inline

Xorshift = NDArray[np.uint64]
"""The generator's state, in an array of one element."""


def make_xorshift(rng: np.random.Generator) -> Xorshift:
    """Return a generator that is seeded from `rng`."""
    return rng.integers(1, 2**64, size=1, dtype=np.uint64)


@inline
def draw_uniform(rng: Xorshift) -> float:
    """Draw a number from [0, 1)."""
    state = rng[0]
    state ^= state << np.uint64(13)
    state ^= state >> np.uint64(7)
    state ^= state << np.uint64(17)
    rng[0] = state
    return float(np.int64(state >> np.uint64(11)) * 2.0**-53)


@inline
def draw_index(rng: Xorshift, count: int) -> int:
    """Draw a uniform integer from `range(count)`."""
    return int(draw_uniform(rng) * count)
