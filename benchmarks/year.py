"""A tenth of a year of `3g` with every merger, on one worker and on two, and a whole year. Run it on an idle machine.

    python -m benchmarks.year

It takes about twenty minutes on two cores. The stores stay in results/validation, for `validation.every_merger`.
"""

import argparse
import shutil
from pathlib import Path

import siren_dist
from benchmarks.meter import measure
from validation.studies import note, verdict

YEAR = ("experiment=forecast", "network=3g", "merger_rate=100", "approximant.free=[masses,spins]")
YEAR += ("em_models=gaussian", "priors.w0=[-1.7,-0.3]", "realizations=1")


def timed(folder, name, years, workers, *more):
    shutil.rmtree(folder / f"{name}.zarr", ignore_errors=True)
    words = (f"forecast.years={years}", f"cluster.workers={workers}", f"store={name}.zarr", "report=false")
    cost = measure(folder, *YEAR, "mergers=all", *words, *more)
    study = siren_dist.open_study(folder / f"{name}.zarr")
    fit = f"{study['summary']['n_dark'].item():,.0f} dark mergers, {study['summary']['status'].item()}"
    note(f"{years} yr on {workers}: {cost.seconds:.0f} s, {cost.worker_memory:.0f} MB a worker; {fit}")
    return cost, study


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path, default=Path("results/validation"))
    folder = parser.parse_args().folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    timed(folder, "compile", 0.005, 1)
    (one, alone), (two, spread) = (timed(folder, f"tenth_on_{workers}", 0.1, workers) for workers in (1, 2))
    year = timed(folder, "year_all", 1, 2)[0]
    same = all(alone[group].to_dataset().identical(spread[group].to_dataset()) for group in ("posterior", "dark"))
    speed_up, growth = one.seconds / two.seconds, year.seconds / two.seconds
    checks = {
        f"two workers: {speed_up:.2f} times one, start-up included": speed_up > 1.6,
        "they give the same numbers": same,
        f"a year: {year.seconds / 60:.1f} min, {growth:.1f} times a tenth": year.seconds < 3600 and growth < 10,
        f"a worker: {year.worker_memory:.0f} MB": year.worker_memory < min(4000, 10 * two.worker_memory),
    }
    raise SystemExit(verdict(checks))


if __name__ == "__main__":
    main()
