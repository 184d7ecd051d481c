"""The precision of H0 against observing time, or against the calendar with a timeline's epochs marked."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from siren_dist.constants import Array, InputError
from siren_dist.report import style
from siren_dist.report.precision import LEVELS, h0_percent, quantile, wanted_precisions
from siren_dist.report.run import Run, Study
from siren_dist.report.table import printable
from siren_dist.report.timeline import Timeline
from siren_dist.report.wording import basis_of_years


def along_timeline(timeline: Timeline, spans: Array, band: Array) -> tuple[Array, Array]:
    """Times, and the band's rows there: a power of the expected events between the spans, and so level in a gap."""
    events = timeline.expected_events(spans)
    known = (events > 0) & np.isfinite(band).all(axis=0)
    if not known.any():
        return spans, band
    times = np.concatenate([np.linspace(spans[0], spans[-1], 300), spans, timeline.begins, timeline.ends])
    times = np.unique(times.clip(*spans[known][[0, -1]]))
    log_events = np.log(timeline.expected_events(times))
    return times, np.exp([np.interp(log_events, np.log(events[known]), np.log(row[known])) for row in band])


def mark_epochs(axes: Axes, timeline: Timeline, zero: float, last: float) -> None:
    """A grey stripe for each epoch up to the `last` time, with its name on end, away from the curves."""
    times, heights = np.transpose(axes.lines[0].get_xydata())
    middle = float(np.sqrt(np.prod(axes.get_ylim())))
    for name, begin, end in zip(timeline.names, timeline.begins, np.minimum(timeline.ends, last), strict=True):
        if begin < last:
            axes.axvspan(zero + begin, zero + end, facecolor="0.93", edgecolor="0.7", lw=0.5, zorder=0)
            on_top = bool(np.interp(zero + end, times, heights) < middle)
            corner, offset, along_x = (zero + end, on_top), (-2, -5 if on_top else 5), axes.get_xaxis_transform()
            text = axes.annotate(style.plain(name, 32), corner, offset, xycoords=along_x, textcoords="offset points")
            text.set(rotation=90, color="0.3", fontsize="small", ha="right", va="top" if on_top else "bottom")
    axes.set(xlim=(zero, zero + 1.02 * last), xlabel="Year" if timeline.has_dates else "Years since the start")
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


@style.figure_function
def precision(study: Study, *, ax: Axes | None = None) -> Figure:
    """The precision of H0 against time: the median and the central 90% of catalogs.

    With a timeline, time is the calendar, and the epochs are marked. A new figure names the merger rate and the priors.

    Parameters
    ----------
    study : path or xarray.DataTree
        The store of a forecast.
    ax : matplotlib.axes.Axes, optional
        As for `posterior`.

    Returns
    -------
    matplotlib.figure.Figure
        That of `ax`, or else a new one.
    """
    run = Run.of(study)
    if run.size != "years" or "H0" not in run.free:
        raise InputError("The precision against time needs a forecast with H0 free: use experiment=forecast.")
    figure, axes = style.panel(ax, 1.5 * style.COLUMN, 3.6)
    sigma, looks, timeline = h0_percent(run.summary), style.looks(run.models), run.timeline
    spans, zero = run.sizes.astype(float), timeline.start if timeline and timeline.has_dates else 0.0
    for model in run.models:
        own = sigma.sel(em_model=model).transpose("years", "realization").values
        band = np.array([[quantile(row, LEVELS[name]) for row in own] for name in ("low", "median", "high")])
        times, between = along_timeline(timeline, spans, band) if timeline else (spans, band)
        style.central_band(axes, zero + times, between, looks[model])
        axes.plot(zero + spans, band[1], looks[model].marker, color=looks[model].colour, zorder=4)
    for level in wanted_precisions(run):
        axes.axhline(level, color="black", lw=0.6, ls=":")
    axes.set(yscale="log", ylabel=r"Precision of $H_0$ [%]")
    style.plain_log_ticks(axes.yaxis)
    if timeline:
        mark_epochs(axes, timeline, zero, spans[-1])
    else:
        style.size_axis(axes, spans, "years")
    style.legend(figure, [looks[model].key(with_marker=True) for model in run.models], ax)
    if ax is None:
        basis = textwrap.fill(printable(basis_of_years(run.assumptions, brief=True)), 110)
        figure.supxlabel(basis.replace("Gpc^3", "Gpc³"), fontsize=7, color="0.3", parse_math=False)
    return figure
