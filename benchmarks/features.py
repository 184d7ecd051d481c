"""Every feature through the library and the command, at a small size and at ten times that, listed by cost.

    python -m benchmarks.features [--only WORD]

The library's time is that of one catalog and one fit, in a process that has its kernels and its tables. The command's
is the whole of a run of one realization on one worker, with its start and its report. Both are processor seconds.
Real events and GWTC-3 are read from the folder in SIREN_DATA.
"""

import argparse
import inspect
import json
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import yaml

import siren_dist as sd
from benchmarks.meter import measure
from validation.studies import show, verdict

GROWTH = 10
MOST_GROWTH = 20  # of the cost. Tables in redshift and mass get finer with the events, so it may be over 10.
Keys = dict[str, Any]  # the command's


@dataclass(frozen=True)
class Feature:
    name: str
    size: float  # the small one
    keys: Callable[[Any, Path], Keys]  # at a size, with any files that they name written to a folder
    library: Callable[[Keys], Any] | None  # None for what only the command does
    unit: str = "events"


def arguments_of(function: Callable[..., Any], keys: Keys) -> Keys:
    """The library's arguments are the command's keys, with `a.b` as a mapping `a`."""
    nested: Keys = {}
    for key, value in keys.items():
        group, _, name = key.partition(".")
        nested[group] = nested.get(group, {}) | {name: value} if name else value
    return {name: value for name, value in nested.items() if name in inspect.signature(function).parameters}


def simulate_and_fit(keys: Keys) -> None:
    model = sd.Model(**arguments_of(sd.Model, keys))
    survey = sd.Survey(**{"network": keys.get("survey", "lvki")} | arguments_of(sd.Survey, keys))
    own = {name: value for name, value in arguments_of(sd.simulate, keys).items() if name != "survey"}
    own["approximant"] = sd.Approximant(**own["approximant"]) if "approximant" in own else None
    catalog = sd.simulate(model, survey, years=keys.get("forecast.years"), **own)
    sd.fit(sd.Likelihood(catalog, model), **arguments_of(sd.fit, keys))


def read_and_fit(keys: Keys) -> None:
    catalog = sd.read_events(**arguments_of(sd.read_events, keys))
    sd.fit(sd.Likelihood(catalog, sd.Model(**arguments_of(sd.Model, keys)), keys.get("mergers")))


def sample_sources(keys: Keys) -> None:
    for source in pd.read_csv(keys["catalog"]).to_dict("records"):
        sd.event_posterior("lvki", source)


def simulated(name: str, size: float, years: bool = False, command_only: bool = False, **own: Any) -> Feature:
    """One model's fit to one catalog. A double underscore in a key stands for a dot."""
    keys = {key.replace("__", "."): value for key, value in own.items()}
    if "bbh" not in keys.get("sources", "") and "experiment" not in keys:
        keys["em_models"] = keys.get("counterpart", "gaussian")

    def at_size(size: Any, _: Path) -> Keys:
        return keys | ({"experiment": "forecast", "forecast.years": size} if years else {"n_events": size})

    return Feature(name, size, at_size, None if command_only else simulate_and_fit, "years" if years else "events")


def population_keys(size: int, folder: Path) -> Keys:
    rng, path = np.random.default_rng(0), folder / "mergers.csv"
    masses, redshift = rng.normal(1.33, 0.09, (2, size)), 0.35 * rng.random(size) ** (1 / 3)
    pd.DataFrame({"mass_1_source": masses[0], "mass_2_source": masses[1], "redshift": redshift}).to_csv(
        path, index=False
    )
    return {"population": str(path), "population_years": size / 700, "n_events": 20, "em_models": "gaussian"}


def sources_keys(size: int, folder: Path) -> Keys:
    columns = ["mass_1", "mass_2", "luminosity_distance", "theta_jn", "ra", "dec", "psi", "geocent_time"]
    sd.simulate(sd.Model(), "lvki", n_events=size).sources[columns].to_csv(folder / "sources.csv", index=False)
    return {"experiment": "posteriors", "catalog": str(folder / "sources.csv")}


def bright_list_keys(size: int, folder: Path) -> Keys:
    catalog, events = sd.simulate(sd.Model(), "lvki", n_events=size), []
    for k, (samples, redshift) in enumerate(
        zip(catalog.posteriors(), catalog.sources["redshift_observed"], strict=True)
    ):
        samples.to_csv(folder / f"{k}.csv", index=False)
        measured = {"redshift": redshift, "redshift_error": 0.001, "counterpart": "burst"}
        events.append({"name": f"event {k}", "samples": f"{k}.csv", **measured})
    (folder / "events.yaml").write_text(yaml.safe_dump({"events": events, "network": "lvki"}))
    return {"experiment": "events", "events": str(folder / "events.yaml"), "em_models": "gaussian"}


def gwtc3_keys(size: int, folder: Path) -> Keys:
    with xr.open_dataset(Path(os.environ["SIREN_DATA"], "gwtc3_black_holes.nc")) as whole:
        whole[list(whole.data_vars)[:size]].to_netcdf(folder / "holes.nc")
    return {"experiment": "events", "events": str(folder / "holes.nc"), "sources": "bbh", "network": "o3"}


RUBIN = {"counterpart": "structured+kilonova", "telescope": "rubin"}
HOLES = {"sources": "bbh", "network": "o5"}
FEATURES = [
    simulated("the default: bursts on lvki", 20),
    simulated("kilonovae on o5", 10, counterpart="kilonova", network="o5"),
    simulated("structured bursts and Rubin's kilonovae on et_2l", 10, network="et_2l", **RUBIN),
    simulated("3g with w0 free", 50, network="3g", priors__w0=[-1.7, -0.3]),
    simulated("mass_law=bimodal", 20, mass_law="bimodal"),
    simulated("mass_law=spline", 10, mass_law="spline"),
    simulated("rate_law=delay_time on 3g", 20, rate_law="delay_time", network="3g"),
    simulated("a drifting Gaussian on 3g", 20, network="3g", priors__mass_mean_drift=[-0.1, 0.1]),
    simulated(
        "lensing and velocities", 20, network="3g", measurement__lensing=0.05, measurement__peculiar_velocity=300
    ),
    simulated(
        "measured angles, with an offset", 10, measurement__viewing_angle_share=1, priors__viewing_angle_offset=[-3, 3]
    ),
    simulated("the sky free", 10, approximant__free=["masses", "spins", "sky"]),
    simulated("mergers=counted", 10, mergers="counted"),
    simulated("mergers=all with kilonovae", 10, mergers="all", counterpart="kilonova"),
    simulated("dark neutron stars on et_2l", 50, counterpart="none", network="et_2l"),
    simulated("black holes on o5", 50, **HOLES),
    simulated("black holes that drift", 50, priors__bbh_low_peak_mean_drift=[-4, 4], **HOLES),
    simulated("black holes' spline", 50, bbh__mass_law="spline", **HOLES),
    simulated("mixed binaries' kilonovae", 3, sources="nsbh", counterpart="kilonova", network="a_sharp"),
    simulated("all three classes on o5", 0.1, years=True, sources=["bns", "nsbh", "bbh"], network="o5"),
    simulated("the planned timeline", 1.1, years=True, survey="planned", counterpart=RUBIN["counterpart"]),
    simulated("engine=joint", 2, engine="joint"),
    simulated("experiment=calibration", 10, command_only=True, experiment="calibration"),
    simulated("experiment=budget", 10, command_only=True, experiment="budget"),
    Feature("a table of mergers as the truth", 20_000, population_keys, simulate_and_fit, "rows"),
    Feature("each source's posterior", 30, sources_keys, sample_sources),
    Feature("a list of bright events' files", 2, bright_list_keys, read_and_fit),
    Feature("GWTC-3's black holes", 6, gwtc3_keys, read_and_fit),
]


def library_seconds(feature: Feature, keys: Keys) -> float:
    if feature.library is None:
        return np.nan
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a fit that is flagged costs the same
        start = time.process_time()
        feature.library(keys)
        return time.process_time() - start


def command_seconds(keys: Keys, folder: Path) -> float:
    words = [f"{key}={value if isinstance(value, str) else json.dumps(value)}" for key, value in keys.items()]
    words += ["realizations=1"] * (keys.get("experiment") not in ("events", "posteriors"))
    cost = measure(folder, *words, "cluster.workers=1", "cluster.dashboard=null")
    return cost.driver_cpu + cost.worker_cpu


def costs(feature: Feature) -> list[float]:
    """The library's at the two sizes, and then the command's."""
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        folders = Path(one), Path(other)
        keys = [feature.keys(size, x) for size, x in zip((feature.size, GROWTH * feature.size), folders, strict=True)]
        library_seconds(feature, keys[0])  # which compiles, and makes the network's tables
        found = [library_seconds(feature, each) for each in keys] + list(map(command_seconds, keys, folders))
    print(f"{feature.name}: {np.round(found, 2)}", flush=True)
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default="", help="the features with this in their name")
    timed = [(feature, costs(feature)) for feature in FEATURES if parser.parse_args().only in feature.name]
    timed.sort(key=lambda pair: -pair[1][-1])
    rows = [
        [feature.name, f"{feature.size:,g} {feature.unit}", *(f"{x:.1f}" if x > 0 else "" for x in seconds)]
        for feature, seconds in timed
    ]
    header = ["feature", "small size", "library", f"at {GROWTH} times", "command", f"at {GROWTH} times"]
    show("Processor seconds, the most costly first", header, rows, left=(0, 1))
    steep = [feature.name for feature, seconds in timed if seconds[3] > MOST_GROWTH * seconds[2]]
    check = f"{GROWTH} times the size costs the command under {MOST_GROWTH} times as much"
    return verdict({check + f" (not for {', '.join(steep)})" * bool(steep): not steep})


if __name__ == "__main__":
    raise SystemExit(main())
