"""Refuse a model that breaks what the engines assume of it, since its fits would look right and be wrong."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from siren_dist.choices.blame import blamed_on
from siren_dist.choices.star_checks import check_star_masses
from siren_dist.constants import InputError
from siren_dist.inference.model import Hypermodel
from siren_dist.models.black_holes import BlackHolePopulation
from siren_dist.models.cones import AngleCones, FluxCones
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.merger_classes import HEAVIEST_STAR_MSUN
from siren_dist.models.mixed_binaries import RADIUS, HoleAndStar, MixedBinaryPopulation
from siren_dist.models.parameters import SCATTERS, Values
from siren_dist.models.spectral_cones import SpectralCones

_STAR_REACH = 1.3  # of a law of stars, over its centre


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


def _check_mixed_binaries(model: Hypermodel, population: MixedBinaryPopulation) -> None:
    from siren_dist.choices.black_hole_checks import check_black_hole_masses  # which loads Numba

    check_star_masses(replace(model, population=population.of_stars))
    check_black_hole_masses(model)
    if RADIUS in model.free:
        raise InputError(f"priors.{RADIUS} cannot be free: give it one value.")
    if model.em.depends_on_mass:
        raise InputError(
            f"{type(model.em).__name__} has a `log_mass_factor` of its own, which is for two neutron stars: leave nsbh "
            "out of `sources`, or use the option mass_limit, which mixed binaries pass over."
        )


def check_classes(names: Collection[str], mergers: str) -> None:
    if "bbh" in names and len(names) > 1 and mergers != "all":
        raise InputError(f"Black holes have no counterpart, so mergers={mergers} would leave their data out: use all.")


def _check_each_class(model: Hypermodel) -> None:
    if free := [name for name in SCATTERS if name in model.free]:
        raise InputError(f"priors.{free[0]} cannot be free with mixed binaries or several classes: fix it.")
    for name, population in model.population.classes.items():
        check_model(own := model.of_class(name))
        if name != "bbh" and len(model.population.classes) > 1:
            stars = population.masses.star if isinstance(population.masses, HoleAndStar) else population.masses
            if (heaviest := stars.scale_msun(own.middle)[0]) > HEAVIEST_STAR_MSUN / _STAR_REACH:
                raise InputError(
                    f"{type(stars).__name__} is centred on {heaviest:.2g} Msun, and among several classes a body over "
                    f"{HEAVIEST_STAR_MSUN:g} Msun is taken to be a black hole: give a lighter mass_law."
                )


def check_model(model: Hypermodel) -> None:
    """Try each part of the model in the middle of its priors, and the mass law at their corners too."""
    if model.has_classes:
        _check_each_class(model)
        return
    middle = model.middle
    _check_names(model)
    _check_redshifts(model, middle)
    if isinstance(model.population, BlackHolePopulation):
        from siren_dist.choices.black_hole_checks import check_black_hole_masses  # which loads Numba

        check_black_hole_masses(model)
    elif isinstance(model.population, MixedBinaryPopulation):
        _check_mixed_binaries(model, model.population)
    else:
        check_star_masses(model)
    _check_cones(model, middle)
    if model.counts and (free := [name for name in SCATTERS if name in model.free]):
        raise InputError(
            f"priors.{free[0]} cannot be free in a fit that counts mergers: fix it, or use mergers=bright with no "
            "priors.merger_rate."
        )
