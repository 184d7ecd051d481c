"""Refuse a law of black-hole masses that breaks what the fit assumes of it, anywhere that it is tried in its priors."""

import numpy as np

from siren_dist.choices.blame import blamed_on
from siren_dist.constants import Array, InputError
from siren_dist.inference.lattice.geometry import FINEST_FEATURE, trial_points
from siren_dist.inference.model import Hypermodel
from siren_dist.models.black_hole_masses import BlackHoleMassLaw, PairedMasses
from siren_dist.models.black_holes import PREFIX
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.drift import drifted
from siren_dist.models.parameters import Values

_TRIALS, _NODES, _GENERAL_NODES = 48, 2000, 200
_RANGE_MSUN = 0.5, 2000.0  # in which every law must lie
_DRIFT_REDSHIFTS = 0.3, 1.0, Z_LIMIT
_NEGLIGIBLE = 1e-4  # of the binaries
_PARTS = 16
_JUMP = 3.0  # a change from one node to the next is a jump if it is this many times those on both sides together


def _require(fine: Array | np.ndarray, fault: str, p: Values) -> None:
    """`fine` has one entry for each of the points `p`."""
    if not np.all(fine):
        where = ", ".join(f"{name} = {values[np.argmin(fine)]:.4g}" for name, values in p.items())
        raise InputError(f"{fault} It does not at {where}.")


def _checked(density: Array, shape: tuple[int, ...], method: str, p: Values) -> Array:
    """The density (..., point), over its total."""
    density = np.broadcast_to(density, shape)
    flat = density.reshape(-1, shape[-1])
    _require((np.isfinite(flat) & (flat >= 0)).all(axis=0), f"must give a finite `{method}` that is not negative.", p)
    _require(flat.any(axis=0), f"must give a `{method}` that is positive somewhere.", p)
    return density / flat.sum(axis=0)


def _check_paired(law: PairedMasses, p: Values, lightest: Array, heaviest: Array) -> None:
    mass = np.geomspace(*_RANGE_MSUN, _NODES)[:, None]
    shape = (_NODES, len(lightest))
    primary = _checked(mass * law.primary(mass, p), shape, "primary", p)
    secondary = _checked(mass * law.secondary(mass, p), shape, "secondary", p)
    below = secondary.cumsum(axis=0)
    too_light = (secondary * (mass < lightest)).sum(axis=0) / (below + 1e-300)
    outside = (primary * np.where((mass < lightest) | (mass > heaviest), 1.0, too_light)).sum(axis=0)
    _require(outside < _NEGLIGIBLE, "must keep both masses within its `bounds_msun`.", p)
    too_heavy = (secondary * (mass > law.heaviest_secondary_msun(p))).cumsum(axis=0) / (below + 1e-300)
    _require((primary * too_heavy).sum(axis=0) < _NEGLIGIBLE, "must keep within its `heaviest_secondary_msun`.", p)
    single = (primary * (below == 0)).sum(axis=0)
    _require(single < _NEGLIGIBLE, "must give every primary a partner: let `secondary` start no higher.", p)
    named = np.zeros((_NODES - 3, len(lightest)), bool)
    for edge in law.edges_msun(p):
        named |= (mass[:-3] < edge) & (edge < mass[3:])
    changes = np.abs(np.diff(primary, axis=0))
    jumps = changes[1:-1] > _JUMP * (changes[:-2] + changes[2:]) + _NEGLIGIBLE * primary.max(axis=0)
    # A kink on a peak's flank can look the same. Only a jump stays within one part when its cell is divided.
    cell, point = np.nonzero(jumps & ~named)
    if not len(cell):
        return
    parts = np.linspace(mass[cell + 1, 0], mass[cell + 2, 0], _PARTS + 1)
    finer = np.abs(np.diff(law.primary(parts, {name: values[point] for name, values in p.items()}), axis=0))
    jumping = point[finer.max(axis=0) > finer.sum(axis=0) / 2]
    _require(~np.isin(np.arange(len(lightest)), jumping), "must name each jump of `primary` in `edges_msun`.", p)


def _check_general(law: BlackHoleMassLaw, p: Values, lightest: Array, heaviest: Array) -> None:
    mass = np.geomspace(*_RANGE_MSUN, _GENERAL_NODES)
    second, first = (mass[index, None] for index in np.triu_indices(len(mass)))
    pairs = _checked(first * second * law.shape(first, second, p), (len(first), len(lightest)), "shape", p)
    outside = (pairs * ((second < lightest) | (first > heaviest))).sum(axis=0)
    _require(outside < _NEGLIGIBLE, "must keep both masses within its `bounds_msun`.", p)


def _check_law(law: BlackHoleMassLaw, p: Values) -> None:
    lightest, heaviest, resolution = (
        np.broadcast_to(each, _TRIALS) for each in (*law.bounds_msun(p), law.relative_resolution(p))
    )
    low, high = _RANGE_MSUN
    ordered = (low <= lightest) & (lightest < heaviest) & (heaviest < high)
    _require(ordered, f"must have rising `bounds_msun`, between {low:g} and {high:g} Msun.", p)
    wide = resolution >= FINEST_FEATURE
    _require(wide, f"must have no peak or taper finer than {FINEST_FEATURE:.1%} of its mass: narrow its priors.", p)
    if isinstance(law, PairedMasses):
        _check_paired(law, p, lightest, heaviest)
    else:
        _check_general(law, p, lightest, heaviest)


def _check_drift(law: BlackHoleMassLaw, points: Values) -> None:
    for z in _DRIFT_REDSHIFTS:
        moved = drifted(law, points, z)
        try:
            _check_law(law, {name: moved[name] for name in law.parameters})
        except InputError as error:
            raise InputError(f"{error} Its drift leads there by z = {z:g}: narrow the drift or its prior.") from None


def check_black_hole_masses(model: Hypermodel) -> None:
    """Try the law on a batch of points of its priors, half of them at corners. The cost is linear in its parameters."""
    law = model.population.masses
    if not isinstance(law, BlackHoleMassLaw):
        raise InputError(f"{type(law).__name__} is no law of black-hole masses: subclass PairedMasses.")
    unprefixed = [name for name in law.parameters if not name.startswith(PREFIX)]
    if unprefixed and model.population.rate_name.startswith(PREFIX):
        raise InputError(f"{type(law).__name__} has a parameter {unprefixed[0]}: name it {PREFIX}{unprefixed[0]}.")
    points = trial_points(model, _TRIALS)
    with blamed_on(law):
        _check_law(law, {name: points[name] for name in law.parameters})
        if model.drifts:
            _check_drift(law, points)
