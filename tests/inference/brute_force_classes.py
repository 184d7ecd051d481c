"""An event's term under one class, as a plain sum over its points, with the remnant mass written out afresh."""

import numpy as np

from siren_dist.models.drift import drifted


def remnant_mass(hole, star, spin, radius_km=12.0):
    """Eq. 4 of arXiv:1807.00011, with the ISCO as the root of r^2 - 6 r + 8 spin sqrt(r) - 3 spin^2."""
    low, high = np.ones_like(spin), np.full_like(spin, 9.0)
    for _ in range(40):
        r = (low + high) / 2
        outside = r**2 - 6 * r + 8 * spin * np.sqrt(r) - 3 * spin**2 > 0
        low, high = np.where(outside, low, r), np.where(outside, r, high)
    compactness, eta = 1.476625 * star / radius_km, hole * star / (hole + star) ** 2
    share = 0.406 * (1 - 2 * compactness) / eta ** (1 / 3) - 0.139 * r * compactness / eta + 0.255
    return star * (1 + 0.6 * compactness / (1 - 0.5 * compactness)) * np.maximum(share, 0) ** 1.761


def log_mass_density(population, mass_1, mass_2, z, p):
    """In a unit of ln(mass_1) and ln(mass_2). A drifting law is taken at 200 redshifts across those given."""
    law, density = population.masses, np.zeros(len(z))
    steps = np.round(200 * (z - z.min()) / (np.ptp(z) + 1e-12)) * any(name.endswith("_drift") for name in p)
    for step in np.unique(steps):
        own = steps == step
        values = drifted(law, p, z[own].mean())
        if population.name == "bns":
            density[own] = np.exp(law.log_density(mass_1[own], mass_2[own], values))
        else:
            density[own] = law.density(mass_1[own], mass_2[own], values)
    return mass_1 * mass_2 * density


def class_term(model, name, points, p, searched=True, redshift=None):
    """R_c L_ic of a dark event. Given a bright one's `redshift`, its part that differs between the classes."""
    population, distance = model.population.classes[name], np.exp(points.log_distance.astype(float))
    grid = np.geomspace(1e-4, 10, 4000)
    on_grid = population.cosmology.luminosity_distance(grid, p)
    z = np.interp(distance, on_grid, grid) if redshift is None else np.full(len(distance), redshift)
    mass_1, mass_2 = points.masses / (1 + z)
    terms = points.shares * log_mass_density(population, mass_1, mass_2, z, p)
    shines = name == "bns" or (name == "nsbh" and remnant_mass(mass_1, mass_2, points.chi_1.astype(float)) > 0.01)
    if redshift is None:
        slope = np.interp(z, grid, np.gradient(grid, np.log(on_grid)))
        terms *= np.exp(population.log_redshift_density(z, distance, p)) * slope
        angle, missed = np.arccos(np.abs(points.cos_iota)), 1.0
        for channel in model.em.channels:
            if searched or not channel.needs_search:
                total_mass = (mass_1 + mass_2) * (name == "bns")
                chance = channel.probability(angle, z, distance, total_mass, p)
                missed = missed * (1 - channel.exposure(model.follow_up, p) * chance)
        terms *= 1 - shines * (1 - missed)
    else:
        terms *= shines * distance**2 * np.exp(population.rate.log_rate(z, p))
    rate = p[population.rate_name] * population.yearly_per_volume(p)
    return rate * terms.sum() * np.exp(points.log_total[0])
