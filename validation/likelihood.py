"""The marginal engine against brute force, on simulated events.

    python -m validation.likelihood

tables: each event's term against a dense integral. factors: against a sum over a million samples, which does not
take masses and inclination as independent. evidence: against a grid.
selection: what its error does at N = 1000.
"""

import numpy as np
from scipy import stats

from siren_dist.choices.networks import load_network
from siren_dist.inference.engine import FitSettings
from siren_dist.inference.marginal.engine import fit_marginal
from siren_dist.inference.marginal.event_table import tabulate_event
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.model_tables import Points
from siren_dist.models.cosmology import FlatW0Wa
from siren_dist.models.jets import GaussianJet
from siren_dist.models.measurement import Measurement
from siren_dist.models.parameters import default_truth
from tests.inference import brute_force
from tests.inference.simulated import WAVEFORM, selection_of, simulated_sirens
from tests.inference.test_event_terms import MODELS, OTHER, TOLERANCE, fast
from validation.studies import arguments, each_case, note, show

TRUTH = default_truth()


def tables():
    # A dim jet is seen only nearby: at log10 A0 = 46.5 its horizon is 37 Mpc.
    groups = {"lvki": ("lvki", {}), "3g": ("3g", {}), "lvki, near": ("lvki", {"log10_A0": 46.5})}
    groups["3g, near"] = ("3g", {"log10_A0": 48.0})
    rows, worst = [], 0.0
    for label, (network, truth) in groups.items():
        sirens = simulated_sirens(network, 4, **truth)
        errors = [
            fast(siren, MODELS[name](), p) - brute_force.log_event(siren, name, p)
            for siren in sirens
            for name in ("neglect", "gaussian", "sigmoid")
            for p in (TRUTH, TRUTH | OTHER | {"Xi0": 1.0, "H0": 71.0})
        ]
        nearest = min(np.median(siren.samples["luminosity_distance"]) for siren in sirens)
        rows.append(
            [label, f"{nearest:.0f}", f"{np.sqrt(np.mean(np.square(errors))):.4f}", f"{np.abs(errors).max():.4f}"]
        )
        worst = max(worst, np.abs(errors).max())
    show("Error of one event's ln L", ["events", "nearest, Mpc", "rms", "largest"], rows)
    return {f"every event's term is within {TOLERANCE}": worst < TOLERANCE}


def summed(siren, name, p):
    """ln L_i from the samples themselves, up to a constant, and its Monte Carlo error."""
    samples, grid = siren.samples, np.geomspace(1e-3, 1, 2000)
    light, _, density = brute_force.universe(grid, p)
    distance, theta = samples["luminosity_distance"], samples["theta_jn"]
    z = np.interp(distance, light, grid)
    terms = np.interp(z, grid, density / np.gradient(light, grid)) * stats.norm.pdf(
        siren.redshift, z, siren.redshift_error
    )
    terms *= brute_force.burst_probability(name, np.minimum(theta, np.pi - theta), distance, p)
    for key in ("mass_1", "mass_2"):
        terms *= stats.norm.pdf(samples[key], p["mass_mean"] * (1 + z), p["mass_std"] * (1 + z))
    return np.log(terms.mean()), terms.std() / terms.mean() / np.sqrt(len(terms))


def factors():
    changes = [{}, {"H0": 73.0}, {"mass_std": 0.06}, {"mass_std": 0.15, "theta_core": 7.0}]
    excess, noise = [], []
    for siren in simulated_sirens("lvki", 8, samples=1_000_000):
        cases = [(name, TRUTH | change) for name in ("neglect", "gaussian") for change in changes]
        values, errors = np.transpose([summed(siren, name, p) for name, p in cases])
        misses = np.array([fast(siren, MODELS[name](), p) for name, p in cases]) - values
        excess += list(misses - np.average(misses, weights=errors**-2))
        noise += list(errors)
    rms, own = np.sqrt(np.mean(np.square(excess))), np.sqrt(np.mean(np.square(noise)))
    note(f"Against the samples' sum, ln L differs by {rms:.3f} rms; that sum's own noise is {own:.3f}.")
    # Random in sign, an error of 0.05 in each of 50 events would still leave ln L good to 0.35.
    return {"taking the masses apart costs under 0.05 in an event's ln L": rms < 0.05}


def evidence():
    sirens, free = simulated_sirens("lvki", 4), {"H0": (50.0, 110.0), "theta_core": (0.5, 15.0)}
    nodes, weights = np.polynomial.legendre.leggauss(6)
    points = [TRUTH | {"H0": H0, "theta_core": 7.75 + 7.25 * node} for H0 in np.arange(51, 110, 2.0) for node in nodes]
    values = brute_force.log_posterior_grid(sirens, load_network("lvki"), WAVEFORM, points, 14).reshape(-1, 6)
    exact = values.max() + np.log((np.exp(values - values.max()) @ weights / 2).mean())
    model = Hypermodel.build(GaussianJet(), free, fixed={k: v for k, v in TRUTH.items() if k not in free})
    events = [tabulate_event(siren, Measurement()) for siren in sirens]
    fits = [
        fit_marginal(events, [selection_of("lvki")], model, [4], np.random.default_rng(seed), FitSettings())
        for seed in range(10)
    ]
    misses = np.array([fit.summary["log_evidence"] for (fit,) in fits]) - exact
    note(f"ln evidence, less the grid's {exact:.3f}, in 10 runs: {misses.mean():+.3f} +- {misses.std():.3f}")
    return {"the evidence is within 0.1 in every run": np.abs(misses).max() < 0.1}


def selection_shifts(network, name, events, seed):
    """Each parameter's shift, in sigma, if the direct integral took the table's place."""
    dark = {"w0": [-1.7, -0.3], "Xi0": [0.5, 1.5]} if network == "3g" else {}
    model = Hypermodel.build(MODELS[name](), dark)
    (fit,) = fit_marginal(events, [selection_of(network)], model, [1000], np.random.default_rng(0), FitSettings(600))
    # At posterior draws, so that no point leaves the prior; a plane through the differences gives the shifts.
    draws = np.array([fit.draws[key].ravel() for key in model.free])
    free = dict(zip(model.free, draws[:, :40], strict=True))
    ours = np.log(selection_of(network).evaluate(Points.of(model, free))[0])
    detectors = load_network(network)
    points = [TRUTH | dict(zip(model.free, column, strict=True)) for column in draws[:, :40].T]
    shifts = []
    for scramble in (seed, seed + 1):
        unit = brute_force.sobol_points(detectors, 18, scramble)
        direct = np.array([brute_force.log_selection(detectors, WAVEFORM, name, p, unit) for p in points])
        standard = (draws - draws.mean(axis=1, keepdims=True)) / draws.std(axis=1, keepdims=True)
        slopes = np.linalg.lstsq(np.vstack([np.ones(40), standard[:, :40]]).T, 1000 * (ours - direct), rcond=None)[0]
        shifts.append(np.corrcoef(draws) @ slopes[1:])
    return dict(zip(model.free, np.mean(shifts, axis=0), strict=True)), np.abs(np.diff(shifts, axis=0)).max() / 2


def selection():
    rows, worst = [], 0.0
    for network in ("lvki", "3g"):
        events = [tabulate_event(siren, Measurement()) for siren in simulated_sirens(network, 1000, samples=500)]
        for name in ("neglect", "gaussian"):
            shifts, noise = selection_shifts(network, name, events, 0)
            most = max(shifts, key=lambda key: abs(shifts[key]))
            rows.append([network, name, f"{shifts['H0']:+.3f}", f"{most} {shifts[most]:+.3f}", f"{noise:.3f}"])
            worst = max(worst, abs(shifts[most]))
    show("Shift in sigma at N = 1000", ["network", "model", "H0", "largest", "the reference's noise"], rows, (0, 1))
    return {"the selection term moves nothing by 0.1 sigma": worst < 0.1}


def distances():
    z, rng = np.geomspace(1e-4, 10, 50), np.random.default_rng(0)
    model = Hypermodel.build(GaussianJet(), {"w0": [-1.7, -0.3], "wa": [-1, 1]})
    points = [model.draw(rng) for _ in range(100)]
    worst = max(np.abs(FlatW0Wa().luminosity_distance(z, p) / brute_force.universe(z, p)[0] - 1).max() for p in points)
    return {f"distances are astropy's to 1e-6 (largest error: {worst:.1e})": worst < 1e-6}


CASES = {case.__name__: case for case in (distances, tables, factors, evidence, selection)}

if __name__ == "__main__":
    raise SystemExit(each_case(arguments(__doc__, CASES).case, lambda case: CASES[case]()))
