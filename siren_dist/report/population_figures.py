"""What the fits of one catalog say of the population, as bands over the truth: masses, rate, and counterparts seen."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from siren_dist.constants import Array, InputError
from siren_dist.models.black_hole_masses import BlackHoleMassLaw
from siren_dist.models.black_holes import BlackHoleRate
from siren_dist.models.detection import EMModel
from siren_dist.models.drift import DRIFT, drifted
from siren_dist.models.masses import MassLaw
from siren_dist.models.merger_classes import CLASSES
from siren_dist.models.mixed_binaries import HoleAndStar
from siren_dist.models.rates import RateLaw
from siren_dist.report import style
from siren_dist.report.classes import WORDS
from siren_dist.report.fits import Fits
from siren_dist.report.run import Study, built

_DRAWS = 200  # of each fit
_BAND = (0.05, 0.5, 0.95)
_ANGLES: Array = 90.0 * np.linspace(0, 1, 181) ** 2  # deg, closest near the axis
_DECADES = 5  # of a black-hole mass spectrum that are shown
_TRUTH = None  # in place of a fit's label

Point = dict[str, float]


class Laws(NamedTuple):
    """Of one fit, or of the truth. A law is None if its class is not installed, or the truth has no such law."""

    masses: MassLaw | BlackHoleMassLaw | None
    rate: RateLaw | None
    em: EMModel | None
    points: list[Point]  # draws of the parameters, or the truth alone


Curves = dict[str | None, Array]  # (draw, x), by fit


def classes_of(fits: Fits) -> list[str]:
    laws = fits.run.laws(fits.reference)
    return [name for name in CLASSES if f"{name}.rate_law".removeprefix("bns.") in laws]


def _chosen_class(fits: Fits, sources: str | None) -> str:
    if (sources := sources or classes_of(fits)[0]) not in classes_of(fits):
        raise InputError(f"These fits have no class {sources!r}. They have {', '.join(classes_of(fits))}.")
    return sources


def _laws(recipes: Mapping[str, Any], sources: str, em: EMModel | None, points: list[Point]) -> Laws:
    def law(key: str, base: type) -> Any:
        return built(recipes.get(key) or {}, base)

    if sources == "bns":
        return Laws(law("mass_law", MassLaw), law("rate_law", RateLaw), em, points)
    masses, rate = law(f"{sources}.mass_law", BlackHoleMassLaw), law(f"{sources}.rate_law", RateLaw)
    if sources == "nsbh":
        masses = masses and (star := law("mass_law", MassLaw)) and HoleAndStar(masses, star)
    return Laws(masses, rate and BlackHoleRate(rate, f"{sources}_"), em, points)


def _every_law(fits: Fits, sources: str | None = None) -> dict[str | None, Laws]:
    run, sources = fits.run, _chosen_class(fits, sources)
    found: dict[str | None, Laws] = {}
    for model in fits.models:
        columns = fits.values(model, _DRAWS)
        points = [dict(zip(columns, row, strict=True)) for row in np.hstack(list(columns.values())).tolist()]
        found[model] = _laws(run.laws(model), sources, run.em(model), points)
    if fits.truth:
        from_file = bool(run.attribute("population"))  # and so with no true law of masses or rate
        true = run.true_em, [fits.truth]
        found[_TRUTH] = Laws(None, None, *true) if from_file else _laws(run.true_laws, sources, *true)
    return found


def _drifts(laws: Laws) -> bool:
    names = laws.masses.parameters if laws.masses else ()
    return any(laws.points[0].get(name + DRIFT) for name in names)


def _name_class(axes: Axes, fits: Fits, sources: str, *more: str) -> None:
    """Where it is not plain from the study."""
    if words := [*[WORDS[sources]] * (len(classes_of(fits)) > 1), *more]:
        axes.set_title(", ".join(words), loc="left", fontsize="medium")


def _truth_key() -> Artist:
    return style.key("truth", ls="--", lw=1.0)


def _draw(axes: Axes, fits: Fits, x: Array, curves: Curves, subject: str) -> list[Artist]:
    """The bands and the truth; and their entries for a legend."""
    if not curves:
        raise InputError(f"No fit here has {subject}, or else its class is a user's, and is not installed.")
    keys = []
    for model, values in curves.items():
        if model is _TRUTH:
            axes.plot(x, values[0], "k--", lw=1.0, zorder=5)
            keys.append(_truth_key())
        else:
            style.central_band(axes, x, np.quantile(values, _BAND, axis=0), fits.looks[model])
            keys.append(fits.looks[model].key())
    axes.set_xmargin(0)
    return keys


def star_density(law: MassLaw, masses: Array, p: Point) -> Array:
    """Of either star, in Msun^-1, on an even grid that holds the law."""
    if star := law.of_one_star:
        return np.exp(star.log_star_density(masses, p))
    pairs = np.maximum(masses[:, None], masses), np.minimum(masses[:, None], masses)
    return np.exp(law.log_density(*pairs, p)).sum(axis=1) * (masses[1] - masses[0]) / 2


def _mass_density(law: MassLaw | BlackHoleMassLaw, masses: Array, p: Point, secondary: bool) -> Array:
    return law.marginals(masses, p)[secondary] if isinstance(law, BlackHoleMassLaw) else star_density(law, masses, p)


@style.figure_function
def mass_law(
    study: Study,
    *,
    sources: str | None = None,
    secondary: bool = False,
    redshift: float = 0.0,
    size: float | None = None,
    realization: int | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The density of source-frame masses: each fit's median and 90% band, over the truth.

    It is that of either neutron star, or of the heavier black hole.

    Parameters
    ----------
    study, size, realization, ax
        As for `posterior`.
    sources : str, optional
        The class of merger. By default the first that the fits have.
    secondary : bool
        For a binary with a black hole: that of the lighter body.
    redshift : float
        At which a law that drifts is drawn.

    Returns
    -------
    matplotlib.figure.Figure
        That of `ax`, or else a new one.
    """
    fits = Fits(study, size, realization).checked()
    sources = _chosen_class(fits, sources)
    black_holes, every = sources != "bns", _every_law(fits, sources)
    if secondary and not black_holes:
        raise InputError("`secondary` is for black holes: the law of neutron stars is drawn for either star.")
    laws: dict[str | None, tuple[Any, list[Any]]] = {
        model: (own.masses, [drifted(own.masses, p, redshift) for p in own.points])
        for model, own in every.items()
        if own.masses
    }
    if sources == "nsbh" and secondary:  # its star has the neutron stars' law
        laws, black_holes = {model: (law.star, points) for model, (law, points) in laws.items()}, False
    bounds = np.array([law.bounds_msun(p) for law, points in laws.values() for p in points] or [(1.0, 2.0)], float)
    lightest, heaviest = np.quantile(bounds[:, 0], 0.1), np.quantile(bounds[:, 1], 0.9)
    masses = (
        np.geomspace(0.9 * lightest, heaviest, 400) if black_holes else np.linspace(max(lightest, 0.3), heaviest, 150)
    )
    curves = {
        model: np.array([_mass_density(law, masses, p, secondary) for p in points])
        for model, (law, points) in laws.items()
    }
    figure, axes = style.panel(ax)
    style.legend(figure, _draw(axes, fits, masses, curves, "a mass law"), ax)
    axes.set(xlabel=r"Mass of one star [$M_\odot$]", ylabel=r"Density [$M_\odot^{-1}$]", ylim=(0, None))
    _name_class(axes, fits, sources, *[f"at $z = {redshift:.2g}$"] * any(map(_drifts, every.values())))
    if black_holes:
        upper = np.max([np.quantile(values, _BAND[-1], axis=0) for values in curves.values()], axis=0)
        floor = 2 * upper.max() * 10.0**-_DECADES
        axes.set_ylim(floor, 2 * upper.max())
        axes.set(
            xscale="log",
            yscale="log",
            xlim=(
                masses[0] if sources == "bbh" else 0.8 * masses[upper > floor].min(),
                1.05 * masses[upper > floor].max(),
            ),
        )
        axes.set_xlabel(rf"{'Secondary' if secondary else 'Primary'} mass [$M_\odot$]")
        style.plain_log_ticks(axes.xaxis, (1, 3))
    return figure


@style.figure_function
def merger_rate(
    study: Study,
    *,
    sources: str | None = None,
    max_redshift: float | None = None,
    size: float | None = None,
    realization: int | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The merger rate against redshift: each fit's median and 90% band, over the truth.

    It is in Gpc^-3 yr^-1 if every fit measures or fixes the rate itself, and otherwise over its value at z = 0.

    Parameters
    ----------
    study, size, realization, ax
        As for `posterior`.
    sources : str, optional
        As for `mass_law`.
    max_redshift : float, optional
        By default, that of the farthest event.

    Returns
    -------
    matplotlib.figure.Figure
        That of `ax`, or else a new one.
    """
    fits = Fits(study, size, realization).checked()
    sources = _chosen_class(fits, sources)
    z, name = np.linspace(0, max_redshift or fits.redshifts[1], 100), f"{sources}_merger_rate".removeprefix("bns_")
    laws = {model: (own.rate, own.points) for model, own in _every_law(fits, sources).items() if own.rate}
    absolute = all(name in points[0] for _, points in laws.values()) and not fits.run.has_only_ratios_of_rates

    def rate(law: RateLaw, p: Point) -> Array:
        return np.exp(law.log_rate(z, p) - law.log_rate(0.0, p)) * (p[name] if absolute else 1.0)

    curves = {model: np.array([rate(law, p) for p in points]) for model, (law, points) in laws.items()}
    figure, axes = style.panel(ax)
    style.legend(figure, _draw(axes, fits, z, curves, "a rate law"), ax)
    title = r"Merger rate [Gpc$^{-3}$ yr$^{-1}$]" if absolute else "Merger rate, over that at $z = 0$"
    axes.set(xlabel="Redshift", ylabel=title)
    _name_class(axes, fits, sources)
    if axes.dataLim.y1 > 30 * axes.dataLim.y0:
        axes.set_yscale("log")
        style.plain_log_ticks(axes.yaxis)
    else:
        axes.set_ylim(bottom=0)
    return figure


def _channel(em: EMModel | None, channel: str) -> EMModel | None:
    """None for a model that lacks this channel, or ignores its selection."""
    own = em and (em.burst_channel if channel == "burst" else em.kilonova_channel)
    return own if own and own.parameters else None


def channels(fits: Fits) -> list[str]:
    """Those of "burst" and "kilonova" that some fit, or the truth, selects on."""
    models = [*map(fits.run.em, fits.models), fits.run.true_em]
    return [channel for channel in ("burst", "kilonova") if any(_channel(em, channel) for em in models)]


@style.figure_function
def detection_probability(
    study: Study,
    channel: str | None = None,
    *,
    redshift: float | None = None,
    size: float | None = None,
    realization: int | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The chance of seeing a counterpart, against the viewing angle: each fit's median and 90% band, over the truth.

    It is for a source that the monitor or the search looks at. Their exposures, and any limit in mass, are left out.

    Parameters
    ----------
    study, size, realization, ax
        As for `posterior`.
    channel : str, optional
        ``"burst"`` or ``"kilonova"``. By default the first of those that the fits have.
    redshift : float, optional
        By default, the sirens' median.

    Returns
    -------
    matplotlib.figure.Figure
        That of `ax`, or else a new one.
    """
    fits = Fits(study, size, realization).checked()
    known = channels(fits)
    if (channel := channel or next(iter(known), "counterpart")) not in known:
        raise InputError(f"No fit here models the detection of a {channel}. There are: {', '.join(known) or 'none'}.")
    z = redshift or fits.redshifts[0]

    def chance(em: EMModel, p: Point) -> Array:
        distance = em.apparent_distance(z, fits.cosmology.luminosity_distance(z, p), p)
        launched = p.get("jet_fraction", 1.0) if channel == "burst" else 1.0
        return launched * em.cones(p).given(z, distance).probability(np.radians(_ANGLES), distance)

    curves = {
        model: np.array([chance(em, p) for p in own.points])
        for model, own in _every_law(fits).items()
        if (em := _channel(own.em, channel))
    }
    figure, axes = style.panel(ax)
    style.legend(figure, _draw(axes, fits, _ANGLES, curves, f"a {channel}"), ax)
    upper = np.max([np.quantile(values, _BAND[-1], axis=0) for values in curves.values()], axis=0)
    widest = _ANGLES[upper > 0.01 * upper.max()].max(initial=5.0)
    axes.set(xlabel=style.axis_label("viewing_angle"), ylabel=f"Chance of a {channel} at $z = {z:.2g}$")
    axes.set(xlim=(0, min(1.3 * widest, 90)), ylim=(0, 1.05 if upper.max() > 0.2 else None))
    return figure


def population_panels(fits: Fits) -> list[Callable[..., Figure]]:
    """The figures above that these fits have."""
    found: list[Callable[..., Figure]] = []
    for sources in classes_of(fits):
        laws, masses = _every_law(fits, sources).values(), partial(mass_law, sources=sources)
        if any(own.masses for own in laws):
            found += [masses, *[partial(masses, redshift=fits.redshifts[0])] * any(map(_drifts, laws))]
            found += [partial(masses, secondary=True)] * (sources == "bbh" or classes_of(fits)[0] == sources == "nsbh")
        found += [partial(merger_rate, sources=sources)] * any(own.rate for own in laws)
    return found + [partial(detection_probability, channel=name) for name in channels(fits) if fits.run.cosmology]


@style.figure_function
def population(study: Study, *, size: float | None = None, realization: int | None = None) -> Figure:
    """A panel for each of `mass_law`, `merger_rate` and `detection_probability` that the fits have.

    Parameters
    ----------
    study, size, realization
        As for `posterior`.

    Returns
    -------
    matplotlib.figure.Figure
        A new one.
    """
    fits = Fits(study, size, realization).checked()
    if not (wanted := population_panels(fits)):
        raise InputError("The laws of this study are a user's classes: install them, to draw them.")
    columns = 2 if len(wanted) in (1, 2, 4) else 3
    figure, panels = style.panels(len(wanted), columns, style.PAGE / columns, 2.5)
    shown: set[str] = set()
    for axes, draw in zip(panels, wanted, strict=True):
        draw(fits.run, size=fits.size, realization=fits.realization, ax=axes)
        if own := axes.get_legend():  # one legend serves all the panels
            shown |= {text.get_text() for text in own.get_texts()}
            own.remove()
    keys = [*fits.keys(with_truth=False), _truth_key()]
    style.legend(figure, [key for key in keys if key.get_label() in shown])
    return figure
