"""The three stages of a bright-siren study, each on a toy that needs nothing from the others.

A realization compiles the stages one after another, and every worker would compile them all. Instead, each rehearsal
goes to a worker of its own, and leaves its kernels in the cache for the rest.
"""

import inspect
from collections.abc import Mapping, Sequence

import numpy as np
from llvmlite.binding import get_host_cpu_name

from siren_dist.choices.engines import choose_engine
from siren_dist.choices.networks import load_network
from siren_dist.constants import Array
from siren_dist.gw.posterior import Approximant, infer
from siren_dist.gw.waveforms.waveform import TaylorF2
from siren_dist.inference.marginal.build import build_likelihood
from siren_dist.inference.marginal.event_table import tabulate_event
from siren_dist.inference.priors import Uniform
from siren_dist.inference.samplers.importance import ImportanceSampler
from siren_dist.inference.siren import Siren
from siren_dist.inference.summary import summarize
from siren_dist.library.model import Model
from siren_dist.library.simulate import simulate
from siren_dist.numerics.cached_results import cached_bytes
from siren_dist.simulation.sources import EPOCH_GPS

_DISTANCE_MPC, _REDSHIFT, _DISTANCE_ERROR = 100.0, 0.023, 0.1  # the last is that of ln(distance)


def _likelihood() -> None:
    """The hierarchical likelihood of one siren, whose wave gives a lognormal distance."""

    def log_marginal(distance: Array, cos_iota: Array) -> Array:
        return -0.5 * (np.log(distance[:, None] / _DISTANCE_MPC) / _DISTANCE_ERROR) ** 2 + 0 * cos_iota

    spread = np.linspace(-1, 1, 100)
    masses = {"mass_1": 1.5 + 0.05 * spread, "mass_2": 1.3 - 0.05 * spread}
    samples = {"luminosity_distance": _DISTANCE_MPC * np.exp(_DISTANCE_ERROR * spread), "theta_jn": np.arccos(spread)}
    catalog = inspect.unwrap(simulate)(Model(), "lvki", n_events=1)  # with no progress line: the driver has one
    model = catalog.hypermodel(Model(), "bright")
    table = tabulate_event(Siren(_REDSHIFT, 1e-3, samples | masses, log_marginal=log_marginal), model.measurement)
    likelihood = build_likelihood([table], catalog.selections(model, choose_engine()), model, [1])
    likelihood.parts(model.middle, (0, 1))


def _event() -> None:
    """One wave's posterior, and its likelihood of distance and inclination."""
    source = {"mass_1": 1.5, "mass_2": 1.3, "luminosity_distance": _DISTANCE_MPC, "theta_jn": 0.2}
    source |= {"ra": 0.0, "dec": 0.0, "psi": 0.0, "geocent_time": EPOCH_GPS}
    posterior = infer(load_network("lvki"), TaylorF2(), source, Approximant(), np.random.default_rng(0))
    posterior.log_marginal(np.array([_DISTANCE_MPC]), np.ones(1))


def _sampler() -> None:
    """A lopsided posterior in two parameters, and its summary."""

    def log_likelihood(values: Mapping[str, Array], cuts: Sequence[int]) -> Array:
        return np.diff(cuts)[:, None] * (-20 * np.abs(values["x"] - 0.2) * (1 + 9 * (values["x"] < 0.2)) - values["y"])

    priors = {"x": Uniform(0, 1), "y": Uniform(0, 1)}
    for posterior in ImportanceSampler().sample(log_likelihood, priors, [1], 500, np.random.default_rng(0)):
        summarize("x", posterior.values["x"], posterior.weights, priors["x"])


STAGES = {"likelihood": _likelihood, "event": _event, "sampler": _sampler}


def rehearse(stage: str) -> None:
    """Run this stage, unless the cache shows that it has been run on this kind of processor."""

    def run() -> bytes:
        STAGES[stage]()
        return b"done"

    cached_bytes(__name__, f"{stage} {get_host_cpu_name()}", run)
