"""The laws of black-hole masses and rates, against their sources, and the checks on a user's own."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid, quad, trapezoid

from siren_dist.choices.black_hole_checks import check_black_hole_masses
from siren_dist.choices.recipes import build, group_recipes
from siren_dist.constants import InputError
from siren_dist.models.black_hole_laws import PowerLawPeak, TwoPeaks
from siren_dist.models.black_hole_masses import BlackHoleMassLaw, PairedMasses
from siren_dist.models.black_holes import BlackHolePopulation
from siren_dist.models.parameters import Parameter
from siren_dist.models.rates import DelayTime, MadauDickinson
from siren_dist.models.splines import SplineBlackHoles
from tests.inference.mock_black_holes import Clustered, hypermodel, truth_of

MASS_1, MASS_2 = np.array([7.0, 10, 20, 34, 60, 86]), np.array([6.5, 8, 7, 30, 20, 80])


def test_power_law_peak_is_gwpopulations():
    """Its SinglePeakSmoothedMassDistribution in version 1.4.0 gave these, over mass_1, on a grid of 4000 x 2000."""
    theirs = [8.97742732e-02, 2.72197173e-02, 1.11472457e-04, 6.47528000e-04, 2.51209720e-06, 1.58271800e-06]
    law = PowerLawPeak()
    np.testing.assert_allclose(law.density(MASS_1, MASS_2, truth_of(hypermodel(law))), theirs, rtol=1e-4)


def test_two_peaks_is_the_published_mixture():
    def window(m, start, width):
        x = m - start
        return 0.0 if x < 0.01 else 1.0 if x >= width else 1 / (1 + np.exp(width / x + width / (x - width)))

    def broken(m):
        return (m / 38) ** (-1.46 if m < 38 else -5.10)

    norm = quad(broken, 4.49, 300, points=[38])[0]
    peaks = [stats.truncnorm((4.49 - mean) / std, np.inf, mean, std) for mean, std in ((9.99, 0.66), (33.3, 4.58))]

    def primary(m):
        return (0.42 * broken(m) / norm + 0.523 * peaks[0].pdf(m) + 0.057 * peaks[1].pdf(m)) * window(m, 4.49, 3.12)

    def secondary(m):
        return m**0.8 * window(m, 3.49, 5.6)

    total, law = quad(primary, 4.49, 300, points=[8, 12, 38])[0], TwoPeaks()
    pairs = zip(MASS_1, MASS_2, strict=True)
    expected = [primary(first) / total * secondary(second) / quad(secondary, 3.49, first)[0] for first, second in pairs]
    np.testing.assert_allclose(law.density(MASS_1, MASS_2, truth_of(hypermodel(law))), expected, rtol=1e-4)


@pytest.mark.parametrize("law", [PowerLawPeak(), TwoPeaks(), Clustered()], ids=lambda law: type(law).__name__)
def test_draws_follow_the_marginals_which_integrate_to_one(law):
    model, rng, mass = hypermodel(law), np.random.default_rng(0), np.geomspace(1.5, 320, 20_000)
    check_black_hole_masses(model)
    for p in (model.draw(rng) for _ in range(3)):
        for drawn, density in zip(law.draw(20_000, p, rng), law.marginals(mass, p), strict=True):
            assert trapezoid(density, mass) == pytest.approx(1, abs=2e-3)
            ranks = np.interp(drawn, mass, cumulative_trapezoid(density, mass, initial=0))
            assert stats.kstest(ranks, "uniform").pvalue > 1e-4


def test_the_built_in_choices_build():
    laws = {name: build(recipe, name, BlackHoleMassLaw) for name, recipe in group_recipes("bbh/mass_law").items()}
    assert laws == {"power_law_peak": PowerLawPeak(), "spline": SplineBlackHoles(), "two_peaks": TwoPeaks()}


def test_the_default_rate_is_gwtc5s_at_a_redshift_of_a_fifth():
    population = BlackHolePopulation()
    p = {name: each.truth for name, each in population.parameters.items()}
    growth = np.exp(population.rate.log_rate(0.2, p) - population.rate.log_rate(0.0, p))
    assert population.rate_parameter.truth * growth == pytest.approx(38, abs=0.5)


@pytest.mark.parametrize("law", [MadauDickinson(), DelayTime()])
def test_any_rate_law_takes_the_prefix(law):
    rate, z = BlackHolePopulation(rate=law).rate, np.linspace(0, 5, 7)
    p = {name: 1.1 * each.truth for name, each in law.parameters.items()}
    assert list(rate.parameters) == [f"bbh_{name}" for name in p]
    np.testing.assert_array_equal(rate.log_rate(z, {f"bbh_{name}": x for name, x in p.items()}), law.log_rate(z, p))


@dataclass(frozen=True)
class Box(PairedMasses):
    """It has 30 parameters, whose corners could never all be tried."""

    fault: str = ""
    parameters = {f"bbh_x{k}": Parameter("", "1", 0.5, (0.0, 1.0)) for k in range(30)}  # noqa: RUF012

    def primary(self, mass, p):
        level = p["H0" if self.fault == "foreign" else "bbh_x0"] + (-0.5 if self.fault == "negative" else 1)
        return level * (mass > 5) * (mass < 50) * (1 + (mass > 20) * (self.fault == "jump"))

    def secondary(self, mass, p):
        return 1.0 * (mass > {"single": 8, "light": 2}.get(self.fault, 5))

    def bounds_msun(self, p):
        return 5.0, 40.0 if self.fault == "bounds" else 50.0

    def relative_resolution(self, p):
        return 0.001 if self.fault == "fine" else 0.1


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("foreign", "reads 'H0'"),
        ("negative", "not negative"),
        ("jump", "edges_msun"),
        ("single", "partner"),
        ("light", "within its `bounds_msun`"),
        ("bounds", "within its `bounds_msun`"),
        ("fine", "finer than"),
    ],
)
def test_a_faulty_law_is_refused(fault, message):
    check_black_hole_masses(hypermodel(Box()))
    with pytest.raises(InputError, match=f"Box .*{message}"):
        check_black_hole_masses(hypermodel(Box(fault)))
