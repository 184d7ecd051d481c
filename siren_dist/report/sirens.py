"""Which mergers become sirens: what each step keeps, and the events by the channel that saw them."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from siren_dist.constants import Array
from siren_dist.report import style
from siren_dist.report.event_figures import event_samples
from siren_dist.report.page import Chart, Section
from siren_dist.report.run import Run, finite
from siren_dist.report.table import Table, number

_MOST_EVENTS, _MOST_REAL_EVENTS = 600, 100
# By has_burst and has_kilonova: the label, colour and marker.
_CHANNELS = {
    (0, 1): ("kilonova alone", style.BLUE, "o"),
    (1, 0): ("burst alone", style.RED, "^"),
    (1, 1): ("burst and kilonova", "black", "s"),
}

Step = tuple[str, float, str]  # its name, its count a year, and the name of the step that it takes from


def steps(run: Run) -> list[Step]:
    """None for a store of release 0.1.0. Where the truth varies, each count is a median over the realizations."""
    if not run.has("truth") or not finite(run["truth"].get("sirens_per_year", xr.DataArray(np.nan))).size:
        return []
    truth = run["truth"]

    def rate(name: str) -> float:
        return float(np.median(finite(truth[f"{name}_per_year"])))

    found = [("mergers", rate("mergers"), ""), ("waves detected", rate("waves"), "mergers")]
    if rate("searches"):
        found += [("searched", rate("searches"), "waves detected"), ("kilonova found", rate("kilonovae"), "searched")]
    if rate("joint_bursts"):
        with_redshift = rate("joint_bursts") * run.config["follow_up"]["burst_redshift_share"]
        found += [("burst seen", rate("joint_bursts"), "waves detected")]
        found += [("burst with a redshift", with_redshift, "burst seen")]
    return [*found, ("sirens", rate("sirens"), "waves detected")]


def step_table(run: Run) -> Table | None:
    if not (found := steps(run)):
        return None
    counts = {name: count for name, count, _ in found}
    rows = [
        [name, f"{count:,.0f}" if count >= 100 else number(count), number(100 * count / counts[of]) if of else "", of]
        for name, count, of in found
    ]
    rate = np.median(finite(run["truth"].get("merger_rate", xr.DataArray(run.config["merger_rate"]))))
    note = f"At {rate:.3g} mergers per Gpc^3 a year, out to z = 10. A siren has a redshift."
    if bursts := float(np.median(finite(run["truth"]["bursts_per_year"]))):
        note += f" With or without a wave, the monitor sees {bursts:.3g} bursts a year."
    if run.drawn:
        note += " The truth varies: these are medians."
    return Table("What each step keeps", ["step", "a year", "% kept", "of"], rows, note, left=(0, 3))


def dark_table(run: Run) -> Table | None:
    """How many waves with no counterpart each size of fit has."""
    if "n_dark" not in run.summary or not run.has("truth"):
        return None
    counts = run.summary["n_dark"].compute().max("em_model")
    rows = [
        [f"{size:g}", *(f"{x:,.0f}" for x in np.quantile(own, [0.5, 0.05, 0.95]))]
        for size in run.sizes
        if (own := finite(counts.sel({run.size: size}))).size
    ]
    use = "with their data" if run.config.get("mergers") == "all" else "as a number"
    header = ["years" if run.size == "years" else "N", "median", "5%", "95%"]
    return Table(
        "Waves with no counterpart", header, rows, f"Over the realizations. They enter the fits {use}.", left=()
    )


@style.house_style()
def step_figure(run: Run) -> Figure:
    names, counts, _ = zip(*steps(run), strict=True)
    figure, (axes,) = style.panels(1, 1, 1.3 * style.COLUMN, 0.6 + 0.3 * len(names))
    colours = [
        style.RED if "burst" in name else style.BLUE if name in ("searched", "kilonova found") else style.GREY
        for name in names
    ]
    bars = axes.barh(names, counts, color=colours, log=True)
    axes.bar_label(bars, [f"{count:,.0f}" if count >= 100 else f"{count:.3g}" for count in counts], padding=3)
    axes.set(xlabel="Number a year", xlim=(min(counts) / 5, max(counts) * 30))
    axes.tick_params(axis="y", length=0)
    axes.invert_yaxis()
    return figure


def _events(run: Run) -> dict[str, Array]:
    """The simulated events of the first realizations, or the real ones at their samples' medians."""
    catalog, names = run["catalog"], ["has_burst", "has_kilonova"]
    if run.has("truth"):
        rows = catalog.sel(realization=run.examples)
        names += ["luminosity_distance", "viewing_angle"]
        return {name: rows[name].transpose("realization", "event").values.ravel()[:_MOST_EVENTS] for name in names}
    events = {name: catalog[name].values.ravel()[:_MOST_REAL_EVENTS] for name in names}
    samples = [event_samples(run["events"], 0, k) for k in range(len(events["has_burst"]))]
    places = ("luminosity_distance", "viewing_angle")
    return events | {name: np.array([np.median(each[name]) for each in samples]) for name in places}


@style.house_style()
def channel_figure(events: dict[str, Array]) -> Figure:
    figure, (axes,) = style.panels(1, 1, 1.3 * style.COLUMN, 3.0)
    for (burst, kilonova), (label, colour, marker) in _CHANNELS.items():
        if (own := (events["has_burst"] == burst) & (events["has_kilonova"] == kilonova)).any():
            place = events["luminosity_distance"][own], events["viewing_angle"][own]
            axes.plot(*place, marker, color=colour, alpha=0.7, mew=0, label=f"{label} ({own.sum()})")
    axes.set(xlabel=style.axis_label("luminosity_distance"), ylabel=style.axis_label("viewing_angle"))
    axes.set(xlim=(0, None), ylim=(0, min(90, axes.get_ylim()[1])))
    figure.legend(loc="outside upper center", ncols=3, columnspacing=0.8, handletextpad=0.1)
    return figure


def section(run: Run) -> Section:
    items: list[Table | Chart | None] = [step_table(run), dark_table(run)]
    if items[0]:
        items.append(Chart("steps", partial(step_figure, run), "From mergers to sirens."))
    if run.has("catalog") and "has_burst" in run["catalog"] and finite(run["catalog"]["has_burst"][0]).size:
        where = "true values, in the first realizations" if run.has("truth") else "medians of their samples"
        items.append(Chart("channels", partial(channel_figure, _events(run)), f"The events by what saw them: {where}."))
    return Section("Sirens", items)
