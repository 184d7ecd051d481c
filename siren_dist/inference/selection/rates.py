"""How many mergers a year each step keeps, from the merger to the siren."""

from dataclasses import replace

import numpy as np
from scipy.integrate import trapezoid

from siren_dist.constants import Array
from siren_dist.inference.chirp_table import MassTables, layer_redshifts
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.model_tables import Points
from siren_dist.inference.selection.terms import Selection
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.detection import EMModel, Neglect
from siren_dist.models.drift import lever
from siren_dist.models.parameters import Values


def _per_alpha(model: Hypermodel, merger_rate: float) -> float:
    """Mergers a year for each Mpc^3 of alpha, at a merger rate in Gpc^-3 yr^-1 at z = 0."""
    return float(merger_rate * model.population.yearly_per_volume(model.fixed))


def _sirens(selection: Selection, model: Hypermodel, truth: Values) -> float:
    return float(selection.sirens(Points.of(model, truth))[0][0])


def detections_per_year(selection: Selection, model: Hypermodel, truth: Values, merger_rate: float) -> float:
    """Sirens a year, with a burst monitor that always sees the whole sky."""
    model = replace(model.fixed_at(truth), follow_up=replace(model.follow_up, monitored_share=1.0))
    return _per_alpha(model, merger_rate) * _sirens(selection, model, truth)


def sirens_and_waves(selection: Selection, model: Hypermodel, truths: Values) -> tuple[Array, Array]:
    """How many of each a year, for arrays of true values that include `merger_rate`."""
    points = Points.of(model, truths)
    yearly = truths["merger_rate"] * model.population.yearly_per_volume(points.values)
    return yearly * selection.sirens(points)[0], yearly * selection.integrate(points.waves)[0]


def _in_the_universe(model: Hypermodel, em: EMModel, p: Values) -> float:
    """alpha for this EM model, whether or not the wave is detected."""
    population, (low, high) = model.population, em.redshift_range(p)
    z = np.geomspace(max(low, 1e-4), min(high, Z_LIMIT), 1000)
    distance = population.cosmology.luminosity_distance(z, p)
    seen = em.visible_share(z, distance, p)
    if em.depends_on_mass:
        masses = MassTables(population.masses, p, 1)
        launched = replace(masses, channel=em).nodes.weight.sum(axis=(1, 2)) / masses.nodes.weight[0].sum()
        seen = seen * np.interp(lever(z), lever(layer_redshifts(masses.z_top, len(launched))), launched)
    return float(trapezoid(np.exp(population.log_redshift_density(z, distance, p)) * seen, z))


def yearly_rates(selection: Selection, model: Hypermodel, truth: Values, merger_rate: float) -> dict[str, float]:
    """Each step's count, by its name in the store. A channel that the model lacks has none."""
    model, follow_up = model.fixed_at(truth), model.follow_up
    burst, kilonova = model.em.burst_channel, model.em.kilonova_channel

    def detected(waves: Selection, em: EMModel) -> float:
        return float(waves.integrate(Points.of(replace(model, em=em), truth))[0][0])

    alpha = {"mergers": _in_the_universe(model, Neglect(), truth), "waves": detected(selection, Neglect())}
    alpha |= dict.fromkeys(("bursts", "joint_bursts", "searches", "kilonovae"), 0.0)
    if burst:
        monitored = float(replace(follow_up, burst_redshift_share=1.0).burst_exposure(truth))
        alpha["bursts"] = monitored * _in_the_universe(model, burst, truth)
        alpha["joint_bursts"] = monitored * detected(selection, burst)
    if kilonova:
        alpha["searches"] = follow_up.share * detected(selection.searchable(follow_up), Neglect())
        alpha["kilonovae"] = follow_up.share * detected(selection.searchable(follow_up), kilonova)
    alpha["sirens"] = _sirens(selection, model, truth)
    rates = {f"{name}_per_year": _per_alpha(model, merger_rate) * value for name, value in alpha.items()}
    return rates | {"detections_per_year": detections_per_year(selection, model, truth, merger_rate)}
