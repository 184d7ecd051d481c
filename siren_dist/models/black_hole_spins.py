"""The spins of simulated black holes. The law is fixed: each event's likelihood is integrated over it.

Each hole's spin along the orbital axis is drawn apart, from a Gaussian that is cut at +-0.8. Its mean and width are
those of that component in GWTC-5's default model, as koustavchandra/gwforge quotes it: magnitudes from
N(0.075, 0.367), and 66.5% of the cosines of the tilts from N(0.28, 0.97), with the rest isotropic.
"""

from scipy.special import ndtr, ndtri

from siren_dist.constants import Array

SPIN_MEAN, SPIN_STD, SPIN_LIMIT = 0.02, 0.21, 0.8


def spin_quantile(share: Array) -> Array:
    """The dimensionless aligned spin below which this share of the holes lie."""
    low, high = ndtr((-SPIN_LIMIT - SPIN_MEAN) / SPIN_STD), ndtr((SPIN_LIMIT - SPIN_MEAN) / SPIN_STD)
    return SPIN_MEAN + SPIN_STD * ndtri(low + (high - low) * share)


def share_above(spin: Array) -> Array:
    """The share of the holes whose aligned spin is at least this."""
    low, high = ndtr((-SPIN_LIMIT - SPIN_MEAN) / SPIN_STD), ndtr((SPIN_LIMIT - SPIN_MEAN) / SPIN_STD)
    return ((high - ndtr((spin - SPIN_MEAN) / SPIN_STD)) / (high - low)).clip(0.0, 1.0)
