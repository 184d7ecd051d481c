"""Mass laws that drift strongly, and their densities written anew with SciPy."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from siren_dist.models.mass_laws import BimodalMasses, PowerLawMasses
from siren_dist.models.masses import GaussianMasses, MassLaw
from siren_dist.models.parameters import Parameter, default_truth, named


@dataclass(frozen=True)
class Twins(MassLaw):
    """A user's law that is no product: a Gaussian mean mass, and a half-Gaussian difference."""

    parameters = named("mass_mean") | {"apart": Parameter("rms difference", "solar masses", 0.15, None, 0.05, 0.4)}

    def log_density(self, mass_1, mass_2, p, xp=np):
        exponent = ((mass_1 + mass_2) / 2 - p["mass_mean"]) ** 2 / 0.08**2 + (mass_1 - mass_2) ** 2 / p["apart"] ** 2
        return -exponent / 2 - xp.log(np.pi * 0.08 * p["apart"])

    def bounds_msun(self, p):
        return p["mass_mean"] - 0.35 - 2 * p["apart"], p["mass_mean"] + 0.35 + 2 * p["apart"]


# Each passes through the toy events' 1.3 Msun with a slope, somewhere between z = 0.1 and 3.
DRIFTS = {
    "the mean": (GaussianMasses(), {"mass_mean": 1.15, "mass_mean_drift": 0.45}),
    "the width": (GaussianMasses(), {"mass_mean": 1.36, "mass_std": 0.04, "mass_std_drift": 0.2}),
    "one peak": (BimodalMasses(), {"mass_mean": 1.45, "mass_mean_drift": -0.4}),
    "a share, to its limit": (BimodalMasses(), {"heavy_share_drift": -0.9}),
    "an edge": (PowerLawMasses(), {"mass_min": 1.1, "mass_min_drift": 0.25}),
    "a user's": (Twins(), {"mass_mean_drift": 0.2, "apart_drift": -0.15}),
}


def drifting(name):
    law, change = DRIFTS[name]
    return law, default_truth(law.parameters) | change


def at_redshift(law, p, z):
    return {
        name: np.clip(p[name] + p.get(f"{name}_drift", 0.0) * z / (1 + z), each.lower, each.upper)
        for name, each in law.parameters.items()
    }


def _star_pdf(law, q, mass):
    if isinstance(law, PowerLawMasses):

        def shape(m):
            edges = (special.expit(np.log(m / q[edge]) / q["mass_edge_width"]) for edge in ("mass_min", "mass_max"))
            return m ** q["mass_slope"] * np.subtract(*edges)

        return shape(mass) / sum(0.01 * shape(m) for m in np.arange(0.7, 3, 0.01))
    light = stats.norm.pdf(mass, q["mass_mean"], q["mass_std"])
    if isinstance(law, GaussianMasses):
        return light
    return light + q["heavy_share"] * (stats.norm.pdf(mass, q["heavy_mass_mean"], q["heavy_mass_std"]) - light)


def pair_pdf(law, p):
    """Of the heavier and the lighter source-frame mass, and the redshift."""

    def pdf(heavy, lighter, z):
        q = at_redshift(law, p, z)
        if isinstance(law, Twins):
            difference = stats.halfnorm.pdf(heavy - lighter, scale=q["apart"])
            return stats.norm.pdf((heavy + lighter) / 2, q["mass_mean"], 0.08) * difference
        return 2 * _star_pdf(law, q, heavy) * _star_pdf(law, q, lighter)

    return pdf


def masses_from_unit(law, p, z, unit):
    """Two masses (n, 2) at each z, from as many uniform numbers. A power law's edges are taken as sharp."""
    q = at_redshift(law, p, z[:, None])
    if isinstance(law, Twins):
        half = q["apart"] * special.ndtri(unit[:, 1:]) / 2
        return q["mass_mean"] + 0.08 * special.ndtri(unit[:, :1]) + half * [1, -1]
    if isinstance(law, PowerLawMasses):
        low, high = (q[edge] ** (q["mass_slope"] + 1) for edge in ("mass_min", "mass_max"))
        return (low + unit * (high - low)) ** (1 / (q["mass_slope"] + 1))
    share = q.get("heavy_share", 0.0)
    light = q["mass_mean"] + q["mass_std"] * special.ndtri((unit - share) / (1 - share))
    if isinstance(law, GaussianMasses):
        return light
    return np.where(
        unit < share, q["heavy_mass_mean"] + q["heavy_mass_std"] * special.ndtri(unit / (share + 1e-99)), light
    )
