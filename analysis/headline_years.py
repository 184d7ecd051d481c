"""The precision of H0 against the calendar, from the stores of jobs/headline_years.sh: a figure, and the years.

Bright sirens and black holes are independent, and share only H0 and Om0, whose priors are flat. So

    p(H0, Om0 | both) ~ p(H0, Om0 | bright sirens) p(H0, Om0 | black holes)

and outside knowledge of Om0 is one more factor. Each factor becomes a weight on the stored draws.

The precision is half the 68.3% interval over the true H0, since a catalog with no siren has no peak to divide by.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import gaussian_kde

from siren_dist.constants import Array, InputError
from siren_dist.inference.priors import parse_prior
from siren_dist.inference.summary import summarize
from siren_dist.report import style
from siren_dist.report.forecast_figures import along_timeline, mark_epochs
from siren_dist.report.precision import PRECISIONS, h0_percent, years_to_precision
from siren_dist.report.run import Run
from siren_dist.report.table import Table
from siren_dist.report.wording import basis_of_years

RATES = (15, 59, 155)  # neutron-star mergers per Gpc^3 and year: the lowest, the middle and the highest
OM0_ERROR = 0.007  # of the outside knowledge, which is centred on the truth
BRIGHT, HOLES, TOGETHER = "bright sirens", "loud black holes", "both together"
COLOURS = {BRIGHT: style.BLUE, HOLES: style.RED, TOGETHER: style.WINE}
_KERNELS = 2000  # of the black holes' density

Density = Callable[[Array], Array]  # of draws (draw, 2) of H0 and Om0
Curves = dict[tuple[str, int, bool], xr.Dataset]  # by source, merger rate, and whether Om0 is known


def draws_of(run: Run) -> Array:
    """(span, catalog, draw, 2): H0 and Om0."""
    posterior = run["posterior"][["H0", "Om0"]].squeeze("em_model").stack(sample=("chain", "draw"))
    return posterior.to_dataarray().transpose("years", "realization", "sample", "variable").values.astype(float)


def smooth_density(draws: Array) -> Density:
    """A kernel density on a grid. The draws are first pulled in, so that it keeps their covariance."""
    some, centre = draws[:_KERNELS], draws.mean(axis=0)
    kde = gaussian_kde((centre + (some - centre) / np.hypot(1, gaussian_kde(some.T).factor)).T)
    reach = 6 * draws.std(axis=0)
    axes = [np.linspace(*ends, 150) for ends in zip(centre - reach, centre + reach, strict=True)]
    grid = np.array(np.meshgrid(*axes, indexing="ij"))
    values = kde(grid.reshape(2, -1)).reshape(grid.shape[1:])
    return RegularGridInterpolator(axes, values, bounds_error=False, fill_value=0.0)


def reweighted(run: Run, om0_known: bool, others: Sequence[Sequence[Density]] = ()) -> xr.Dataset:
    """The run's summary of H0 under these factors. `others` is by span and catalog. Its catalogs serve in turn."""
    draws, truth = draws_of(run), run.truth(0)
    prior, parts = parse_prior("H0", run.priors[run.reference_model]["H0"]["spec"]), ("low", "high")
    found = np.empty((len(parts), *draws.shape[:2]))
    for span, catalog in np.ndindex(draws.shape[:2]):
        own = draws[span, catalog]
        weights = np.exp(-0.5 * om0_known * ((own[:, 1] - truth["Om0"]) / OM0_ERROR) ** 2)
        if others:
            weights *= others[span][catalog % len(others[span])](own)
        summary = summarize("H0", own[:, 0], weights, prior)
        found[:, span, catalog] = [summary[f"H0_{part}"] for part in parts]
    kept = run.summary[["status", "assumptions"]].squeeze("em_model", drop=True)
    ends = {f"H0_{part}": (("years", "realization"), x) for part, x in zip(parts, found, strict=True)}
    return kept.assign(**ends, H0_peak=truth["H0"])


def all_curves(bright: dict[int, Run], holes: Run) -> Curves:
    densities, curves = [list(map(smooth_density, span)) for span in draws_of(holes)], {}
    for known in (False, True):
        curves |= {(BRIGHT, rate, known): reweighted(run, known) for rate, run in bright.items()}
        curves[HOLES, RATES[1], known] = reweighted(holes, known)
        curves |= {(TOGETHER, rate, known): reweighted(run, known, densities) for rate, run in bright.items()}
    return curves


def median_percent(curve: xr.Dataset) -> xr.DataArray:
    return h0_percent(curve).median("realization")


@style.house_style()
def years_figure(curves: Curves, bright: dict[int, Run], holes: Run) -> Figure:
    """Lines are medians over the catalogs at the middle rate, and bands span the medians at the other two."""
    figure, panels = style.panels(2, 2, style.PAGE / 2, 3.5, sharey=True)
    spans, start = holes.sizes.astype(float), holes.timeline.start
    for known, axes in zip((False, True), panels, strict=True):
        for source, colour in COLOURS.items():
            rates, timeline = ([RATES[1]], holes.timeline) if source == HOLES else (RATES, bright[RATES[1]].timeline)
            medians = np.array([median_percent(curves[source, rate, known]) for rate in rates])
            times, lines = along_timeline(timeline, spans, medians)
            axes.plot(start + times, lines[len(rates) // 2], color=colour, ls="--" if source == TOGETHER else "-")
            axes.plot(start + spans, medians[len(rates) // 2], "o", color=colour, ms=3)
            axes.fill_between(start + times, lines[0], lines[-1], color=colour, alpha=0.15, lw=0)
        for level in PRECISIONS:
            axes.axhline(level, color="black", lw=0.6, ls=":")
        axes.set(yscale="log", title=rf"$\Omega_{{\mathrm{{m}},0}}$ {f'known to {OM0_ERROR:g}' if known else 'free'}")
    for axes in panels:
        style.plain_log_ticks(axes.yaxis)
        mark_epochs(axes, holes.timeline, start, spans[-1])
    panels[0].set_ylabel(r"Precision of $H_0$ [%]")
    style.legend(figure, [style.key(name, x, ls="--" if name == TOGETHER else "-") for name, x in COLOURS.items()])
    return figure


def precision_rows(curves: Curves, start: float) -> pd.DataFrame:
    """The numbers behind the figure, with how many fits there are, and how many of them are ok."""
    tables = {
        key: pd.DataFrame(
            {
                "percent": median_percent(curve).round(3),
                "catalogs": curve.sizes["realization"],
                "ok": (curve["status"] == "ok").sum("realization"),
            },
            start + curve["years"].values,
        )
        for key, curve in curves.items()
    }
    return pd.concat(tables, names=["source", "neutron_star_rate", "Om0_known", "year"]).reset_index()


def years_table(curves: Curves, last: float) -> Table:
    """The median calendar year of each precision at the middle rate, and (at the highest, and at the lowest)."""
    years = {key: years_to_precision(curve)["calendar_median"].values for key, curve in curves.items()}

    def cell(source: str, known: bool, k: int) -> str:
        dates = [years[source, rate, known][k] for rate in RATES if (source, rate, known) in years]
        words = [f"{x:.1f}" if np.isfinite(x) else f"after {last:g}" if x > 0 else "in O5" for x in dates]
        return words[0] if len(set(words)) == 1 else f"{words[1]} ({words[2]} to {words[0]})"

    rows = [
        [source, "known" if known else "free", *(cell(source, known, k) for k in range(len(PRECISIONS)))]
        for known in (False, True)
        for source in COLOURS
    ]
    return Table("", ["from", "Om0", *(f"H0 to {level:g}%" for level in PRECISIONS)], rows, left=(0, 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stores", type=Path, help="the folder in which the job left its stores")
    parser.add_argument("output", type=Path, help="gets years.pdf, years.png and years.csv")
    args = parser.parse_args()
    try:
        bright = {rate: Run.of(args.stores / f"bright_{rate}.zarr") for rate in RATES}
        holes = Run.of(args.stores / "black_holes.zarr")
    except InputError as error:
        parser.error(f"{error} jobs/headline_years.sh makes the stores.")
    if not all(run.finished.all() for run in (*bright.values(), holes)):
        parser.error("Some fits are missing or have failed: let the job end, or start it again.")
    curves, start = all_curves(bright, holes), holes.timeline.start
    style.save(years_figure(curves, bright, holes), args.output / "years")
    precision_rows(curves, start).to_csv(args.output / "years.csv", index=False)
    print(years_table(curves, start + holes.sizes[-1]).markdown(), end="\n\n")
    for name, run in ((BRIGHT, bright[RATES[1]]), (HOLES, holes)):
        print(f"{name}: {basis_of_years(run.assumptions)}")


if __name__ == "__main__":
    main()
