import numpy as np
import pytest

from siren_dist.inference.marginal.event_table import tabulate_event
from siren_dist.inference.marginal.likelihood import MarginalLikelihood
from siren_dist.inference.model import Hypermodel
from siren_dist.models.detection import Neglect, Polynomial, Sigmoid
from siren_dist.models.jets import FlexibleJet, GaussianJet, PowerLawJet, TopHatJet
from siren_dist.models.measurement import Measurement
from siren_dist.models.parameters import default_truth
from tests.inference import brute_force
from tests.inference.simulated import Everything

MODELS = {
    "neglect": Neglect,
    "gaussian": GaussianJet,
    "sigmoid": Sigmoid,
    "polynomial": Polynomial,
    "top_hat": TopHatJet,
    "power_law": PowerLawJet,
    "flexible": FlexibleJet,
}
# redshift, SNR, redshift error
EVENTS = {
    "typical": (0.12, 14, 1e-3),
    "near and loud": (0.008, 300, 1e-3),
    "comparable errors": (0.03, 45, 1e-3),
    "far": (0.9, 25, 1e-3),
    "photometric": (0.2, 20, 0.03),
}
OTHER = {"Om0": 0.42, "w0": -0.8, "wa": 0.3, "Xi0": 1.04, "gamma": 3.0, "z_peak": 0.9, "theta_core": 6.0}
OTHER |= {"mass_mean": 1.37, "mass_std": 0.05, "theta_flat": 2.0, "theta_step2": 1.0, "theta_width": 4.0}
# The tables are linear between nodes a quarter of a standard deviation apart: 1/128 in ln L at worst, in each of
# distance and angle. The rest allows for the binned masses.
TOLERANCE = 0.025


def likelihood_of(siren, em, p, measurement=None):
    model = Hypermodel.build(em, measurement=measurement, fixed={k: v for k, v in p.items() if k != "H0"})
    return MarginalLikelihood([tabulate_event(siren, model.measurement)], [Everything()], model)


def fast(siren, em, p, measurement=None):
    return likelihood_of(siren, em, p, measurement).parts({"H0": p["H0"]}, (0, 1))[0, 0]


def event(name, **more):
    z, snr, error = EVENTS[name]
    return brute_force.toy_siren(z, snr, 5.0, np.random.default_rng(1), error, **more)


@pytest.mark.parametrize("which", EVENTS)
@pytest.mark.parametrize("name", MODELS)
def test_event_term_equals_brute_force(name, which):
    siren = event(which)
    for p in (default_truth() | {"H0": 68.0}, default_truth() | OTHER | {"H0": 74.0}):
        assert fast(siren, MODELS[name](), p) == pytest.approx(brute_force.log_event(siren, name, p), abs=TOLERANCE)


@pytest.mark.parametrize("name", ["gaussian", "top_hat", "power_law"])
@pytest.mark.parametrize("log10_A0", [51.43, 50.6])
def test_luminosity_scatter(name, log10_A0):
    siren, p = event("far"), default_truth() | {"log10_A0": log10_A0}
    expected = brute_force.log_event(siren, name, p, scatter=True)
    assert fast(siren, MODELS[name](scatter=True), p) == pytest.approx(expected, abs=TOLERANCE)


def test_redshift_limit_inside_the_error_bar_and_mass_limit():
    siren = event("typical")
    p = default_truth() | {"z_max": siren.redshift - 1.9e-3, "mass_limit": 2.55}
    expected = brute_force.log_event(siren, "gaussian", p, mass_limit=True, z_range=(0, p["z_max"]))
    em = GaussianJet(redshift_limits=True, mass_limit=True)
    assert fast(siren, em, p) == pytest.approx(expected, abs=TOLERANCE)


@pytest.mark.parametrize(("which", "velocity", "lensing"), [("near and loud", 400, 0), ("far", 400, 0.05)])
def test_peculiar_velocity_and_lensing(which, velocity, lensing):
    siren, p = event(which), default_truth() | {"H0": 75.0}
    expected = brute_force.log_event(siren, "gaussian", p, velocity=velocity, lensing=lensing)
    measurement = Measurement(peculiar_velocity=velocity, lensing=lensing)
    assert fast(siren, GaussianJet(), p, measurement) == pytest.approx(expected, abs=TOLERANCE)


@pytest.mark.parametrize("name", ["neglect", "gaussian", "sigmoid"])
def test_measured_viewing_angle(name):
    siren, p = event("typical", viewing_angle=9.0, viewing_angle_error=2.0), default_truth()
    assert fast(siren, MODELS[name](), p) == pytest.approx(brute_force.log_event(siren, name, p), abs=TOLERANCE)


def test_a_narrow_mass_law_is_resolved_across_a_wide_error_in_redshift():
    siren = brute_force.toy_siren(3.0, 14, 5.0, np.random.default_rng(1), 0.5)
    p = default_truth() | {"mass_mean": 1.31, "mass_std": 0.02}
    assert fast(siren, Neglect(), p) == pytest.approx(brute_force.log_event(siren, "neglect", p), abs=TOLERANCE)


def test_an_event_beyond_the_horizon_has_no_likelihood():
    assert fast(event("far"), GaussianJet(), default_truth() | {"log10_A0": 50.5}) == -np.inf


@pytest.mark.parametrize("which", ["typical", "near and loud"])
@pytest.mark.parametrize("name", ["neglect", "gaussian", "sigmoid"])
def test_draws_of_an_events_own_parameters(name, which):
    siren, p, n = event(which), default_truth(), 4000
    drawn = likelihood_of(siren, MODELS[name](), p).draw_events({"H0": np.full(n, 70.0)}, 1, np.random.default_rng(2))
    distance, angle, cells = brute_force.event_integrand(siren, name, p)
    for key, values in (
        ("viewing_angle", np.degrees(angle)),
        ("luminosity_distance", distance[:, None] + 0 * angle),
    ):
        mean = np.average(values, weights=cells)
        std = np.sqrt(np.average((values - mean) ** 2, weights=cells))
        assert drawn[key].mean() == pytest.approx(mean, abs=4 * std / np.sqrt(n))
        assert drawn[key].std() == pytest.approx(std, rel=0.06)
