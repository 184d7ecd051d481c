import lal
import lalsimulation
import numpy as np
import pytest
from scipy.stats import kstest, norm

import siren_dist as sd
from siren_dist.constants import InputError
from siren_dist.gw.waveforms.tidal import TidalPhenomD
from siren_dist.gw.waveforms.waveform import to_points
from siren_dist.models.black_hole_spins import share_above, spin_quantile
from siren_dist.models.disruption import isco_radius, least_spin
from siren_dist.models.parameters import default_truth
from tests.inference.brute_force_classes import remnant_mass


def test_the_least_spin_leaves_a_hundredth_of_a_solar_mass():
    rng = np.random.default_rng(0)
    hole, star, spin = rng.uniform(2, 12, 5000), rng.uniform(1, 2, 5000), rng.uniform(-0.95, 0.95, 5000)
    assert isco_radius(np.array([-1.0, 0.0, 1.0])) == pytest.approx([9, 6, 1])
    for radius in (10.0, 13.0):
        remnant = remnant_mass(hole, star, spin, radius)
        clear = np.abs(remnant - 0.01) > 1e-4
        assert np.array_equal((spin >= least_spin(hole, star, radius))[clear], (remnant > 0.01)[clear])
        assert 0.05 < np.mean(remnant > 0.01) < 0.5
    assert share_above(spin_quantile(np.array([0.1, 0.7]))) == pytest.approx([0.9, 0.3])


@pytest.mark.parametrize("law", ["power_law", "power_law_peak", "two_peaks", "spline"])
def test_a_mixed_binary_pairs_any_law_of_holes_with_the_stars_own(law):
    model = sd.Model(sources="nsbh", nsbh={"mass_law": law})
    population, truth = model.classes["nsbh"], default_truth(model.parameters)
    assert not [name for name in truth if name.startswith("bbh_") or "pairing" in name or "secondary" in name]
    hole, star = population.draw_masses(np.zeros(3000), truth, np.random.default_rng(1))
    assert kstest(star, norm(1.3, 0.09).cdf).pvalue > 0.01
    assert 3 < hole.min() < 4


def test_the_tidal_phase_is_taylorf2s_in_the_inspiral():
    frequency, tides = np.array([30.0, 100.0, 250.0]), {"lambda_1": 400.0, "lambda_2": 900.0}

    def lal_phase(lambda_1, lambda_2):
        extra, at = lal.CreateDict(), lal.CreateREAL8Vector(3)
        at.data = frequency
        lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(extra, lambda_1)
        lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(extra, lambda_2)
        lalsimulation.SimInspiralWaveformParamsInsertPNTidalOrder(extra, 12)
        masses = 1.5 * lal.MSUN_SI, 1.2 * lal.MSUN_SI
        series = lalsimulation.SimInspiralTaylorF2AlignedPhasing(*masses, 0.0, 0.0, extra).v
        v = np.cbrt(np.pi * 2.7 * lal.MTSUN_SI * frequency)
        return series[10] * v**5 + series[12] * v**7

    with_tides, without = (
        TidalPhenomD().evaluate(frequency, to_points({"mass_1": [1.5], "mass_2": [1.2], **each}), 20.0)[1][0]
        for each in (tides, {})
    )
    assert with_tides - without == pytest.approx(lal_phase(**tides), rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"sources": ["bns", "bns"]}, "different ones"),
        ({"sources": "bns", "nsbh": {}}, 'sources="nsbh"'),
        ({"sources": "nsbh", "rate_law": "power_law"}, "nsbh={'rate_law'"),
        ({"sources": "nsbh", "priors": {"bbh_min": 3}}, "nsbh_min"),
    ],
)
def test_laws_of_a_class_that_is_not_there_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        sd.Model(**arguments)
