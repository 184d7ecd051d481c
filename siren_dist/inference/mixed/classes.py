"""What each class of merger gives to the sum over classes: its events' terms, and its selection terms.

All are in Mpc^3 of the class's own `log_redshift_density`, and an event's terms share one scale under all its classes.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.census import Thresholds
from siren_dist.inference.chirp_table import layer_redshifts
from siren_dist.inference.engine import selection_flags
from siren_dist.inference.lattice.likelihood import LatticeLikelihood
from siren_dist.inference.lattice.mass_tables import tabulate
from siren_dist.inference.lattice.points import WeightedPoints, prepare_points
from siren_dist.inference.marginal.bright_events import BrightEvents
from siren_dist.inference.marginal.dark_terms import DarkGroup, dark_terms, on_lensed_nodes
from siren_dist.inference.marginal.tally import dark_groups
from siren_dist.inference.mixed.disrupted import (
    BrightMixedBinaries,
    MassBins,
    PairLaw,
    PairPoints,
    missed_share,
    siren_nodes,
)
from siren_dist.inference.mixed.events import ClassSelection, MixedEvent
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.model_tables import Points
from siren_dist.inference.selection.counting import volumes
from siren_dist.inference.selection.terms import InjectionSelection
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.mixed_binaries import RADIUS, MixedBinaryPopulation
from siren_dist.models.parameters import Values

_LOG_MPC3_PER_GPC3 = np.log(1e9)
_MASS_STEP = 0.012  # in ln(mass), at most, of the mixed binaries' table
_LAYERS, _DRIFTING_LAYERS = 6, 16  # in redshift, of that table and of the bright ones' selection term


class Setting(NamedTuple):
    """What all the classes of a fit share."""

    bright: Sequence[MixedEvent]
    dark: Sequence[MixedEvent]
    selections: Sequence[ClassSelection]
    thresholds: Mapping[int, Thresholds]
    simulated: bool


class Terms(NamedTuple):
    bright: Array  # ln L_i (event, point), of the class's own among those that were asked for
    dark: Array
    sirens: Array  # alpha (selection term, point) of those with a counterpart; under `all` it is not computed
    waves: Array  # and of all of them; under `bright` it is not computed


class ClassTerms(ABC):
    """`bright` and `dark` are the places, among the fit's events, of those that may be of this class."""

    def __init__(self, model: Hypermodel, setting: Setting) -> None:
        self.model, self.setting, self.name = model, setting, model.population.name
        self.bright, self.dark = (
            np.flatnonzero([self.name in x.points and self._selection(x.selection) is not None for x in events])
            for events in (setting.bright, setting.dark)
        )
        self._dark = [setting.dark[k] for k in self.dark]

    def _selection(self, term: int) -> Any:
        return getattr(self.setting.selections[term], self.name)

    def _own(self, values: Values) -> dict[str, Array]:
        return {name: values[name] for name in self.model.priors}

    @abstractmethod
    def terms(self, values: Values, bright: range, dark: range) -> Terms:
        """For these of its own events. `values` has an array (point) for every parameter."""

    @abstractmethod
    def noise(self, values: Values, bright: Array, dark: Array) -> tuple[dict[str, float], list[str]]:
        """As `LatticeLikelihood.noise`, given the chance that each of its first events is of this class."""


class WithCounterparts:
    """What the two classes with a neutron star share. `model` has the stars' mass law, and the class's rate law."""

    def __init__(self, terms: ClassTerms, model: Hypermodel) -> None:
        self.model, self._thresholds = model, terms.setting.thresholds
        bright = [terms.setting.bright[k] for k in terms.bright]
        self.tables = [event.table for event in bright if event.table]
        self.bright_points = [event.points[terms.name] for event in bright]
        dark = [terms.setting.dark[k] for k in terms.dark]
        self.dark_points = [event.points[terms.name] for event in dark]
        is_needed = terms.name == "bns" or model.em.channels
        tables = [own.dark_table(x.sighting) for own, x in zip(self.dark_points, dark, strict=True) if is_needed]
        self.groups: Mapping[tuple[int, bool], DarkGroup] = dark_groups(tables, model)

    def points(self, values: Values) -> dict[int, Points]:
        """Those of each selection term, with its own follow-up and thresholds."""
        points = Points.of(self.model, {name: values[name] for name in self.model.priors})
        return {index: points.of_term(index, dict(own)) for index, own in self._thresholds.items()}


class PairsOfStars(ClassTerms):
    def __init__(self, model: Hypermodel, setting: Setting) -> None:
        super().__init__(model, setting)
        self._shared = shared = WithCounterparts(self, model)
        self.bright_events = BrightEvents(shared.tables, model)
        self._bright_scales, self._dark_scales = (
            np.array([each.mass_part(in_logarithms=False)[1] for each in events])
            for events in (shared.bright_points, shared.dark_points)
        )

    def points(self, values: Values) -> dict[int, Points]:
        return self._shared.points(values)

    def _volumes(self, points: Mapping[int, Points]) -> Array:
        """Those of `Volumes`, which are zero where the search did not cover neutron stars."""
        alpha, selections = np.zeros((3, len(points), len(points[0]))), [each.bns for each in self.setting.selections]
        if covered := [term for term in points if selections[term] is not None]:
            alpha[:, covered] = volumes(selections, {term: points[term] for term in covered})  # type: ignore[arg-type]
        return alpha

    def terms(self, values: Values, bright: range, dark: range) -> Terms:
        points = self.points(values)
        of_dark = np.empty((len(dark), len(points[0])))
        for (term, searched), group in self._shared.groups.items():
            first, last = group.place.searchsorted([dark.start, dark.stop]).tolist()
            of_dark[group.place[first:last] - dark.start] = dark_terms(group, points[term], searched, first, last)
        log_dark = np.log(np.maximum(of_dark, 1e-300)) + self._dark_scales[dark, None] + _LOG_MPC3_PER_GPC3
        log_bright = self.bright_events.terms(points, bright) + self._bright_scales[bright, None]
        return Terms(log_bright, log_dark, *self._volumes(points)[:2])

    def noise(self, values: Values, bright: Array, dark: Array) -> tuple[dict[str, float], list[str]]:
        if not any(isinstance(each.bns, InjectionSelection) for each in self.setting.selections):
            return {}, []
        events = [self.setting.bright[k] for k in self.bright[: len(bright)]] + self._dark[: len(dark)]
        terms = np.array([event.selection for event in events], int)
        counts = np.bincount(terms, np.append(bright, dark), len(self.setting.selections))
        relative = self._volumes(self.points(values))[2]
        n_eff = float(1 / np.quantile(relative.max(axis=0) + 1e-300, 0.9))
        variance = float(np.quantile(counts**2 @ relative, 0.9))
        summary = {"selection_n_eff": n_eff, "selection_variance": variance}
        return summary, selection_flags(round(counts.sum()), n_eff, variance)


class PairsOfHoles(ClassTerms):
    def __init__(self, model: Hypermodel, setting: Setting) -> None:
        super().__init__(model, setting)
        nothing = replace(
            WeightedPoints(**prepare_points(*np.full((4, 1), 10.0)), selection=0), log_total=np.array([-np.inf])
        )
        selections = [self._selection(term) or nothing for term in range(len(setting.selections))]
        events = [event.points[self.name] for event in self._dark]
        self._lattice = LatticeLikelihood(events, selections, model, [len(events)], simulated=setting.simulated)

    def terms(self, values: Values, bright: range, dark: range) -> Terms:
        sums = [self._lattice.log_sums(each, dark.start, dark.stop) for each in self._lattice.blocks(self._own(values))]
        log_alpha, log_dark = (np.hstack(each) for each in zip(*sums, strict=True))
        return Terms(log_dark[:0], log_dark, np.zeros_like(log_alpha), np.exp(log_alpha))

    def noise(self, values: Values, bright: Array, dark: Array) -> tuple[dict[str, float], list[str]]:
        return self._lattice.noise(self._own(values), len(dark), dark)


class MixedBinaries(PairsOfHoles):
    """On the black holes' lattice, with the counterparts of those that leave matter: see `disrupted`."""

    def __init__(self, model: Hypermodel, setting: Setting) -> None:
        super().__init__(model, setting)
        population, self._radius = model.population, model.fixed[RADIUS]
        assert isinstance(population, MixedBinaryPopulation)
        self._law = population.masses
        of_stars = replace(model, population=population.of_stars)
        self._shared = shared = WithCounterparts(self, of_stars)
        finest = of_stars.mass_extent.finest
        self._step, self._layers = min(finest, _MASS_STEP), _DRIFTING_LAYERS if model.drifts else _LAYERS
        bright, self._dark_bins = (
            [MassBins(each, finest, self._radius) for each in events if model.em.channels]
            for events in (shared.bright_points, shared.dark_points)
        )
        self.bright_events = BrightMixedBinaries(shared.tables, bright, of_stars)
        self._bright_scales = np.array([each.log_scale for each in bright])

    def points(self, values: Values) -> dict[int, Points]:
        columns = {name: column[:, None] for name, column in self._own(values).items()}
        law = PairLaw(tabulate(self._law, columns, self._step, layer_redshifts(Z_LIMIT, self._layers)), Z_LIMIT)
        points: dict[int, Points] = {}
        for term, own in self._shared.points(values).items():
            log_power = self.model.mergers != "all" and self.setting.selections[term].log_power
            nodes = siren_nodes(law.table, log_power, self._radius, self._layers) if log_power else None
            points[term] = PairPoints.like(own, law, nodes)
        return points

    def terms(self, values: Values, bright: range, dark: range) -> Terms:
        if self.model.mergers == "bright":
            waves = np.zeros((len(self.setting.selections), len(values["H0"])))
            terms = Terms(waves[:0], waves[:0], waves.copy(), waves)
        else:
            terms = super().terms(values, bright, dark)
        if not self.model.em.channels:
            return terms
        points = self.points(values)
        for (term, searched), group in self._shared.groups.items():
            own, places = points[term], range(*group.place.searchsorted([dark.start, dark.stop]))
            assert isinstance(own, PairPoints) and own.law
            lensed = on_lensed_nodes(group, own, searched) if places else []
            for j in places:
                missed = missed_share(self._dark_bins[group.place[j]], own.law, group, j, lensed)
                terms.dark[group.place[j] - dark.start] += np.log(missed)
        for term, selection in enumerate(self.setting.selections if self.model.mergers != "all" else ()):
            assert selection.bns is not None
            terms.sirens[term] = selection.bns.sirens(points[term])[0]
        return terms._replace(bright=self.bright_events.terms(points, bright) + self._bright_scales[bright, None])


CLASS_TERMS: dict[str, type[ClassTerms]] = {"bns": PairsOfStars, "nsbh": MixedBinaries, "bbh": PairsOfHoles}
