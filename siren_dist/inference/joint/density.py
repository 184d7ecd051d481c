"""The joint posterior of the hyperparameters and every event's own, in coordinates that NUTS can cross.

    p = prior x product over events of L_GW(d, angle, masses) L_EM(z) p_pop(z, masses) P(det_EM) / P(det)^N

This is equation 1 of arXiv:2405.02286; `selection` has the last factor. Each coordinate runs over the
whole line and is near a standard one whatever the hyperparameters are, and each map carries its Jacobian:

- The viewing angle has the coordinates of `angles`.
- The redshift is an offset from the compromise between its own measurement and the wave's distance.
- The luminosity starts where the farthest burst can be seen.
- The mass asymmetry has a sign, so equal masses are no bound.

With NumPy, any leading axes count draws. With PyTensor there are none.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from siren_dist.inference.joint import angles
from siren_dist.inference.joint.angles import Angle, expit, softplus, total
from siren_dist.inference.joint.data import EVENT_ROWS
from siren_dist.inference.mixtures.mixture import EventMixture, component_masses, log_gain
from siren_dist.inference.model import counterpart_parameters
from siren_dist.models.cones import FluxCones, angle_of
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.detection import DEGREE, EMModel
from siren_dist.models.follow_up import THRESHOLDS
from siren_dist.models.measurement import Measurement
from siren_dist.models.parameters import default_truth
from siren_dist.models.population import Population


@dataclass(frozen=True)
class Point:
    """One point of the joint posterior, in physical terms."""

    unit: Any  # every parameter's coordinate along its prior, from 0 to 1
    values: dict[str, Any]
    events: dict[str, Any]
    log_likelihood: Any  # of the data and the events' parameters, without the selection term
    log_measure: Any  # the priors and the Jacobians


@dataclass(frozen=True)
class JointDensity:
    """All that sets the form of the density: one compiled model serves every fit that shares it."""

    em: EMModel
    measurement: Measurement
    population: Population = field(default_factory=Population)
    counted: bool = False  # the number of waves with no counterpart is data too
    systematics: tuple[str, ...] = ()  # those of `parameters.SYSTEMATICS` that the model has

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.population.parameters, *counterpart_parameters(self.em, self.counted), *self.systematics)

    @property
    def coordinates(self) -> tuple[str, ...]:
        """Those of each event."""
        lensing = ("lensing",) if self.measurement.lensing else ()
        cones = self.em.cones(default_truth(self.em.parameters))
        scatter = ("luminosity",) if self.em.burst_channel and isinstance(cones, FluxCones) and cones.scatter else ()
        return ("redshift", "angle", "chirp", "asymmetry", *lensing, *scatter)

    def values(self, unit: Any, data: Mapping[str, Any], xp: Any = np) -> dict[str, Any]:
        start, length, logarithmic = (data["priors"][k] for k in range(3))
        line = start + length * unit
        values = line + logarithmic * (xp.exp(logarithmic * line) - line)
        return {name: values[..., k, None] for k, name in enumerate(self.names)}

    def anchor_distance(self, p: Mapping[str, Any], data: Mapping[str, Any], xp: Any) -> Any:
        """The comoving distance to each event's anchor redshift."""
        return (self.population.cosmology.hubble_distance(data["nodes"], p, xp)[..., :, None] * data["weights"]).sum(
            axis=-2
        )

    def point(self, hyper: Any, latent: Any, data: Mapping[str, Any], xp: Any = np) -> Point:
        """`hyper` holds the logits of the free parameters, and `latent` is (coordinate, event)."""
        em, measurement, population = self.em, self.measurement, self.population
        hubble_distance, propagation_ratio = (
            population.cosmology.hubble_distance,
            population.cosmology.propagation_ratio,
        )
        u = {name: latent[..., k, :] for k, name in enumerate(self.coordinates)}
        event = {name: data["events"][k] for k, name in enumerate(EVENT_ROWS)}
        mixture = EventMixture.from_row(data["mixtures"])
        unit = (expit(hyper, xp)[..., :, None] * data["free"]).sum(axis=-2)
        shared = self.values(unit, data, xp)
        p = shared | {
            name: xp.where(event[name] > 0, event[name], shared[name]) for name in THRESHOLDS if name in shared
        }
        cones: Any = em.cones(p, xp)

        def by_burst(seen: Any, missed: Any) -> Any:
            if em.burst_channel and em.kilonova_channel:
                return xp.where(event["has_burst"] > 0, seen, missed)
            return seen if em.burst_channel else missed

        anchor = event["anchor"]
        comoving, hubble = self.anchor_distance(p, data, xp), hubble_distance(anchor, p, xp)
        rough_cone, open_share = 1.0, angles.share_of_cone(u["angle"], event, 1.0, xp)
        seen_share = open_share
        if em.burst_channel:
            rough_cone = angles.rough_cone(u, cones, em.apparent_distance(anchor, (1 + anchor) * comoving, p, xp), xp)
            seen_share = angles.seen_share(u["angle"], event, cones, rough_cone, xp)

        # The redshift, given about the right angle: the product of two Gaussians in ln z.
        slope = anchor / (1 + anchor) + anchor * hubble / comoving
        gw_variance = event["amplitude_variance"] + measurement.lensing_std(anchor) ** 2
        pull = 1 / (1 + gw_variance / (slope**2 * event["anchor_variance"]))
        miss = event["log_axis_distance"] + log_gain(1 - by_burst(seen_share[0] * rough_cone, open_share[0]), xp)
        miss = miss - xp.log((1 + anchor) * comoving * propagation_ratio(anchor, p, xp) * p.get("distance_scale", 1.0))
        scale = xp.sqrt(pull * gw_variance) / slope
        offset = pull * miss / slope + scale * u["redshift"]
        jacobian = scale
        if em.redshift_limits:
            limits = em.redshift_range(p)
            if em.burst_channel:
                limits = by_burst(limits[0], 0.0), by_burst(limits[1], Z_LIMIT)
            low, high = (xp.log((limit + 1e-12) / anchor) for limit in limits)
            below, above = (low - offset) / scale, (offset - high) / scale
            offset = offset + scale * (softplus(below, xp) - softplus(above, xp))
            jacobian = jacobian * -xp.expm1(below + above)
            jacobian = jacobian * xp.exp(-softplus(below, xp) - softplus(above, xp))
        z = anchor * xp.exp(offset)
        simpson = hubble + 4 * hubble_distance((anchor + z) / 2, p, xp) + hubble_distance(z, p, xp)
        distance = (1 + z) * (comoving + (z - anchor) * simpson / 6)
        jacobian = jacobian * z

        mass_centre, mass_width = population.masses.scale_msun(p)
        variance = (mass_width / mass_centre) ** 2 / 2  # of delta, in the population
        pull = variance / (variance + event["asymmetry_variance"])
        scale = xp.sqrt(pull * event["asymmetry_variance"])
        signed = pull * event["asymmetry"] + scale * u["asymmetry"]
        shrink = 1 / xp.sqrt(1 + signed**2)
        log_asymmetry, log_chirp = mixture.given_asymmetry(signed * shrink, xp)
        mass_1, mass_2 = component_masses(log_chirp + mixture.chirp_width * u["chirp"], signed * shrink, xp)
        jacobian = jacobian * scale * shrink**3

        log_measure = 0.0
        if isinstance(cones, FluxCones) and not cones.scatter and "log10_A0" in p:
            least = p["log10_A0"] - cones.depth(em.apparent_distance(z, distance, p, xp)) / np.log(10)
            unit, log_measure = self._brighten(unit, by_burst(least, 1.0).max(axis=-1, keepdims=True), data, xp)
            shared, p = (each | {"log10_A0": self.values(unit, data, xp)["log10_A0"]} for each in (shared, p))
        log_launched = em.log_mass_factor((mass_1 + mass_2) / (1 + z), p, xp)
        seen, missed = self._angles(u, (seen_share, open_share), z, distance, log_launched, p, data, xp)
        solid, angle_jacobian, log_events = map(by_burst, seen, missed)
        angle, jacobian = angle_of(solid, xp), jacobian * angle_jacobian
        if kilonova := em.kilonova_channel:
            apparent = kilonova.apparent_distance(z, distance, p, xp)
            log_events = log_events + angles.log_kilonova_factor(kilonova, angle, apparent, event, p, xp)

        angle_terms = mixture.given_angle(1 - solid, xp)
        log_distance = xp.log(distance * propagation_ratio(z, p, xp) * p.get("distance_scale", 1.0))
        if measurement.lensing:
            std = measurement.lensing_std(z)
            pull = 1 / (1 + event["amplitude_variance"] / std**2)
            scale = xp.sqrt(pull * event["amplitude_variance"])
            lensed = pull * (angle_terms[1] - log_distance) + scale * u["lensing"]
            log_distance, jacobian = log_distance + lensed, jacobian * scale / std
            log_events = log_events - (lensed / std) ** 2 / 2
        amplitude, log_factor = mixture.amplitude_residual(log_distance, angle_terms, xp)

        error = measurement.redshift_std(z, event["redshift_error"], xp)
        log_events = log_events + log_factor + log_asymmetry + mixture.log_mixture(amplitude, u["chirp"], xp)
        log_events = log_events - ((z - event["redshift"]) / error) ** 2 / 2 - xp.log(error)
        quoted = angle * xp.where(event["angle_per_distance"] > 0, event["angle_per_distance"] * distance, 1.0)
        quoted = quoted + p.get("viewing_angle_offset", 0.0) * DEGREE
        log_events = log_events - ((quoted - event["angle"]) * event["angle_precision"]) ** 2 / 2
        log_events = log_events + population.log_redshift_density(z, distance, p, xp)
        log_events = log_events + population.masses.log_detector_density(mass_1, mass_2, z, p, xp)

        start, length, _, mean, precision = (data["priors"][k] for k in range(5))
        log_measure = log_measure - total(((start + length * unit - mean) * precision) ** 2) / 2
        log_measure = log_measure - total(softplus(hyper, xp) + softplus(-hyper, xp))
        events = {"redshift": z, "angle": angle, "log_distance": log_distance, "asymmetry": signed * shrink}
        return Point(unit, shared, events, total(log_events), log_measure + total(xp.log(jacobian)))

    def _angles(
        self,
        u: Mapping[str, Any],
        shares: tuple[Any, Any],
        z: Any,
        distance: Any,
        log_launched: Any,
        p: Mapping[str, Any],
        data: Mapping[str, Any],
        xp: Any,
    ) -> tuple[Angle, Angle]:
        """Each event's angle if its burst was seen, and if it was not. `log_launched` is the factor in mass."""
        em = self.em
        if not em.burst_channel:
            return (Angle(shares[1][0], shares[1][1], log_launched),) * 2
        cones: Any = em.cones(p, xp)
        distance = em.apparent_distance(z, distance, p, xp)
        seen = angles.in_seen_burst(u, shares[0], cones, distance, xp)
        if not em.kilonova_channel:
            return (seen._replace(log_factor=seen.log_factor + log_launched),) * 2
        exposure = data["exposures"][0] * p["jet_fraction"] * xp.exp(log_launched)
        seen = seen._replace(log_factor=seen.log_factor + xp.log(exposure + 1e-300))
        if em.redshift_limits:
            low, high = em.redshift_range(p)
            exposure = exposure * (z >= low) * (z <= high)
        return seen, angles.beside_missed_burst(u, shares[1], cones, distance, exposure, xp)

    def _brighten(self, unit: Any, least: Any, data: Mapping[str, Any], xp: Any) -> tuple[Any, Any]:
        """Squeeze a free log10_A0 into the part of its prior above `least`, where every burst is seen on the axis."""
        k = self.names.index("log10_A0")
        start, length, logarithmic = (data["priors"][row][k] for row in range(3))
        least = least + logarithmic * (xp.log(least) - least)
        lost = xp.clip((least - start) / (length + 1e-30), 0.0, 1.0) * (length > 0)
        return unit + lost * (1 - unit) * (np.arange(len(self.names)) == k), xp.log1p(-lost)
