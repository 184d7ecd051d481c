"""Real events and injections in a fit of mixed binaries, or of several classes of merger.

An event's samples stand for its likelihood under every class, so only its masses tell the classes apart.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from siren_dist.constants import Array, InputError
from siren_dist.inference.model import Hypermodel
from siren_dist.io.readers import FoundInjections
from siren_dist.io.readers.injections import HEAVIEST_STAR_MSUN
from siren_dist.library.observing_runs import ObservingRun, source_masses, usable_injections
from siren_dist.library.real_sirens import RealSiren, check_masses, sighting_of, with_inclination
from siren_dist.models.detection import Neglect
from siren_dist.models.merger_classes import possible_classes

if TYPE_CHECKING:
    from siren_dist.inference.mixed.events import MixedEvent

_FEWEST_FOUND = 10  # injections of a class, below which a search is taken not to have covered it


def mixed_event(real: RealSiren, table: Any = None) -> "MixedEvent":
    from siren_dist.inference.lattice.points import prepare_posterior
    from siren_dist.inference.mixed.events import ClassPoints, MixedEvent

    used = np.ones(len(real.prior), bool) if real.weights is None else real.weights > 0
    samples = {name: x[used] for name, x in {**with_inclination(real.samples), "prior": real.prior}.items()}
    points = ClassPoints(**prepare_posterior(samples), selection=real.selection, cos_iota=np.cos(samples["theta_jn"]))
    names = possible_classes(points.masses[0], points.masses[1], np.exp(points.log_distance), points.shares)
    by_class = {name: points for name in names if real.event.is_dark or name != "bbh"}
    return MixedEvent(by_class, real.selection, sighting_of(real.event), table)


def injections_by_class(found: FoundInjections, model: Hypermodel, label: str = "") -> dict[str, Mapping[str, Array]]:
    """Those that serve each class which the file covers. Its search is taken to have found none of the others."""
    if "nsbh" in model.population.classes and model.mergers != "all":
        raise InputError(
            f"its injections do not say which mixed binaries leave matter behind, which mergers={model.mergers} needs: "
            "use mergers=all, or give a `network` in their place."
        )
    heavier, lighter = source_masses(found, model)
    of_class = {
        "bns": heavier < HEAVIEST_STAR_MSUN,
        "nsbh": (lighter < 0.8 * HEAVIEST_STAR_MSUN) & (heavier > 2 * HEAVIEST_STAR_MSUN),
        "bbh": lighter > 2 * HEAVIEST_STAR_MSUN,
    }
    covered = [name for name in model.population.classes if of_class[name].sum() >= _FEWEST_FOUND]
    if not covered:
        raise InputError(f"its injections are of none of {', '.join(model.population.classes)}: give a file that is.")
    by_class: dict[str, Mapping[str, Array]] = dict.fromkeys(covered, with_inclination(found.columns))
    if "bns" in covered:  # the selection of all the waves does not depend on the counterpart
        stars = model.of_class("bns")
        by_class["bns"] = usable_injections(
            found, replace(stars, em=Neglect()) if model.mergers == "all" else stars, label
        )
    return by_class


def uncovered_classes(run: ObservingRun, model: Hypermodel) -> list[str]:
    covered = injections_by_class(run.found, model) if run.found else model.population.classes
    return [name for name in model.population.classes if name not in covered]


def check_classes_of(real: RealSiren, run: ObservingRun, model: Hypermodel) -> None:
    """Some class that the event's run covers must explain its masses."""
    uncovered, reasons = uncovered_classes(run, model), []
    for name in model.population.classes:
        try:
            if name in uncovered:
                raise InputError("its injections hold none.")
            if name == "bbh" and not real.event.is_dark:
                raise InputError("it has a counterpart.")
            check_masses(real, model.of_class(name))
        except InputError as error:
            reasons.append(f"As {name}: {error}")
        else:
            return
    raise InputError(f"no fitted class of merger explains it. {' '.join(reasons)}")
