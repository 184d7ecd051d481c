"""Refuse a law of neutron-star masses that breaks what the fit assumes of it."""

import numpy as np

from siren_dist.choices.blame import blamed_on
from siren_dist.constants import InputError
from siren_dist.inference.model import Hypermodel
from siren_dist.models.drift import DRIFT, drifted_ranges
from siren_dist.models.parameters import Ranges

_NORM_CELLS, _NORM_TOLERANCE = 1000, 0.005  # a step in the density costs the sum about one cell
_DRIFTED_NORM_TOLERANCE = 0.02  # at the end of a drift, a light and wide peak has a tail below zero mass
_MOST_CORNERS = 32
_FINEST = 0.008  # of a mass: what the grids of `chirp_table` and of dark events resolve


def check_star_masses(model: Hypermodel) -> None:
    law = model.population.masses
    if not law.is_gaussian:
        _check_norm(model, model.ranges, _NORM_TOLERANCE, "")
        if model.drifts:
            _check_norm(model, drifted_ranges(law, model.ranges), _DRIFTED_NORM_TOLERANCE, _with_drifts(model))
    if (model.mergers == "all" or model.tabulates_masses) and model.free and model.mass_extent.finest < _FINEST:
        raise InputError(
            f"{type(law).__name__} can have a peak or an edge as narrow as {model.mass_extent.finest:.2%} of the mass, "
            f"and this fit's grids resolve {_FINEST:.1%}: widen it, in the priors of {', '.join(law.parameters)}."
            + _with_drifts(model)
        )


def _with_drifts(model: Hypermodel) -> str:
    names = ", ".join(name + DRIFT for name in model.drifts)
    return names and f" That counts what {names} can add at any redshift: a narrower prior on the drift may cure it."


def _check_norm(model: Hypermodel, ranges: Ranges, tolerance: float, hint: str) -> None:
    law, middle = model.population.masses, model.middle
    corners = law.corners(ranges)
    for p in ({name: middle[name] for name in law.parameters}, *corners[:: len(corners) // _MOST_CORNERS + 1]):
        with blamed_on(law):
            where = ", ".join(f"{name} = {value:g}" for name, value in p.items())
            lightest, heaviest = law.bounds_msun(p)
            if not max(lightest, 0) < heaviest < np.inf:
                raise InputError(
                    f"has bounds of {lightest:g} and {heaviest:g} Msun at {where}: narrow its priors." + hint
                )
            if star := law.of_one_star:
                masses = np.linspace(max(lightest, 1e-3), heaviest, 4 * _NORM_CELLS)
                total = (np.exp(star.log_star_density(masses, p)).sum() * (masses[1] - masses[0])) ** 2
            else:
                total = law.on_grid(p, _NORM_CELLS)[1].sum()
            if not abs(total - 1) < tolerance:
                raise InputError(
                    f"integrates to {total:.3f} between its bounds at {where}. Its density must integrate to 1 over "
                    "mass_1 >= mass_2, which for independent masses is 2 p(mass_1) p(mass_2), and bounds_msun must "
                    "hold all of it." + hint
                )
