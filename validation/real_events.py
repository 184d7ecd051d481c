"""Real events against direct sums over GW170817's samples, and simulated events through files.

    python -m validation.real_events [--case formats]

formats      GW170817 from every public format, against the values summed directly over its samples
sums         the engine against this module's own sum over the samples, and the price of each approximation
round_trip   simulated events, written as bilby files under a d^2 prior and read back, against the study's H0
injections   campaigns written in LVK layouts, against the tabulated selection of the same network
engines      GW170817 by both engines
vlbi         GW170817 with its jet's proper motion, against a sum over the samples

The public files come from the folder SIREN_DATA. The exit status is 1 if a check fails.
"""

import argparse
import gzip
import json
import os
import tempfile
from pathlib import Path

import numpy as np

import siren_dist as sd
from siren_dist.app.compose import load_config
from siren_dist.app.experiments import build_experiment
from siren_dist.constants import C_KM_S
from siren_dist.io.readers import read_samples
from siren_dist.models.cosmology import FlatW0Wa
from siren_dist.models.masses import GaussianMasses
from siren_dist.models.measurement import Measurement
from siren_dist.models.parameters import POPULATION, default_truth
from siren_dist.models.population import Population
from tests.io.written_files import draw_campaign, write_injections
from validation.studies import add_row, each_case, formatted, note

GWTC1, P1800061 = "GW170817_GWTC-1.hdf5", "high_spin_PhenomPNRT_posterior_samples.dat.gz"
DIRECT_SUMS = {GWTC1: (68.2, 61.3, 80.5), P1800061: (69.6, 62.6, 82.3)}  # v = H0 d: peak, low, high
TOLERANCES = (1.5, 2.5, 2.5)
LOG_H0 = "priors.H0=[loguniform,20,140]"
STEADY = "fit.effective_samples=40000"  # at the default 10,000 the peak scatters by 0.3, more than priors move it
REDSHIFT, REDSHIFT_ERROR = 3017 / C_KM_S, 166 / C_KM_S


def data_folder():
    return Path(os.environ.get("SIREN_DATA", "missing"))


def prepared(*overrides):
    experiment = build_experiment(load_config(*overrides))
    return experiment, {name: job.function(*job.args) for name, job in experiment.shared().items()}


def fit_here(*overrides):
    """The row that `siren-dist OVERRIDES` stores, computed in this process."""
    experiment, shared = prepared(*overrides)
    return experiment.compute(0, shared, None)


def fit_gw170817(path, *overrides):
    return fit_here("experiment=gw170817", f"samples={path}", "em_models=neglect", LOG_H0, *overrides)


def h0_of(row, names=("peak", "low", "high")):
    return np.squeeze([row["summary"][f"H0_{name}"][1][:, -1] for name in names])


def add_h0(label, values, more=None):
    cells = {"": label} | formatted(("peak", "low", "high"), values, ".2f") | (more or {})
    add_row("H0 in km/s/Mpc, with its 68.3% interval", cells)


def write_bilby(path, columns, priors):
    import bilby
    import pandas as pd

    bilby.core.utils.logger.setLevel("ERROR")
    result = bilby.core.result.Result(
        label="simulated",
        outdir=str(path.parent),
        posterior=pd.DataFrame(columns),
        priors=priors,
        search_parameter_keys=[name for name in columns if name in priors],
        meta_data={},
    )
    result.save_to_file(str(path), extension=path.suffix[1:], overwrite=True)
    return path


def formats(folder, options):
    data, passed = data_folder(), True
    for name, expected in DIRECT_SUMS.items():
        for row in (fit_gw170817(data / name), fit_gw170817(data / name, STEADY)):
            add_h0(name, h0_of(row), {"effective samples": round(row["summary"]["ess"][1].item())})
            passed &= np.all(np.abs(h0_of(row) - expected) < TOLERANCES)
        add_h0("summed directly", expected)
    with gzip.open(data / P1800061, "rt") as text:
        (folder / "first_1500.dat").write_text("".join(next(text) for _ in range(1501)))
    found = []
    for path, *more in (
        [folder / "first_1500.dat"],
        [data / "gw170817_bilby_result.hdf5"],
        [data / "gw170817_bilby_result.json"],
        [data / "gw170817_pesummary.h5", "distance_prior=d2"],
    ):
        found.append(h0_of(fit_gw170817(path, STEADY, *more)))
        add_h0(path.name, found[-1])
    summed = sum_directly(read_samples(folder / "first_1500.dat").columns["luminosity_distance"])
    add_h0("summed directly", summed)
    note(f"The same 1500 samples in four formats give H0 within {np.ptp(found, axis=0).max():.1e} km/s/Mpc.")
    for wrong in ("distance_prior=uniform", "distance_prior=source_frame", "mass_prior=chirp_mass_ratio"):
        add_h0(f"{GWTC1}, {wrong}", h0_of(fit_gw170817(data / GWTC1, STEADY, wrong)))
    return passed and np.all(np.abs(found[0] - summed) < TOLERANCES) and np.ptp(found, axis=0).max() < 1e-6


def interval(grid, density):
    """Peak and 68.3% highest-density interval of a smooth curve."""
    from scipy.interpolate import CubicSpline

    fine = np.linspace(grid[0], grid[-1], 12_001)
    values = CubicSpline(grid, density)(fine)
    order = np.argsort(-values)
    inside = fine[order[np.cumsum(values[order]) < 0.683 * values.sum()]]
    return np.array([fine[order[0]], inside.min(), inside.max()])


def sum_directly(distance, weights=None):
    """With v = H0 d and no population. The d^2 of the samples is the population's, and selection cancels H0^3."""
    grid = np.linspace(45, 140, 96)
    likelihood = np.exp(-(((np.outer(grid, distance) / C_KM_S - REDSHIFT) / REDSHIFT_ERROR) ** 2) / 2)
    return interval(grid, np.average(likelihood, axis=1, weights=weights) / grid)


def vlbi(folder, options):
    """The angle and its error in degrees, at a distance in Mpc, span the ranges that their sources give."""
    samples, passed = read_samples(data_folder() / P1800061).columns, True
    distance, angle = samples["luminosity_distance"], np.degrees(np.arccos(np.abs(np.cos(samples["theta_jn"]))))
    event = {"name": "GW170817", "samples": str((data_folder() / P1800061).resolve()), "counterpart": "both"}
    event |= {"redshift": REDSHIFT, "redshift_error": REDSHIFT_ERROR, "snr_statistic": "optimal", "snr_threshold": 10}
    for measured, error, quoted_at in ((21.0, 4.0, 41.0), (19.3, 1.0, 40.7)):
        keys = {"viewing_angle": measured, "viewing_angle_error": error, "viewing_angle_distance": quoted_at}
        (folder / "vlbi.json").write_text(json.dumps({"events": [event | keys]}))
        ours = h0_of(
            fit_here(
                "experiment=events", f"events={folder}/vlbi.json", "network=o2", "em_models=neglect", LOG_H0, STEADY
            )
        )
        summed = sum_directly(distance, np.exp(-(((angle * distance / quoted_at - measured) / error) ** 2) / 2))
        add_h0(f"an angle of {measured} ± {error} deg at {quoted_at} Mpc", ours)
        add_h0("summed directly", summed)
        passed &= np.all(np.abs(ours - summed) < TOLERANCES[0])
    return passed


def summed_posteriors(samples, injections):
    """H0's posterior by sums over samples and injections, on a grid in H0 and the mass law."""
    grid, truth = np.linspace(45, 140, 77), default_truth(POPULATION)
    (x, x_weights), (y, y_weights) = (np.polynomial.legendre.leggauss(n) for n in (14, 10))
    law = {
        "mass_mean": np.repeat(1.3 + 0.3 * x, 10)[:, None],
        "mass_std": np.tile(0.16 + 0.14 * y, 14)[:, None],
    }
    law_weights, nodes = np.outer(x_weights, y_weights).ravel(), np.geomspace(1e-5, 1, 4000)

    def density(columns, p):
        """z, the population's density in distance, and that in the masses under each law."""
        distances = FlatW0Wa().luminosity_distance(nodes, p)
        z = np.interp(columns["luminosity_distance"], distances, nodes)
        slope = np.interp(z, nodes, np.gradient(distances, nodes))
        radial = np.exp(Population().log_redshift_density(z, columns["luminosity_distance"], p)) / slope
        return (
            z,
            radial,
            np.exp(GaussianMasses().log_detector_density(columns["mass_1"], columns["mass_2"], z, p | law)),
        )

    curves = {"full model": [], "full model, masses factorised": []}
    for h0 in grid:
        p, distance = truth | {"H0": h0}, samples["luminosity_distance"]
        _, radial, masses = density(injections, p)
        selection = masses @ (radial / injections["draw_density"])
        z, radial, masses = density(samples, p)
        radial = radial / distance**2 * np.exp(-(((z - REDSHIFT) / REDSHIFT_ERROR) ** 2) / 2)
        at_host = GaussianMasses().log_detector_density(samples["mass_1"], samples["mass_2"], REDSHIFT, p | law)
        values = (
            law_weights @ (masses @ radial / selection),
            law_weights @ (np.exp(at_host).mean(axis=1) * radial.sum() / selection),
        )
        for curve, value in zip(curves.values(), values, strict=True):
            curve.append(value / h0)
    summed = {name: interval(grid, np.array(curve) / max(curve)) for name, curve in curves.items()}
    return {"v = H0 d, no population": sum_directly(distance)} | summed


def sums(folder, options):
    passed, fixed = True, ("priors.Om0=0.3", "priors.gamma=1.5", "priors.kappa=5", "priors.z_peak=2")
    for name in DIRECT_SUMS:
        path = data_folder() / name
        injections = prepared("experiment=gw170817", f"samples={path}")[1]["injections 0"]
        summed = summed_posteriors(read_samples(path, prefer="highSpin").columns, injections)
        for label, values in summed.items():
            add_h0(f"summed directly: {label}", values, {"samples": name})
        engine = h0_of(fit_gw170817(path, "fit.effective_samples=100000", *fixed))
        add_h0("marginal engine, on the mixture", engine, {"samples": name})
        passed &= np.all(np.abs(engine - summed["full model"]) < TOLERANCES)
    return passed


def write_simulated_events(folder, network, n, row, rng):
    """An event list with 4000 samples of each event, which follow d^2 as a real analysis's would."""
    from bilby.core import prior

    # A study draws only the samples that its engine needs.
    catalog = sd.simulate(sd.Model(), sd.Survey(network), n_events=n, realization=row, approximant={"samples": 24_000})
    events, redshifts = [], catalog.sources["redshift_observed"]
    for k, samples in enumerate(catalog.posteriors()):
        distance = samples["luminosity_distance"].to_numpy()
        kept = np.flatnonzero(rng.random(len(distance)) < (distance / distance.max()) ** 2)[:4000]
        assert len(kept) == 4000, f"only {len(kept)} samples of event {k} are left under the d^2 prior"
        columns = {
            name: samples[name].to_numpy()[kept] for name in ("luminosity_distance", "theta_jn", "mass_1", "mass_2")
        }
        priors = {"luminosity_distance": prior.PowerLaw(2, 1, 20_000), "theta_jn": prior.Sine()}
        priors |= {"mass_1": prior.Uniform(0.5, 5), "mass_2": prior.Uniform(0.5, 5)}
        path = write_bilby(folder / f"{k}.{('json', 'hdf5')[k % 2]}", columns, prior.PriorDict(priors))
        event = {"name": f"S{k}", "samples": path.name, "counterpart": "burst"}
        events.append(event | {"redshift": float(redshifts[k]), "redshift_error": Measurement().redshift_error})
    (folder / "events.json").write_text(json.dumps({"events": events}))
    return folder / "events.json"


def compare_round_trip(folder, row, effective_samples, models):
    """Shifts (peak and median, model) in half the study's own 68.3% interval, and the ratios of the widths."""
    keys = ("n_events=20", f"fit.effective_samples={effective_samples}", "fit.event_draws=0")
    keys += (f"em_models=[{','.join(models)}]",)
    names = ("peak", "median", "low", "high")
    study, shared = prepared(*keys)
    realization = study.common(row, shared)
    own = h0_of(study.compute(row, shared, realization), names).reshape(4, -1)
    listed = write_simulated_events(folder, "lvki", 20, row, np.random.default_rng(row))
    read = h0_of(fit_here("experiment=events", f"events={listed}", "network=lvki", *keys), names).reshape(4, -1)
    shifts = (read - own)[:2] / ((own[3] - own[2]) / 2)
    return shifts, (read[3] - read[2]) / (own[3] - own[2])


def round_trip(folder, options):
    """Each file holds 4000 samples.

    The two fits' own Monte Carlo noise moves a peak by a good part of the limit. So a pair over the limit is
    fitted again, on the same files, with ten times the effective samples, and that result decides.
    """
    models, passed = ("neglect", "gaussian"), True
    results = [compare_round_trip(folder, row, 10_000, models) for row in range(options.catalogs)]
    shifts, widths = zip(*results, strict=True)
    for k, model in enumerate(models):
        for name, values in zip(("peak", "median"), np.array(shifts)[:, :, k].T, strict=True):
            mean = f"{values.mean():+.3f} ± {values.std(ddof=1) / len(values) ** 0.5:.3f}"
            cells = formatted(("rms", "largest"), (np.sqrt(np.mean(values**2)), np.abs(values).max()), ".3f")
            title = f"How far H0 moves, in sigma, in {len(values)} catalogs of 20 events"
            add_row(title, {"EM model": model, "H0's": name, "mean": mean} | cells)
        cells = formatted(("least", "greatest"), (np.min(widths, 0)[k], np.max(widths, 0)[k]), ".3f")
        add_row("H0's width over the study's", {"EM model": model} | cells)
    for row, k in np.argwhere(np.abs(shifts).max(axis=1) >= 0.15):
        shift = np.abs(compare_round_trip(folder, int(row), 100_000, models[k : k + 1])[0]).max()
        add_row("Fitted again", {"catalog": row, "EM model": models[k], "shift, sigma": f"{shift:.3f}"})
        passed &= shift < 0.15
    return passed


def injections(folder, options):
    """Five simulated events on o4. Only a fixed mass law and a wide jet leave enough isotropic injections."""
    from siren_dist.gw.snr import snr_squared
    from siren_dist.gw.waveforms.waveform import get_waveform

    cuts = {"duty_cycle": 1, "snr_statistic": "optimal", "snr_threshold": 10}
    network, keys = sd.load_network("o4", **cuts), ("fit.effective_samples=3000", "fit.event_draws=0")
    named = ("network=o4", *(f"network.{key}={value}" for key, value in cuts.items()))
    listed = write_simulated_events(folder, network, 5, 0, np.random.default_rng(0))
    events, passed = json.loads(listed.read_text())["events"], True
    narrow = ("priors.mass_mean=1.3", "priors.mass_std=0.15", "priors.theta_core=[3,15]")
    for label, layout, log2_count, masses, more in (
        ("covering the mass law", "o4_polar", 19, (0.7, 1.9), narrow),
        ("from 1 Msun, default priors", "o3_mixture", 17, (1.0, 2.5), ("em_models=neglect",)),
    ):
        rows, factors = draw_campaign(log2_count, 0.15, masses, spin_limit=0.4)
        sources = {f"mass_{k}": rows[f"mass{k}_source"] * (1 + rows["z"]) for k in "12"}
        sources |= {"luminosity_distance": rows["luminosity_distance"], "theta_jn": rows["inclination"]}
        sources |= {"ra": rows["right_ascension"], "dec": rows["declination"], "psi": rows["polarization"]}
        snr = np.sqrt(snr_squared(network, get_waveform("taylorf2"), sources | {"geocent_time": 1.4e9}).sum(axis=1))
        write_injections(folder / "found.hdf", layout, rows, factors, snr)
        results = []
        for own, words in (({}, named), ({"injections": "found.hdf"}, ())):
            listed.write_text(json.dumps({"events": [event | own for event in events]}))
            row = fit_here("experiment=events", f"events={listed}", *keys, *words, *more)
            results.append(h0_of(row, ("median", "std")))
        shift = (results[1][0] - results[0][0]) / results[0][1]
        n_eff, status = (row["summary"][name][1].ravel() for name in ("selection_n_eff", "status"))
        for model, moved, size, own in zip(load_config(*more).em_models, np.ravel(shift), n_eff, status, strict=True):
            cells = {"H0 moves by, sigma": f"{moved:+.3f}", "effective injections": round(size), "status": own}
            add_row("A file in place of the network", {"injections": f"{layout}, {label}", "EM model": model} | cells)
        passed &= np.abs(shift).max() < 0.1
    return passed


def engines(folder, options):
    keys = (
        "experiment=gw170817",
        f"samples={data_folder() / GWTC1}",
        LOG_H0,
        f"em_models={options.em_models}",
    )
    rows = [fit_here(*keys, f"engine={engine}") for engine in ("marginal", "joint")]
    for engine, row in zip(("marginal", "joint"), rows, strict=True):
        angles = np.nanpercentile(row["event_fits"]["viewing_angle"][1][:, 0, 0], [50, 15.85, 84.15], axis=-1).T
        for k, model in enumerate(load_config(*keys).em_models):
            more = {"viewing angle, deg": "{:.1f} ({:.1f} to {:.1f})".format(*angles[k])}
            more |= {"effective samples": round(row["summary"]["ess"][1][k, 0])}
            add_h0(
                f"{engine}, {model}",
                h0_of(row).reshape(3, -1)[:, k],
                more | {"status": row["summary"]["status"][1][k, 0]},
            )
    (first, sigma), (second, _) = (h0_of(row, ("median", "std")) for row in rows)
    note(f"The engines' medians differ by at most {np.abs((second - first) / sigma).max():.3f} sigma.")
    return np.abs((second - first) / sigma).max() < 0.15


CASES = {
    "formats": (formats, "every format gives the same H0, within 1.5 km/s/Mpc of the direct sum's"),
    "sums": (sums, "the engine's H0 agrees with the sum over the samples"),
    "round_trip": (round_trip, "writing the events and reading them back moves H0 by under 0.15 sigma"),
    "injections": (injections, "an injection file in place of the network moves H0 by under 0.1 sigma"),
    "engines": (engines, "the engines' medians agree within 0.15 sigma"),
    "vlbi": (vlbi, "H0 and its interval are within 1.5 km/s/Mpc of the direct sum's"),
}


def run_case(case, options):
    check, criterion = CASES[case]
    with tempfile.TemporaryDirectory() as folder:
        return {criterion: check(Path(folder), options)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--case", action="append", choices=list(CASES), help="all by default")
    parser.add_argument("--catalogs", type=int, default=20, help="for round_trip")
    parser.add_argument("--em-models", default="[neglect,gaussian]", help="for engines")
    options = parser.parse_args()
    raise SystemExit(each_case(options.case or CASES, lambda case: run_case(case, options)))
