"""When a forecast's H0 reaches given precisions."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from siren_dist.constants import Array, InputError
from siren_dist.report import style
from siren_dist.report.run import Run
from siren_dist.report.statistics import bias_statistics, finished
from siren_dist.report.table import NOT_KNOWN, Table

PRECISIONS = (5.0, 2.0, 1.0)  # per cent
LEVELS = {"median": 0.5, "low": 0.05, "high": 0.95}


def _percent(summary: xr.Dataset) -> xr.DataArray:
    """Half the 68.3% interval of each finished fit, over its peak."""
    peak, low, high = (summary[f"H0_{part}"].compute() for part in ("peak", "low", "high"))
    return (50 * (high - low) / peak).where(finished(summary["status"].compute()))


def _reached(sigma: Array, precision: float, years: Array) -> float:
    if np.isnan(sigma).any():
        return np.nan
    if not (above := np.flatnonzero(sigma > precision)).size:
        return 0.0
    if above[-1] == len(years) - 1:
        return np.inf
    pair = above[-1] + np.array([1, 0])
    return float(np.exp(np.interp(np.log(precision), np.log(sigma[pair]), np.log(years[pair]))))


def _quantile(years: Array, level: float) -> float:
    """One of the catalogs' own values, since some are infinite."""
    known = years[~np.isnan(years)]
    return float(np.quantile(known, level, method="inverted_cdf")) if known.size else np.nan


def years_to_precision(summary: xr.Dataset, precisions: Sequence[float] = PRECISIONS) -> xr.Dataset:
    """The observing time after which H0 stays within each precision.

    Parameters
    ----------
    summary : xarray.Dataset
        The group `summary` of a forecast, or what `open_sweep` gives.
    precisions : sequence of float
        In per cent: half the 68.3% interval, over the peak.

    Returns
    -------
    xarray.Dataset
        `median`, `low` and `high` are the median and the central 90% over catalogs, in years, along `precision`.
        Between two spans, sigma is taken as a power of the time. Nothing is extrapolated: 0 means within the shortest
        span, and infinity not within the longest. `reached` is the share of the `n` catalogs that get there,
        and `each` has every catalog's own years.
    """
    if "years" not in summary.dims or "H0_peak" not in summary:
        raise InputError("Years to a precision need a forecast with H0 free: use experiment=forecast.")
    sigma, wanted = _percent(summary), xr.DataArray(list(precisions), {"precision": list(precisions)})
    options = {"input_core_dims": [["years"], []], "kwargs": {"years": summary["years"].values.astype(float)}}
    years = xr.apply_ufunc(_reached, sigma, wanted, vectorize=True, **options)  # type: ignore[arg-type]
    result = xr.Dataset({"each": years, "n": years.count("realization")})
    result["reached"] = np.isfinite(years).sum("realization") / result["n"].where(result["n"] > 0)
    for name, level in LEVELS.items():
        result[name] = xr.apply_ufunc(_quantile, years, level, input_core_dims=[["realization"], []], vectorize=True)
    return result


def in_words(years: float, spans: Array) -> str:
    if np.isnan(years):
        return NOT_KNOWN
    return f"< {spans[0]:g}" if years == 0 else f"> {spans[-1]:g}" if np.isinf(years) else f"{float(f'{years:.2g}'):g}"


def _precisions(run: Run) -> Sequence[float]:
    return run.config["forecast"].get("precisions", PRECISIONS)


def years_table(run: Run) -> Table:
    found, bias, rows = years_to_precision(run.summary, _precisions(run)), bias_statistics(run.summary), []
    for model in run.models:
        shift = float(bias["shift_percent"].sel(em_model=model)[-1])
        for precision in found["precision"].values:
            row = found.sel(em_model=model, precision=precision)
            median, low, high = (in_words(float(row[name]), run.sizes) for name in LEVELS)
            share = f"{100 * float(row['reached']):.0f}" if row["n"] else NOT_KNOWN
            rows.append(
                [
                    model,
                    f"{precision:g}",
                    median,
                    " to ".join(dict.fromkeys((low, high))),
                    share,
                    str(int(row["n"])),
                    f"{shift:+.1f}",
                ]
            )
    header = ["model", "precision %", "median", "90% of catalogs", f"reached in {run.sizes[-1]:g} yr, %", "catalogs"]
    note = (
        "Until half the 68.3% interval is that share of H0. Precise is not accurate: shift is the mean error of H0 at "
        "the longest span. More forecast.years make the interpolation finer."
    )
    note += f" Each catalog draws its own {', '.join(run.drawn)}." * bool(run.drawn and "all" not in run.drawn)
    return Table("Years until H0 reaches a precision", [*header, "shift %"], rows, note)


@style.house_style()
def against_years(run: Run) -> Figure:
    figure, (axes,) = style.panels(1, 1, 1.3 * style.COLUMN, 3.0)
    sigma, colours = _percent(run.summary), style.model_colours(run.models)
    for model in run.models:
        own = sigma.sel(em_model=model).transpose("years", "realization").values
        median, low, high = np.array([[_quantile(row, level) for row in own] for level in LEVELS.values()])
        axes.fill_between(run.sizes, low, high, color=colours[model], alpha=0.2, lw=0)
        axes.plot(run.sizes, median, "o-", color=colours[model], label=style.plain(model))
    for precision in _precisions(run):
        axes.axhline(precision, color="black", lw=0.6, ls=":")
    axes.set(yscale="log", ylabel=r"Precision of $H_0$ [%]")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    style.size_axis(axes, run.sizes, "years")
    figure.legend(loc="outside upper center", ncols=3)
    return figure
