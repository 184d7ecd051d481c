"""The mean slope of ln L at the truth, which is zero if simulation and likelihood agree. It is given as a shift.

    python -m validation.score [--case lvki] [--realizations 16]

A realization is 500 events. Most of an event's slope is its noise in amplitude, which needs no posterior. So a
cheap imitation of the slope is averaged over a hundred times as many events, and serves as a control variate.
"""

import numpy as np

from siren_dist import Model, simulate
from siren_dist.choices.networks import load_network
from siren_dist.gw.likelihood.frame import draw_noise, signal_frame
from siren_dist.gw.posterior import Approximant
from siren_dist.gw.snr import snr_squared
from siren_dist.inference.marginal.event_table import tabulate_event
from siren_dist.inference.marginal.likelihood import MarginalLikelihood
from siren_dist.inference.model import Hypermodel
from siren_dist.library.jobs import random_stream
from siren_dist.models.cosmology import FlatW0Wa
from siren_dist.models.jets import GaussianJet
from siren_dist.models.masses import GaussianMasses
from siren_dist.models.measurement import Measurement
from siren_dist.models.parameters import default_truth
from siren_dist.models.population import Population
from siren_dist.simulation.catalog import simulate_catalog
from siren_dist.simulation.universe import Universe
from tests.inference.simulated import WAVEFORM, selection_of, sirens_of
from validation.studies import arguments, each_case, show

TRUTH = default_truth() | {"H0": 80.0, "theta_core": 8.0, "mass_std": 0.16}  # the middle of the priors
STEPS = {"H0": 0.08, "theta_core": 0.02, "gamma": 0.02, "mass_mean": 0.002, "mass_std": 0.001}
POINTS = [TRUTH | {name: TRUTH[name] + sign * step} for name, step in STEPS.items() for sign in (1, -1)]
SIZE, CHEAP, JET = 500, 100, GaussianJet()


def imitation(network, catalog, across):
    """Slopes (event, parameter) if the redshift were the observed one, and all else known but distance and angle.

    `across` is the noise in the one direction, between the two polarizations, that the true template lacks.
    """
    z, cos = np.maximum(catalog["redshift_observed"], 1e-3), np.abs(np.cos(catalog["theta_jn"]))
    face_on, edge_on = (
        (snr_squared(network, WAVEFORM, catalog | {"theta_jn": 0 * z + angle}) * catalog["online"]).sum(axis=1)
        for angle in (0.0, np.pi / 2)
    )
    gains = np.sqrt([4 * edge_on, np.maximum(face_on - 4 * edge_on, 0)])
    along = gains * [(1 + cos**2) / 2, cos] / catalog["snr_optimal"]
    data = along * catalog["snr_observed"] + across * np.array([-along[1], along[0]])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    terms = []
    for p in POINTS:
        distance = FlatW0Wa().luminosity_distance(z, p)
        cone = 1 - np.cos(JET.cones(p).cone(np.maximum(JET.depth(distance, p), 0.05)))
        c, louder = 1 - cone * (1 + nodes[:, None]) / 2, catalog["luminosity_distance"] / distance
        misses = (gains[0] * louder * (1 + c * c) / 2 - data[0]) ** 2 + (gains[1] * louder * c - data[1]) ** 2
        misses /= 1 + (1e-3 * catalog["snr_observed"] / z) ** 2  # the redshift's error
        terms.append(
            np.log(cone * (weights @ np.exp(-misses / 2)) + 1e-300)
            + Population().log_redshift_density(z, distance, p)
            + GaussianMasses().log_detector_density(catalog["mass_1"], catalog["mass_2"], z, p)
        )
    return np.transpose(np.subtract(terms[::2], terms[1::2]))


def noise_across(network, catalog, index, event):
    """From the very noise that the event's posterior had."""
    source = {name: float(values[event]) for name, values in catalog.items() if values.ndim == 1}
    signal = signal_frame(network, WAVEFORM, source, catalog["online"][event])
    noise = draw_noise(signal, random_stream(0, "event", index, event), source["snr_observed"] - source["snr_optimal"])
    plus, cross = signal.data.real, 1j * signal.data.imag
    sizes = np.linalg.norm(plus), np.linalg.norm(cross)
    return np.vdot(cross * sizes[0] / sizes[1] - plus * sizes[1] / sizes[0], noise).real / signal.snr


def score(name, realizations):
    network, model = load_network(name), Hypermodel.build(JET)
    free = {key: np.array([p[key] for p in POINTS]) for key in model.free}
    slopes, paired, cheap = [], [], []
    for index in range(realizations):
        truth, approximant = {key: TRUTH[key] for key in model.priors}, Approximant(samples=500)
        events = simulate(Model(), name, n_events=SIZE, truth=truth, approximant=approximant, realization=index)
        tables = [tabulate_event(siren, Measurement()) for siren in sirens_of(events)]
        terms = MarginalLikelihood(tables, [selection_of(name)], model).parts(free, range(SIZE + 1))
        slopes += list(terms[:, ::2] - terms[:, 1::2])
        catalog = events.bright
        paired += list(imitation(network, catalog, [noise_across(network, catalog, index, k) for k in range(SIZE)]))
        others = simulate_catalog(
            Universe(network, WAVEFORM, JET, TRUTH), CHEAP * SIZE, random_stream(1, "catalog", index)
        )
        cheap += list(imitation(network, others, np.random.default_rng(index).standard_normal(CHEAP * SIZE)))
    slopes, paired, cheap = map(np.array, (slopes, paired, cheap))
    covariance = np.linalg.inv(np.cov(slopes.T))
    shifts = slopes @ covariance / np.sqrt(np.diag(covariance) / 50)  # their mean is the shift in sigma at N = 50
    design = np.column_stack([np.ones(len(paired)), paired - cheap.mean(axis=0)])
    fit = np.linalg.lstsq(design, shifts, rcond=None)[0]
    errors = np.sqrt((shifts - design @ fit).var(axis=0) / len(paired) + (cheap @ fit[1:]).var(axis=0) / len(cheap))
    rows = [
        ["events alone", *(f"{shift:+.3f} ± {np.sqrt(50 / len(shifts)):.3f}" for shift in shifts.mean(axis=0))],
        ["with the control", *(f"{shift:+.3f} ± {error:.3f}" for shift, error in zip(fit[0], errors, strict=True))],
    ]
    show(f"{name}: shift in sigma at N = 50, from {len(shifts)} events", ["", *STEPS], rows)
    return {f"{name}: no parameter's shift is three times its error": (np.abs(fit[0]) < 3 * errors).all()}


if __name__ == "__main__":
    options = arguments(__doc__, ("lvki",))
    raise SystemExit(each_case(options.case, lambda case: score(case, options.realizations or 16)))
