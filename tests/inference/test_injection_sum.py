"""The sum over injections against the same sum in NumPy, from the models' own definitions and astropy's distances."""

import numpy as np
import pytest

from siren_dist.inference.channel_tables import CELLS
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.model_tables import Points
from siren_dist.inference.selection.terms import InjectionSelection
from siren_dist.models.cones import angle_of, solid_fraction
from siren_dist.models.detection import AngleModel, Polynomial
from siren_dist.models.follow_up import FollowUp
from siren_dist.models.jets import GaussianJet, StructuredJet
from siren_dist.models.kilonova import Kilonova, TwoChannels
from siren_dist.models.mass_laws import BimodalMasses
from siren_dist.models.masses import GaussianMasses
from siren_dist.models.measurement import Measurement
from siren_dist.models.parameters import default_truth
from siren_dist.models.population import Population
from tests.inference import brute_force
from tests.inference.drifting_laws import at_redshift

COUNT = 40_000


@pytest.mark.parametrize(
    ("em", "law", "measurement", "drift"),
    [
        (GaussianJet(), GaussianMasses(), Measurement(lensing=0.1, lensing_law="hirata"), {}),
        (GaussianJet(mass_limit=True), BimodalMasses(), Measurement(), {}),
        (Polynomial(), GaussianMasses(), Measurement(), {}),
        (TwoChannels.of(StructuredJet(), Kilonova()), GaussianMasses(), Measurement(), {}),
        (GaussianJet(), GaussianMasses(), Measurement(), {"mass_mean_drift": 0.5, "mass_std_drift": -0.1}),
        (GaussianJet(mass_limit=True), BimodalMasses(), Measurement(lensing=0.05), {"mass_mean_drift": -0.5}),
    ],
)
def test_it_is_the_plain_sum(em, law, measurement, drift):
    rng, follow_up = np.random.default_rng(0), FollowUp(None, 0.3, 0.9, 0.7)
    p = default_truth() | default_truth(em.parameters) | default_truth(law.parameters) | {"theta_core": 12.0} | drift
    distance, angle = np.exp(rng.uniform(4.5, 9, COUNT)), rng.uniform(0, np.pi / 2, COUNT)
    mass_2, mass_1 = np.sort(rng.uniform(1.0, 3.2, (2, COUNT)), axis=0)
    if isinstance(em, AngleModel):  # it is a staircase in the cells, whose steps would scatter a sum this short
        angle = angle_of(((np.floor(np.sqrt(solid_fraction(angle)) * CELLS) + 0.5) / CELLS) ** 2)
    found = {"luminosity_distance": distance, "theta_jn": angle, "mass_1": mass_1, "mass_2": mass_2}
    found["draw_density"] = distance**0.5 / np.sin(angle)

    grid, exact = np.geomspace(0.005, 4, 4000), 0.0
    luminosity_distance, gw_distance, density = brute_force.universe(grid, p)
    for shift, weight in zip(*np.polynomial.hermite_e.hermegauss(5), strict=True):
        lensed = gw_distance * np.exp(shift * measurement.lensing_std(grid))
        z, own, per_distance = (
            np.interp(distance, lensed, x) for x in (grid, luminosity_distance, density * np.gradient(grid, lensed))
        )
        missed = 1.0
        for channel in em.channels:
            missed *= 1 - channel.exposure(follow_up, p) * channel.probability(
                angle, z, own, (mass_1 + mass_2) / (1 + z), p
            )
        population = per_distance * np.exp(law.log_detector_density(mass_1, mass_2, z, at_redshift(law, p, z))) / 2
        exact += weight / np.sqrt(2 * np.pi) * np.sum(population * (1 - missed) / found["draw_density"])

    model = Hypermodel.build(em, None, measurement, p, population=Population(masses=law), follow_up=follow_up)
    assert InjectionSelection(found).sirens(Points.of(model, {}))[0] == pytest.approx(exact, rel=0.005)
