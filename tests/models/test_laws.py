"""The mass laws and the rate laws, against SciPy and astropy."""

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy import integrate, special, stats

from siren_dist.models.mass_laws import BimodalMasses, PowerLawMasses, UniformMasses
from siren_dist.models.parameters import default_truth
from siren_dist.models.rates import DelayTime

MASSES = np.linspace(0.3, 3.5, 16_001)


def star_pdf(law, p):
    if isinstance(law, BimodalMasses):
        light, heavy = stats.norm(p["mass_mean"], p["mass_std"]), stats.norm(p["heavy_mass_mean"], p["heavy_mass_std"])
        return lambda m: (1 - p["heavy_share"]) * light.pdf(m) + p["heavy_share"] * heavy.pdf(m)

    def shape(m):
        low, high = (special.expit(np.log(m / p[edge]) / p["mass_edge_width"]) for edge in ("mass_min", "mass_max"))
        return m ** p.get("mass_slope", 0.0) * (low - high)

    norm = integrate.trapezoid(shape(MASSES), MASSES)
    return lambda m: shape(m) / norm


@pytest.mark.parametrize(
    ("law", "change"),
    [
        (UniformMasses(), {}),
        (PowerLawMasses(), {}),
        (PowerLawMasses(), {"mass_slope": -1.0, "mass_edge_width": 0.04}),
        (BimodalMasses(), {}),
        (BimodalMasses(), {"heavy_share": 0.0}),
    ],
)
def test_a_mass_law_has_its_density_its_bounds_and_its_draws(law, change):
    p = default_truth(law.parameters) | change
    expected = star_pdf(law, p)(MASSES)
    np.testing.assert_allclose(np.exp(law.log_star_density(MASSES, p)), expected, rtol=1e-4, atol=1e-9)
    below = integrate.cumulative_trapezoid(expected, MASSES, initial=0)
    assert np.ptp(np.interp(law.bounds_msun(p), MASSES, below)) > 1 - 1e-4
    heavier, _ = law.draw(20_000, p, np.random.default_rng(0))
    assert stats.kstest(heavier, lambda m: np.interp(m, MASSES, below) ** 2).pvalue > 0.005


@pytest.mark.parametrize(("slope", "shortest"), [(1.83, 184.0), (0.5, 10.0), (3.0, 400.0)])
def test_the_delayed_rate_is_the_convolution_of_star_formation(slope, shortest):
    cosmology, births = FlatLambdaCDM(70, 0.3), np.expm1(np.linspace(0, 7, 3000))[::-1]
    ages = cosmology.age(births).to_value("Myr")

    def rate(z):
        age = cosmology.age(z).to_value("Myr")
        delay = np.geomspace(shortest, age - 1, 20_000)
        born = 1 + np.interp(age - delay, ages, births)
        return integrate.trapezoid(delay**-slope * born**2.7 / (1 + (born / 2.9) ** 5.6), delay)

    z = np.array([0.0, 0.3, 1.0, 2.0, 5.0, 9.0])
    ours = DelayTime().log_rate(z, {"delay_slope": slope, "delay_min": shortest})
    np.testing.assert_allclose(ours - ours[0], np.log([rate(each) / rate(0.0) for each in z]), atol=3e-3)
