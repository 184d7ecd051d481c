"""Which mergers become sirens: what each step keeps, and how long a number of events takes to collect."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from siren_dist.constants import Array, InputError
from siren_dist.report import style
from siren_dist.report.classes import WORDS
from siren_dist.report.run import Run, Study, finite
from siren_dist.report.table import Cell, Table, decimals_for, label, number, plus_minus, remark
from siren_dist.report.timeline import Timeline
from siren_dist.report.wording import basis_of_years, mergers_in_words


class Step(NamedTuple):
    name: str
    per_year: Array  # in each epoch; a store with no timeline has one
    source: str  # the name of the step that it takes from


def _per_year(run: Run, name: str) -> Array:
    """As (realization, epoch), for the realizations that are done. It is empty if the store has no such count."""
    truth = run.optional("truth")
    if f"{name}_per_year" not in truth:
        return np.empty((0, 1))
    counts = truth[f"{name}_per_year"].transpose("realization", ...).values.reshape(truth.sizes["realization"], -1)
    return counts[np.isfinite(counts).all(axis=1)]


def _median_per_year(run: Run, name: str) -> Array:
    counts = _per_year(run, name)
    return np.median(counts, axis=0) if counts.size else np.zeros(1)


def yearly_steps(run: Run) -> list[Step]:
    """Where the truth varies, each count is a median over the realizations."""
    steps = [("mergers", "mergers", ""), ("waves detected", "waves", "mergers")]
    steps += [("searched", "searches", "waves detected"), ("kilonova found", "kilonovae", "searched")]
    steps += [("burst seen", "joint_bursts", "waves detected")]
    of_classes = [
        Step(f"{kind} of {words}", _median_per_year(run, f"{name}_{kind}"), source)
        for kind, source in (("waves", "waves detected"), ("sirens", "sirens"))
        for name, words in WORDS.items()
    ]
    found = [Step(name, _median_per_year(run, count), source) for name, count, source in steps]
    if not found[1].per_year.any():
        return []
    if not run.timeline:  # whose epochs may each have their own share
        share = run.config.get("follow_up", {}).get("burst_redshift_share", 1.0)
        found.append(Step("burst with a redshift", found[-1].per_year * share, "burst seen"))
    found.append(Step("sirens", _median_per_year(run, "sirens"), "waves detected"))
    return [step for step in found + of_classes if step.per_year.any()]


def _count(value: float) -> Cell:
    return number(value, ",.0f" if value >= 100 else ".3g")


def _totals(run: Run, steps: list[Step]) -> dict[str, float]:
    """Each step's count in a year, or over the whole of a timeline."""
    years = run.timeline.ends - run.timeline.begins if run.timeline else np.ones(1)
    return {step.name: float(step.per_year @ years) for step in steps}


def step_table(run: Run) -> Table | None:
    if not (found := yearly_steps(run)):
        return None
    totals, rows = _totals(run, found), []
    for name, per_year, source in found:
        kept = [number(100 * totals[name] / totals[source]), source] if source in totals else ["", ""]
        rows.append([name, *map(_count, per_year), *[_count(totals[name])] * bool(run.timeline), *kept])
    counts = [*(f"a year in epoch {k + 1}" for k in range(len(run.timeline.names))), "in all"] if run.timeline else []
    header = ["step", *(counts or ["a year"]), "% kept", "of"]
    note = "Of the table's mergers alone." if run.attribute("population") else "Out to z = 10."
    note += " A siren has a redshift." * run.has_counterparts
    if (bursts := _median_per_year(run, "bursts")).any():
        note += f" With or without a wave, the monitor sees {', '.join(map(_count, bursts))} bursts a year."
    note += " The truth varies: these are medians." * bool(run.drawn)
    basis = mergers_in_words(run.assumptions)
    return Table("What each step keeps", header, rows, note, (0, len(header) - 1), basis, name="steps")


def epoch_table(run: Run) -> Table | None:
    if not (timeline := run.timeline):
        return None
    zero, rows = timeline.start if timeline.has_dates else 0.0, []
    for k, name in enumerate(timeline.names):
        begin, end, rate = timeline.begins[k], timeline.ends[k], timeline.events_per_year[k]
        so_far = float(timeline.expected_events(np.array(end)))
        rows.append(
            [str(k + 1), name, number(zero + begin, "g"), number(zero + end, "g"), _count(rate), _count(so_far)]
        )
    events = "sirens" if run.has_counterparts else "waves"
    header = ["epoch", "who observes", "from", "to", f"{events} a year", "expected by its end"]
    note = "" if timeline.has_dates else "The epochs have no dates: times are in years since the start."
    return Table("The timeline", header, rows, note, left=(1,), assumptions=basis_of_years(run.assumptions))


def dark_table(run: Run) -> Table | None:
    """How many waves with no counterpart each size of fit has."""
    if "n_dark" not in run.summary or not run.has("truth"):
        return None
    counts = run.summary["n_dark"].compute().max("em_model")
    rows = [
        [f"{size:g}", *(number(x, ",.0f") for x in np.quantile(own, [0.5, 0.05, 0.95]))]
        for size in run.sizes
        if (own := finite(counts.sel({run.size: size}))).size
    ]
    use = "as a number" if run.config.get("mergers") == "counted" else "with their data"
    header = ["years" if run.size == "years" else "N", "median", "5%", "95%"]
    note = f"Over the realizations. They enter the fits {use}."
    basis = basis_of_years(run.assumptions) if run.size == "years" else ""
    return Table("Waves with no counterpart", header, rows, note, left=(), assumptions=basis)


def _wait_at(rate: float, n: int) -> Cell:
    return plus_minus(n / rate, n**0.5 / rate, max(1, decimals_for(n**0.5 / rate))) if rate > 0 else remark("never")


def _wait_along(timeline: Timeline, n: int) -> Cell:
    years = timeline.years_for(n)
    return number(years) if np.isfinite(years) else remark(f"> {timeline.ends[-1]:g}")


def waiting_table(run: Run) -> Table | None:
    """How long each number of events takes to collect. Bursts alone are also given a perfect monitor."""
    if run.size != "n_events":
        return None
    counted = "sirens" if run.has_counterparts else "waves"
    yearly, waits, note = _per_year(run, counted), {}, "± is the Poisson scatter of the wait."
    if yearly.size and run.timeline:
        waits["years"] = [_wait_along(run.timeline, n) for n in run.sizes]
        note = "Since the first epoch's start, gaps included, until that many are expected."
    elif yearly.size:
        low, rate, high = np.quantile(yearly, [0.05, 0.5, 0.95])
        waits["years"] = [_wait_at(rate, n) for n in run.sizes]
        note += f" There are {rate:.3g} {counted} a year."
        if high > 1.001 * low:
            note += f" The truth varies: that is the median, and nine in ten lie from {low:.3g} to {high:.3g}."
    bursts_alone = run.has_counterparts and not run.timeline and not _median_per_year(run, "searches").any()
    if bursts_alone and (ideal := float(_median_per_year(run, "detections")[0])):
        waits["years, if every burst were watched"] = [_wait_at(ideal, n) for n in run.sizes]
    if not waits:
        return None
    rows = [[label(n), *cells] for n, *cells in zip(run.sizes, *waits.values(), strict=True)]
    basis = basis_of_years(run.assumptions)
    return Table("Years to collect N events", ["N", *waits], rows, note, (), basis, name="years_to_collect")


def waiting_sentence(run: Run, waits: Table | None) -> str:
    """For the terminal."""
    if waits is None:
        return ""
    size, years = waits.rows[-1][:2]
    return f"{size} events take {years} {waits.header[1]}. {basis_of_years(run.assumptions, brief=True)}"


@style.figure_function
def steps(study: Study, *, ax: Axes | None = None) -> Figure:
    """From mergers to sirens: how many each step keeps in a year, or over the whole of a timeline.

    Parameters
    ----------
    study : path or xarray.DataTree
        The store of a simulation.
    ax : matplotlib.axes.Axes, optional
        As for `posterior`.

    Returns
    -------
    matplotlib.figure.Figure
        That of `ax`, or else a new one.
    """
    run = Run.of(study)
    if not (totals := _totals(run, yearly_steps(run))):
        raise InputError("This study has no yearly counts: they are in the store of a simulation.")
    names, counts = list(totals), list(totals.values())
    figure, axes = style.panel(ax, 1.3 * style.COLUMN, 0.7 + 0.3 * len(names))
    colours = [
        style.RED if "burst" in name else style.BLUE if name in ("searched", "kilonova found") else style.GREY
        for name in names
    ]
    axes.bar_label(axes.barh(names, counts, color=colours, log=True), [str(_count(x)) for x in counts], padding=3)
    axes.set(xlabel="Number over the timeline" if run.timeline else "Number a year")
    axes.set_xlim(min(counts) / 5, max(counts) * (25 * max(counts) / min(counts)) ** 0.3)
    axes.tick_params(axis="y", length=0)
    axes.invert_yaxis()
    return figure
