"""Mass laws of a free shape: a broad base times exp(f), where f is a cubic spline under a smoothness prior.

    f(m) = sum over k of c_k B_k(m),   c = scale x C^(1/2) x,   C_jk = exp(-|j - k| / length)

B_k is the cubic B-spline about knot k. The parameters are the x_k, and their priors are independent unit normals. So
c is a Gaussian process of that scale and correlation length, and the sampler meets no funnel. The root of C is the
symmetric one, so x_k raises the law about knot k. Masses are in the source frame, in Msun.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import sqrtm, toeplitz

from siren_dist.constants import Array, InputError
from siren_dist.models.black_hole_laws import PowerLawPeak, partners, taper, taper_resolution
from siren_dist.models.black_hole_masses import PairedMasses
from siren_dist.models.masses import IndependentMasses
from siren_dist.models.parameters import Parameter, Values, vector
from siren_dist.models.tensors import ArrayLibrary, Operand, Tensor

_COEFFICIENT = Parameter("spline coefficient", "1", 0.0, ("normal", 0.0, 1.0), -8.0, 8.0)
# The cubic B-splines on one interval, from the knot before it to the second after it: the factors of 1, t, t^2 and t^3
_B_SPLINES = ((1, -3, 3, -1), (4, 0, -6, 3), (1, 3, 3, -3), (0, 0, 0, 1))


@dataclass(frozen=True)
class Spline:
    """f, of the parameters NAME_0, NAME_1 and so on. It levels off beyond its first knot and its last."""

    name: str
    knots: int
    ends_msun: tuple[float, float]  # the first knot and the last
    spacing: Callable[[Array], Array]  # the knots are even in this function of the mass
    scale: float  # the prior's standard deviation of each c_k
    length: float  # its correlation length, in knots

    @cached_property
    def _mixing(self) -> Array:
        """The matrix that takes x to c, with the end coefficients repeated twice before and three times after."""
        root = self.scale * sqrtm(toeplitz(np.exp(-np.arange(self.knots) / self.length)))
        return np.pad(root, ((0, 0), (2, 3)), "edge")

    def _b_splines(self, mass: Array) -> tuple[np.ndarray, list[Array]]:
        """The first of the four padded coefficients that count at each mass, and their weights."""
        first, last = self.spacing(np.array(self.ends_msun)).tolist()
        place = np.clip((self.spacing(mass) - first) * ((self.knots - 1) / (last - first)), -1, self.knots) + 1
        interval = np.floor(place)
        t = place - interval
        return interval.astype(int), [(a + t * (b + t * (c + t * d))) / 6 for a, b, c, d in _B_SPLINES]

    def coefficients(self, p: Values) -> Array:
        """c, along a new last axis."""
        x = np.stack(np.broadcast_arrays(*(p[f"{self.name}_{k}"] for k in range(self.knots))), axis=-1)
        mixed = x.reshape(-1, self.knots) @ self._mixing.astype(np.result_type(x, np.float32))
        return mixed.reshape(*x.shape[:-1], -1)

    def on_grid(self, masses: Array, coefficients: Array) -> Array:
        """f at a line of masses, which takes the place of the coefficients' last axis. It is one matrix product."""
        interval, weights = self._b_splines(masses)
        basis = np.zeros((coefficients.shape[-1], len(masses)), coefficients.dtype)
        basis[interval + np.arange(4)[:, None], np.arange(len(masses))] = weights
        return (coefficients.reshape(-1, len(basis)) @ basis).reshape(*coefficients.shape[:-1], -1)

    def at(self, mass: Array, coefficients: Array) -> Array:
        """f at masses that broadcast against the parameters' values."""
        *points, count = coefficients.shape
        if np.ndim(mass) == 1 and points[-1:] == [1]:
            return self.on_grid(mass, coefficients[..., 0, :])
        interval, weights = self._b_splines(mass)
        first = np.arange(0, coefficients.size, count).reshape(points) + interval
        return np.sum([weight * coefficients.take(first + k) for k, weight in enumerate(weights)], axis=0)


# A wave measures light black holes best, so the knots are even in mass^-1/2: 11% apart at 10 Msun, and 20% at 35.
# The known peaks stand one to three e-folds above a power law, and are about two knots wide.
_HOLES = Spline("bbh_spline", 24, (4.5, 150.0), lambda mass: 1 / np.sqrt(mass), scale=1.5, length=2.0)
_HOLE_TRUTHS = {"bbh_slope": 2.57, "bbh_pairing": 0.8, "bbh_min": 3.49, "bbh_taper": 5.6}
_HOLE_SHAPE = [-1.31, -1.7, -0.49, 0.13, 0.05, 0.08, 0.04, -0.74, 0.39, 2.21, 1.5, -1.32]
_HOLE_SHAPE += [0.56, -0.06, 0.36, 0.21, 0.31, 0.7, 1.73, 0.31, 0.1, 0.06, -0.4, -1.26]


@dataclass(frozen=True)
class SplineBlackHoles(PairedMasses):
    """P(m) = m^-slope exp(f(m)) T(m) up to `heaviest`, and S(m) = m^pairing T(m), with the `taper` T of the LVK's laws.

    The truths are the most probable shape given 10,000 primaries of `TwoPeaks`, whose secondaries it has too.
    """

    heaviest: float = 300.0  # Msun

    parameters = {
        name: replace(PowerLawPeak.parameters[name], truth=truth) for name, truth in _HOLE_TRUTHS.items()
    } | vector(_HOLES.name, _COEFFICIENT, _HOLE_SHAPE)

    def primary(self, mass: Array, p: Values) -> Array:
        log_shape = _HOLES.at(mass, _HOLES.coefficients(p)) - p["bbh_slope"] * np.log(mass / 30)
        return np.exp(log_shape) * (taper(mass, p["bbh_min"], p["bbh_taper"]) * (mass <= self.heaviest))

    def secondary(self, mass: Array, p: Values) -> Array:
        return partners(mass, p["bbh_pairing"], p["bbh_min"], p["bbh_taper"])

    def bounds_msun(self, p: Values) -> tuple[Array, float]:
        return p["bbh_min"], self.heaviest

    def edges_msun(self, p: Values) -> Sequence[float]:
        return (self.heaviest,)

    def relative_resolution(self, p: Values) -> Array:
        return taper_resolution(p["bbh_min"], p["bbh_taper"])


# The knots are 6% apart, which is the width of the Galaxy's narrow peak. A law may be that peak alone, and must then
# fall far below the base everywhere else: so the scale is larger than for black holes, and the correlation longer.
_STARS = Spline("mass_spline", 20, (0.9, 2.6), np.log, scale=2.0, length=4.0)
_STAR_SHAPE = [-1.16, -1.21, -1.35, -1.35, -0.27, 0.7, 1.27, 1.4, 1.33, -0.26]
_STAR_SHAPE += [-0.4, 0.47, 0.45, 0.65, 0.65, 0.67, 0.55, 0.39, -0.11, -0.61]
_STAR_BOUNDS, _STAR_SCALE, _STAR_RESOLUTION = (0.7, 3.0), (1.5, 0.33), 0.04  # Msun; the scale is that of the base
_NORM_MASSES, _NORM_STEP = np.linspace(*_STAR_BOUNDS, 400, retstep=True)


def _log_star_base(mass: Array) -> Array:
    lightest, heaviest = _STAR_BOUNDS
    return 4 * np.log(np.maximum(np.log(mass / lightest) * np.log(heaviest / mass), 1e-15)) - np.log(mass)


@dataclass(frozen=True)
class SplineMasses(IndependentMasses):
    """p(m) = [ln(m / 0.7) ln(3 / m)]^4 / m x exp(f(m)) / norm, which falls smoothly to zero at 0.7 and 3 Msun.

    The truths are the most probable shape given 10,000 stars of `BimodalMasses`.
    """

    parameters = vector(_STARS.name, _COEFFICIENT, _STAR_SHAPE)

    def log_star_density(self, mass: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        if xp is not np:
            raise InputError("engine=joint cannot take mass_law=spline: use engine=marginal.")
        coefficients = _STARS.coefficients(p)
        base = (_NORM_STEP * np.exp(_log_star_base(_NORM_MASSES))).astype(coefficients.dtype)
        norm = np.exp(_STARS.on_grid(_NORM_MASSES, coefficients)) @ base
        mass = np.maximum(mass, _STAR_BOUNDS[0])
        return _log_star_base(mass) + _STARS.at(mass, coefficients) - np.log(norm)

    def bounds_msun(self, p: Values) -> tuple[float, float]:
        return _STAR_BOUNDS

    def scale_msun(self, p: Values) -> tuple[float, float]:
        return _STAR_SCALE

    def resolution_msun(self, p: Values) -> float:
        return _STAR_RESOLUTION
