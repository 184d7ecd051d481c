"""Black-hole events with a toy likelihood whose selection is known exactly, and ln L summed without the lattice.

The data are ln(chirp mass), ln(mass ratio) and ln(SNR), each with Gaussian noise, and the SNR that is read decides.
"""

import functools
from dataclasses import dataclass

import numpy as np
from astropy.cosmology import Flatw0waCDM
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtr
from scipy.stats import truncnorm

from siren_dist.inference.lattice.points import WeightedPoints, prepare_points
from siren_dist.inference.model import Hypermodel
from siren_dist.models.black_hole_masses import BlackHoleMassLaw, PairedMasses
from siren_dist.models.black_holes import BlackHolePopulation
from siren_dist.models.detection import NoCounterpart
from siren_dist.models.parameters import Parameter

SNR_SCATTER = 0.25
Z = np.geomspace(1e-3, 10, 3000)


def hypermodel(law, priors=None, **options):
    return Hypermodel.build(
        NoCounterpart(), priors, population=BlackHolePopulation(masses=law), mergers="all", **options
    )


def truth_of(model):
    return {name: each.truth for name, each in model.population.parameters.items()}


@dataclass(frozen=True)
class Truncated(PairedMasses):
    """A user's law with hard edges."""

    parameters = {"bbh_max": Parameter("greatest mass", "Msun", 45.0, (30.0, 80.0))}  # noqa: RUF012

    def primary(self, mass, p):
        return mass**-2.3 * (mass >= 5) * (mass <= p["bbh_max"])

    def secondary(self, mass, p):
        return np.where(mass >= 5, 1.0, 0.0)

    def bounds_msun(self, p):
        return 5.0, p["bbh_max"]


@dataclass(frozen=True)
class Clustered(BlackHoleMassLaw):
    """A user's law that is no product: a peak in the total mass, whose place depends on the mass ratio."""

    parameters = {  # noqa: RUF012
        "bbh_total": Parameter("typical total mass", "Msun", 50.0, (35.0, 70.0)),
        "bbh_spread": Parameter("its scatter in the logarithm", "1", 0.15, (0.1, 0.2)),
    }

    def shape(self, mass_1, mass_2, p):
        log_ratio = np.log(mass_2 / mass_1)
        offset = np.log((mass_1 + mass_2) / p["bbh_total"]) + 0.2 * log_ratio
        return np.exp(-((offset / p["bbh_spread"]) ** 2) / 2 - (log_ratio / 0.3) ** 2 / 2) / (mass_1 * mass_2)

    def bounds_msun(self, p):
        return p["bbh_total"] / 8, p["bbh_total"] * 2


@dataclass(frozen=True)
class Detector:
    range_mpc: float = 5000.0  # for a chirp mass of 25 Msun

    def log_range(self, mass_1, mass_2):
        chirp = (mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2
        return np.log(self.range_mpc * (chirp / 25) ** (5 / 6) / (1 + ((mass_1 + mass_2) / 200) ** 2))

    def __call__(self, mass_1, mass_2, distance):
        return ndtr((self.log_range(mass_1, mass_2) - np.log(distance)) / SNR_SCATTER)


def along_redshift(p):
    """On the grid Z, by astropy: ln of the wave's distance, and the mergers in a unit of ln z in Mpc^3."""
    cosmology = Flatw0waCDM(p["H0"], p["Om0"], w0=p["w0"], wa=p["wa"], Tcmb0=0)
    grid = np.append(0, Z)
    hubble = cosmology.hubble_distance.value * cosmology.inv_efunc(grid)
    comoving = cumulative_trapezoid(hubble, grid)
    ratio = (p["Xi0"] + (1 - p["Xi0"]) / (1 + Z) ** p["n_xi"]) * p.get("distance_scale", 1.0)
    rate = (1 + Z) ** p["bbh_gamma"] / (1 + ((1 + Z) / (1 + p["bbh_z_peak"])) ** (p["bbh_gamma"] + p["bbh_kappa"]))
    return np.log(ratio * (1 + Z) * comoving), Z * rate / (1 + Z) * 4 * np.pi * comoving**2 * hubble[1:]


def draw_sources(law, p, n, rng, lensing=0.0):
    """Detector-frame masses and ln(distance)."""
    log_distance, mergers = along_redshift(p)
    cumulative = cumulative_trapezoid(mergers, initial=0)
    z = np.interp(rng.random(n) * cumulative[-1], cumulative, Z)
    masses = np.array(BlackHolePopulation(masses=law).draw_masses(z, p, rng)) * (1 + z)
    return *masses, np.interp(z, Z, log_distance) + lensing * z * rng.standard_normal(n)


def observe(detector, mass_1, mass_2, log_loudness, samples, rng):
    """Weighted points of one event, whose SNR was read as exp(log_loudness) times the threshold."""
    chirp_std, ratio_std = 0.04 * np.exp(-log_loudness), 0.4 * np.exp(-log_loudness)
    log_chirp = 0.6 * np.log(mass_1 * mass_2) - 0.2 * np.log(mass_1 + mass_2) + chirp_std * rng.standard_normal()
    log_ratio = np.log(mass_2 / mass_1) + ratio_std * rng.standard_normal()
    chirp = np.exp(rng.normal(log_chirp, chirp_std, samples))
    ratio = np.exp(truncnorm.ppf(rng.random(samples), -np.inf, -log_ratio / ratio_std, log_ratio, ratio_std))
    first = chirp * (1 + ratio) ** 0.2 / ratio**0.6
    log_distance = detector.log_range(first, first * ratio) - rng.normal(log_loudness, SNR_SCATTER, samples)
    return WeightedPoints(**prepare_points(first, first * ratio, np.exp(log_distance), np.ones(samples)))


def mock_events(law, p, detector, n, rng, samples=2000, lensing=0.0):
    events = []
    while len(events) < n:
        first, second, log_distance = draw_sources(law, p, 20_000, rng, lensing)
        loudness = detector.log_range(first, second) - log_distance + SNR_SCATTER * rng.standard_normal(len(first))
        found = np.flatnonzero(loudness > 0)[: n - len(events)]
        events += [observe(detector, first[k], second[k], loudness[k], samples, rng) for k in found]
    return events


def at_redshift(law, p, z):
    moved = {name: p[name] + p[f"{name}_drift"] * z / (1 + z) for name in law.parameters if f"{name}_drift" in p}
    return p | {name: np.clip(x, law.parameters[name].lower, law.parameters[name].upper) for name, x in moved.items()}


def mass_density(law, p):
    """p(mass_1, mass_2 | z) as a function of flat arrays. A drifting law is evaluated at each point's own redshift."""
    if not any(name.endswith("_drift") for name in p):
        return lambda first, second, z: law.density(first, second, p)
    levers, paired = np.linspace(0, 10 / 11, 80), isinstance(law, PairedMasses)
    on_grid = at_redshift(law, p, (levers / (1 - levers))[:, None])
    ends = np.log(np.broadcast_arrays(*law.bounds_msun(on_grid), levers[:, None] + 1)[:2])
    count = 8000 if paired else 150
    step = (ends[1] - ends[0]) / count
    mass = np.exp(ends[0] + step * (np.arange(count) + 0.5))
    if paired:
        norm = (mass * law.primary(mass, on_grid) * step).sum(axis=1)
    else:
        heavier, lighter = np.tril_indices(count)
        area = mass[:, heavier] * mass[:, lighter] * step**2 * np.where(heavier == lighter, 0.5, 1.0)
        norm = (area * law.shape(mass[:, heavier], mass[:, lighter], on_grid)).sum(axis=1)
    nodes, weights = np.polynomial.legendre.leggauss(24)

    def density(first, second, z):
        here, own_norm = at_redshift(law, p, z), np.exp(np.interp(z / (1 + z), levers, np.log(norm)))
        if not paired:
            return law.shape(first, second, here) / own_norm
        lightest = law.bounds_msun(here)[0]
        span = np.log(np.maximum(first, lightest) / lightest) / 2
        below = lightest * np.exp(span * (1 + nodes[:, None]))
        partners = weights @ (below * law.secondary(below, here)) * span
        return law.primary(first, here) * law.secondary(second, here) / (own_norm * partners + 1e-300)

    return density


def direct_log_sums(sums, law, p, lensing=0.0):
    """ln of the sum of weight x population over each set of points."""
    log_distance, mergers = along_redshift(p)
    log_masses, seen, shares = (
        np.hstack([getattr(x, name) for x in sums]).astype(float) for name in list(vars(sums[0]))[:3]
    )
    per_log_distance, of_masses = mergers / np.gradient(log_distance, np.log(Z)), mass_density(law, p)

    def density(true):
        z = np.interp(true, log_distance, Z)
        first, second = np.exp(log_masses) / (1 + z)
        return z, np.interp(true, log_distance, per_log_distance, 0, 0) * first * second * of_masses(first, second, z)

    z, terms = density(seen)
    if lensing:
        terms, step = 0.0, 0.25 * lensing * z
        for offset in np.arange(-24, 25)[:, None] * step:
            own, part = density(seen - offset)
            terms += part * step * np.exp(-((offset / (lensing * own)) ** 2) / 2) / (np.sqrt(2 * np.pi) * lensing * own)
    starts = np.cumsum([0] + [len(each.shares) for each in sums[:-1]])
    with np.errstate(divide="ignore"):
        return np.log(np.add.reduceat(shares * terms, starts)) + [each.log_total[0] for each in sums]


def direct_log_alpha(detector, law, p, lensing=0.0):
    """ln of the selection term, over the source's masses and redshift."""
    log_distance, mergers = (each[::-1][::25] for each in along_redshift(p))
    mergers[0] /= 2
    nodes, weights = np.polynomial.legendre.leggauss(24)

    @functools.cache
    def binaries(z):
        here = at_redshift(law, p, z)
        edges = np.linspace(*np.log(law.bounds_msun(here)), 201)
        first = np.exp((edges[1:] + edges[:-1]) / 2)[:, None]
        span = np.log(first) - edges[0]
        second = first * np.exp(-span * (1 + nodes) / 2)
        pairs = law.shape(first, second, here) * first * second * span * weights
        return first, second, pairs / pairs.sum()

    total, drifts = 0.0, any(name.endswith("_drift") for name in p)
    for z, distance, count in zip(Z[::-1][::25], log_distance, mergers, strict=True):
        first, second, pairs = binaries(z if drifts else 0.0)
        margin = detector.log_range(first * (1 + z), second * (1 + z)) - distance
        total += count * (pairs * ndtr(margin / np.hypot(SNR_SCATTER, lensing * z))).sum()
    return np.log(total * 25 * np.log(Z[1] / Z[0]))
