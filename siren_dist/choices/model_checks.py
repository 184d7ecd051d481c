"""Refuse a model that breaks what the engines assume of it, since its fits would look right and be wrong."""

from typing import Any

import numpy as np

from siren_dist.choices.blame import blamed_on
from siren_dist.choices.star_checks import check_star_masses
from siren_dist.constants import InputError
from siren_dist.inference.model import Hypermodel
from siren_dist.models.black_holes import BlackHolePopulation
from siren_dist.models.cones import AngleCones, FluxCones
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.parameters import SCATTERS, Values
from siren_dist.models.spectral_cones import SpectralCones


def _check_names(model: Hypermodel) -> None:
    population, owners = model.population, dict[str, str]()
    parts: list[Any] = [population.cosmology, population.rate, population.masses]
    for part in filter(None, (*parts, model.em.burst_channel, model.em.kilonova_channel)):
        for name in part.parameters:
            if name in owners:
                raise InputError(f"{owners[name]} and {type(part).__name__} both have a parameter {name}: rename one.")
            owners[name] = type(part).__name__
    if next(iter(population.cosmology.parameters), None) != "H0":
        raise InputError(f"{type(population.cosmology).__name__} must have H0 as the first of its parameters.")


def _check_redshifts(model: Hypermodel, p: Values) -> None:
    z, cosmology, rate = np.linspace(1e-9, Z_LIMIT, 200), model.population.cosmology, model.population.rate
    with blamed_on(cosmology):
        if not (np.diff(cosmology.luminosity_distance(z, p)) > 0).all() or not (cosmology.gw_distance(z, p) > 0).all():
            raise InputError(f"must give positive, growing distances out to z = {Z_LIMIT:g}.")
    with blamed_on(rate):
        if not np.isfinite(rate.log_rate(z, p)).all():
            raise InputError(f"must give a finite log_rate from z = 0 to {Z_LIMIT:g}: let the rate fall smoothly.")


def _check_cones(model: Hypermodel, p: Values) -> None:
    with blamed_on(model.em.burst_channel or model.em):
        cones = model.em.cones(p)
        if not isinstance(cones, AngleCones | FluxCones | SpectralCones):
            raise InputError("must return AngleCones, FluxCones or SpectralCones from `cones`.")
        distance = np.array([10.0, 1000.0, 50_000.0])
        cones.given(0.1, distance).median_angle(distance)
        if not isinstance(cones, AngleCones) and not np.allclose(
            cones.depth(distance), cones.depth(1.0) - 2 * np.log(distance)
        ):
            raise InputError("must have a depth that falls as -2 ln(distance), as a flux does.")


def check_model(model: Hypermodel) -> None:
    """Try each part of the model in the middle of its priors, and the mass law at their corners too."""
    middle = model.middle
    _check_names(model)
    _check_redshifts(model, middle)
    if isinstance(model.population, BlackHolePopulation):
        from siren_dist.choices.black_hole_checks import check_black_hole_masses  # which loads Numba

        check_black_hole_masses(model)
    else:
        check_star_masses(model)
    _check_cones(model, middle)
    if model.counts and (free := [name for name in SCATTERS if name in model.free]):
        raise InputError(
            f"priors.{free[0]} cannot be free in a fit that counts mergers: fix it, or use mergers=bright with no "
            "priors.merger_rate."
        )
