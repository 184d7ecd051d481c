"""Each wrong assumption's shift of H0 beside the statistical error, and the N at which it takes over."""

from collections.abc import Mapping
from itertools import product

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from siren_dist.constants import InputError
from siren_dist.report import style
from siren_dist.report.run import Run, Study
from siren_dist.report.statistics import bias_statistics, finished, mean_and_error
from siren_dist.report.table import NOT_KNOWN, UNCONSTRAINED, Table, number, plus_minus, remark, two_digits

_REFERENCE = "reference"
_SIGNIFICANT = 2.0  # Monte Carlo errors


def shifts(summary: xr.Dataset) -> xr.Dataset:
    """By wrong fit and N, in per cent of H0.

    `shift` is the mean of its median less the reference's on the same catalog, so the catalogs' own scatter cancels.
    `sigma` is the reference's statistical error. `overtakes` is the N at which the two would be equal, if the shift
    stayed and sigma fell as 1 / sqrt(N). For a shift that is not `significant`, it is a lower limit. Where the
    reference leaves H0 `unconstrained`, there is no shift.
    """
    median = summary["H0_median"].compute().where(finished(summary["status"].compute()))
    reference = median.sel(em_model=_REFERENCE, drop=True)
    change = 100 * (median.drop_sel(em_model=_REFERENCE) - reference) / reference
    right = bias_statistics(summary).sel(em_model=_REFERENCE, drop=True)
    shift, error, _ = mean_and_error(change.where(~right["unconstrained"]))
    sigma = right["sigma_percent"]
    significant = abs(shift) > _SIGNIFICANT * error
    size = abs(shift) + (_SIGNIFICANT * error).where(~significant, 0.0)
    found = {
        "shift": shift,
        "error": error,
        "sigma": sigma,
        "significant": significant,
        "unconstrained": right["unconstrained"],
        "n": change.count("realization"),
    }
    return xr.Dataset(found | {"overtakes": summary["n_events"] * (sigma / size) ** 2})


def _count(row: xr.Dataset) -> str:
    if not np.isfinite(value := float(row["overtakes"])):
        return NOT_KNOWN
    return two_digits(max(value, 1)) if row["significant"] else remark(f"> {two_digits(max(value, 1))}")


def table(budget: xr.Dataset, assumptions: Mapping[str, str]) -> Table:
    sizes, rows = budget["n_events"].values, []
    for name in budget["em_model"].values:
        own = [budget.sel(em_model=name, n_events=n) for n in sizes]
        cells = [
            UNCONSTRAINED if row["unconstrained"] else plus_minus(row["shift"], row["error"], 2, "+") for row in own
        ]
        rows.append([str(name), assumptions.get(name, ""), *cells, _count(own[-1]), str(int(own[-1]["n"]))])
    rows.append(["statistical error", "", *(number(sigma, ".2f") for sigma in budget["sigma"].values), "", ""])
    header = ["mistake", "the fit has", *(f"N = {n}" for n in sizes), "overtakes at N", "catalogs"]
    note = (
        "The median of H0 less that of the right fit to the same catalog, ± the Monte Carlo error of the mean. It "
        f"overtakes the statistical error if it stays as at N = {sizes[-1]}, while that falls as 1 / sqrt(N)."
    )
    return Table("Shift of H0 [%]", header, rows, note, left=(0, 1), name="error_budget")


@style.figure_function
def error_budget(study: Study, *, ax: Axes | None = None) -> Figure:
    """The size of each wrong assumption's shift of H0, beside the statistical error.

    A cross is within two errors of zero. Dotted lines go on beyond the fits: a shift stays, and the error falls.

    Parameters
    ----------
    study : path or xarray.DataTree
        The store of ``experiment=budget``.
    ax : matplotlib.axes.Axes, optional
        As for `posterior`.

    Returns
    -------
    matplotlib.figure.Figure
        That of `ax`, or else a new one.
    """
    run = Run.of(study)
    if _REFERENCE not in run.models:
        raise InputError("An error budget needs the fits of experiment=budget.")
    budget, assumed = shifts(run.summary), run.attribute("assumptions")
    figure, axes = style.panel(ax, 1.6 * style.COLUMN, 3.6)
    keys = [style.key("statistical error", marker="o")]
    sizes, sigma = budget["n_events"].values, budget["sigma"].values
    beyond = np.array([1, 100]) * sizes[-1]
    axes.plot(sizes, sigma, "ko-")
    axes.plot(beyond, sigma[-1] * np.sqrt(sizes[-1] / beyond), "k:")
    looks = product(style.LINE_STYLES, style.PALETTE)
    for name, (dashes, colour) in zip(budget["em_model"].values, looks, strict=False):
        words = style.plain(f"{name.replace('_', ' ')}: {assumed.get(name, 'wrong')}", 48)
        keys.append(style.key(words, colour, ls=dashes))
        own = budget.sel(em_model=name)
        size, sure = abs(own["shift"].values), own["significant"].values
        axes.errorbar(sizes, size, own["error"].values, color=colour, ls=dashes, elinewidth=0.7)
        axes.plot(sizes[sure], size[sure], "o", sizes[~sure], size[~sure], "x", color=colour)
        if sure[-1]:
            axes.plot(beyond, [size[-1]] * 2, ":", color=colour)
    axes.set(xscale="log", yscale="log", xlabel=style.axis_label("n_events"), ylabel=r"Error of $H_0$ [%]")
    axes.set_ylim(bottom=np.nan_to_num(sigma[-1], nan=1.0) / 300)
    style.plain_log_ticks(axes.xaxis)
    style.plain_log_ticks(axes.yaxis)
    style.legend(figure, keys, ax)
    return figure
