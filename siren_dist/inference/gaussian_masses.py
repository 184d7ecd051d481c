"""Independent Gaussian masses for a batch of points, as the closed forms of events and injections take them."""

from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.universe_tables import for_each_point
from siren_dist.models.drift import DRIFT
from siren_dist.models.masses import MassLaw
from siren_dist.models.parameters import Values
from siren_dist.numerics.accelerate import lean_kernel
from siren_dist.numerics.vector_math import clip, log


class Drift(NamedTuple):
    """That of one parameter, which stays between its limits."""

    per_lever: Array
    lower: float
    upper: float


class Gaussians(NamedTuple):
    """The law of each point at z = 0, in Msun."""

    mean: Array
    std: Array
    log_std: Array
    drifts: tuple[Drift, Drift] | None  # of the mean and of the width. Kernels are compiled apart for None.


def gaussians_of(law: MassLaw, p: Values, n: int, with_drift: bool) -> Gaussians:
    """Kernels take them for any law, and read them only for one that `is_gaussian`."""

    def drift(name: str) -> Drift:
        limits = law.parameters[name]
        return Drift(for_each_point(p.get(name + DRIFT, 0.0), n), float(limits.lower), float(limits.upper))

    if not law.is_gaussian:
        return Gaussians(np.ones(n), np.ones(n), np.zeros(n), None)
    mean, std = (for_each_point(each, n) for each in law.scale_msun(p))
    return Gaussians(mean, std, np.log(std), (drift("mass_mean"), drift("mass_std")) if with_drift else None)


@lean_kernel
def _drifted(values: Array, drift: Drift, k: int, z: float) -> float:
    """`models.drift.drifted`, for one point."""
    return clip(values[k] + drift.per_lever[k] * (z / (1 + z)), drift.lower, drift.upper)


@lean_kernel
def gaussian_at(
    gaussians: Gaussians, drifts: tuple[Drift, Drift] | None, k: int, z: float
) -> tuple[float, float, float]:
    """Point k's source-frame mean, width and ln(width) at redshift z. `drifts` are those of the `gaussians`."""
    if drifts is None:
        return gaussians.mean[k], gaussians.std[k], gaussians.log_std[k]
    std = _drifted(gaussians.std, drifts[1], k, z)
    return _drifted(gaussians.mean, drifts[0], k, z), std, log(std)
