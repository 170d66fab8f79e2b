"""Splitting integrators, whose steps are far more accurate than so many leapfrog steps.

The error in the energy grows with the number of coordinates, so a larger model gains from a step
of more stages. Each stage takes one gradient.
"""

from typing import NamedTuple

import numpy as np


class Integrator(NamedTuple):
    """In one step the momentum's `kicks` and the position's `drifts` take turns."""

    kicks: np.ndarray
    drifts: np.ndarray

    @classmethod
    def symmetric(cls, *first: float) -> "Integrator":
        """From its first coefficients. The middle ones make the kicks and the drifts sum to 1."""
        half = [*first, 0.5 - sum(first[-2::-2])]
        whole = np.array([*half, 1 - 2 * sum(first[-1::-2]), *reversed(half)])
        return cls(whole[::2].copy(), whole[1::2].copy())


# Blanes, Casas and Sanz-Serna's two, which are made for nearly normal densities.
TWO_STAGES = Integrator.symmetric(0.211781)
THREE_STAGES = Integrator.symmetric(0.11888010966548, 0.29619504261126)
# Omelyan, Mryglod and Folk's, of the fourth order.
FIVE_STAGES = Integrator.symmetric(
    0.08398315262876693, 0.2539785108410595, 0.6822365335719091, -0.03230286765269967
)


def integrator_for(size: int) -> Integrator:
    """The one that gave the most effective draws a second, for about so many coordinates."""
    if size < 1000:
        return TWO_STAGES
    return THREE_STAGES if size < 8000 else FIVE_STAGES
