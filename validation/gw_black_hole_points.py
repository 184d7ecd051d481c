"""Are a black-hole event's points enough? Their Monte Carlo error, as shifts in a fit of 12,000 events.

    python -m validation.gw_black_hole_points [EVENTS [NETWORK [THRESHOLD]]]

With s = d ln(population) / d(parameters) at each point, and weights w under the population, an event's score is
S = sum w s. As an estimate it has the covariance sum w^2 (s - S)(s - S), and the bias -sum w^2 (s - S). The Fisher
matrix is the covariance of S over the events, and it turns these into shifts of the parameters. The points are taken as
independent, though quasi-random ones do better. It passes if every shift, bias and scatter together, is under 0.25
sigma.
"""

import sys

import numpy as np

from siren_dist.choices.networks import load_network
from siren_dist.simulation.black_holes import event_points
from validation.gw_black_holes import (
    NAMES,
    POPULATION,
    TRUTH,
    black_hole_process,
    detected_black_holes,
    population_density,
)
from validation.studies import add_row, verdict

CATALOG = 12_000
FREE = ["H0", "Om0", *POPULATION.rate.parameters, *POPULATION.masses.parameters]


def shifts(network, count):
    """The bias and the scatter of each of FREE, in its sigmas."""
    process, detected = detected_black_holes(network, count)
    events = [event_points(network, detected, k) for k in range(count)]
    values = np.array([[getattr(event, name) for event in events] for name in NAMES])
    usual = population_density(process)(*values) + 1e-200
    weight = np.array([event.weight for event in events]) * usual * values.prod(axis=0)
    weight /= weight.sum(axis=1, keepdims=True)
    widths = np.array([np.ptp(POPULATION.parameters[name].prior) for name in FREE])
    scores, weighted_offsets = [], []
    for name, width in zip(FREE, widths, strict=True):  # each parameter is counted in widths of its prior
        moved = black_hole_process(network, TRUTH | {name: TRUTH[name] + 1e-4 * width})
        at_points = np.where(weight > 1e-12, population_density(moved)(*values) / usual - 1, 0.0) / 1e-4
        scores.append((weight * at_points).sum(axis=1))
        weighted_offsets.append((weight * (at_points - scores[-1][:, None])).astype(np.float32).ravel())
    offsets = np.array(weighted_offsets)
    covariance = np.linalg.inv(CATALOG * np.cov(scores) + 12 * np.eye(len(FREE)))
    bias = -covariance @ (offsets @ weight.astype(np.float32).ravel()) * CATALOG / count
    scatter = np.sqrt(np.diag(covariance @ (offsets @ offsets.T) @ covariance) * CATALOG / count)
    return np.array([bias, scatter]) / np.sqrt(np.diag(covariance))


if __name__ == "__main__":
    events, name, threshold = [*sys.argv[1:], *["1000", "et_2l", "50"][len(sys.argv) - 1 :]]
    found = shifts(load_network(name, snr_threshold=float(threshold)), int(events))
    for name, (bias, scatter) in zip(FREE, found.T, strict=True):
        cells = {"parameter": name, "bias": f"{bias:+.3f}", "scatter": f"{scatter:.3f}"}
        add_row(f"Shifts in a fit of {CATALOG:,} events, in sigma", cells)
    raise SystemExit(verdict({"no parameter moves by 0.25 sigma": np.hypot(*found).max() < 0.25}))
