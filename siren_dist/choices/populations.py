"""From `sources` and the names of the laws to a population, and back."""

from collections.abc import Mapping
from typing import Any

from siren_dist.choices.recipes import choose, chosen_object, default_of, group_recipes, recipe_of, unknown_key
from siren_dist.constants import InputError
from siren_dist.models.black_hole_masses import BlackHoleMassLaw, PairedMasses
from siren_dist.models.black_holes import BlackHolePopulation, BlackHoleRate
from siren_dist.models.cosmology import Cosmology
from siren_dist.models.masses import MassLaw
from siren_dist.models.merger_classes import CLASSES, MergerClasses
from siren_dist.models.mixed_binaries import HoleAndStar, MixedBinaryPopulation
from siren_dist.models.population import Population
from siren_dist.models.rates import RateLaw

Sources = str | tuple[str, ...]  # one class of mergers, or several in the order of `CLASSES`
LAWS = ("mass_law", "rate_law")


def chosen_sources(sources: Any) -> Sources:
    names = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not names or not all(name in CLASSES for name in names) or len(set(names)) < len(names):
        raise InputError(f"sources is {sources!r}: give one of {', '.join(CLASSES)}, or a list of different ones.")
    return names[0] if len(names) == 1 else tuple(name for name in CLASSES if name in names)


def classes_in(sources: Sources) -> tuple[str, ...]:
    return (sources,) if isinstance(sources, str) else tuple(sources)


def star_keys(sources: Sources) -> tuple[str, ...]:
    """Those of the neutron stars' laws that these classes read. A mixed binary has their mass law."""
    return LAWS if "bns" in classes_in(sources) else LAWS[:1] if "nsbh" in classes_in(sources) else ()


def hole_laws(name: str) -> dict[str, Any]:
    """The recipes of the built-in mass laws of bbh or nsbh. A mixed binary's hole may have any of the first."""
    return {**group_recipes("bbh/mass_law"), **group_recipes(f"{name}/mass_law")}


def _law(choice: Any, key: str, default: str, base: type, recipes: Mapping[str, Any]) -> Any:
    return chosen_object(default if choice is None else choice, key, recipes, base)


def _laws_with_holes(name: str, given: Any, base: type) -> tuple[Any, RateLaw]:
    keys = {} if given is None else choose(given, name, {})
    if unknown := [key for key in keys if key not in LAWS]:
        raise unknown_key(name, unknown[0], LAWS)
    masses, rate = (f"{name}.{law}" for law in LAWS)
    return (
        _law(keys.get("mass_law"), masses, default_of(masses), base, hole_laws(name)),
        _law(keys.get("rate_law"), rate, default_of(rate), RateLaw, group_recipes("rate_law")),
    )


def choose_population(sources: Sources, cosmology: Any, mass_law: Any, rate_law: Any, **with_holes: Any) -> Population:
    """The arguments are `Model`'s, and `with_holes` has its `bbh` and `nsbh`."""
    names, members = classes_in(sources), list[Population]()
    for key, choice in zip(LAWS, (mass_law, rate_law), strict=True):
        if choice is not None and key not in star_keys(sources):
            raise InputError(f"`{key}` is that of pairs of neutron stars: give {names[0]}={{'{key}': ...}} instead.")
    for name, given in with_holes.items():
        if given is not None and name not in names:
            raise InputError(f'`{name}` holds the laws of that class: add sources="{name}", or leave it out.')
    background = _law(cosmology, "cosmology", "flat_w0wa", Cosmology, group_recipes("cosmology"))
    stars = _law(mass_law, "mass_law", "gaussian", MassLaw, group_recipes("mass_law"))
    if "bns" in names:
        rate = _law(rate_law, "rate_law", "madau_dickinson", RateLaw, group_recipes("rate_law"))
        members.append(Population(background, rate, stars))
    if "nsbh" in names:
        if not stars.of_one_star:
            raise InputError(
                f"A mixed binary has one neutron star, and the mass_law {type(stars).__name__} is of two together: "
                "give one that subclasses IndependentMasses."
            )
        hole, rate = _laws_with_holes("nsbh", with_holes["nsbh"], PairedMasses)
        members.append(MixedBinaryPopulation(background, rate, HoleAndStar(hole, stars)))
    if "bbh" in names:
        holes, rate = _laws_with_holes("bbh", with_holes["bbh"], BlackHoleMassLaw)
        members.append(BlackHolePopulation(background, rate, holes))
    return members[0] if sources in ("bns", "bbh") else MergerClasses(background, members=tuple(members))


def law_recipes(population: Population) -> dict[str, Any]:
    """Each of its laws as a YAML file would name it, by the command's key."""
    laws: dict[str, Any] = {"cosmology": population.cosmology}
    for name, each in population.classes.items():
        prefix, masses = "" if name == "bns" else f"{name}.", each.masses
        if isinstance(masses, HoleAndStar):
            laws["mass_law"], masses = masses.star, masses.hole
        rate = each.rate.law if isinstance(each.rate, BlackHoleRate) else each.rate
        laws |= {f"{prefix}mass_law": masses, f"{prefix}rate_law": rate}
    return {key: recipe_of(law) for key, law in laws.items()}
