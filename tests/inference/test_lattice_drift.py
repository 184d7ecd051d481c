"""Black holes whose mass law drifts, against direct sums that take the law at each point's own redshift."""

import numpy as np
import pytest

from siren_dist.choices.black_hole_checks import check_black_hole_masses
from siren_dist.constants import InputError
from siren_dist.inference.lattice.likelihood import LatticeLikelihood
from siren_dist.inference.lattice.points import WeightedPoints
from siren_dist.models.black_hole_laws import PowerLawPeak, TwoPeaks
from siren_dist.models.measurement import Measurement
from tests.inference.mock_black_holes import (
    Clustered,
    Detector,
    direct_log_alpha,
    direct_log_sums,
    hypermodel,
    mock_events,
    observe,
    truth_of,
)
from tests.inference.test_lattice import found_injections

N, FAR = 25, Detector(20_000.0)
CASES = {  # the law, its drifts and the lensing
    "narrow peak": (TwoPeaks(), {"bbh_low_peak_mean": 5.0, "bbh_high_peak_mean": -10.0}, 0.0),
    "width and slopes": (TwoPeaks(), {"bbh_low_peak_std": 1.5, "bbh_low_slope": 2.0, "bbh_pairing": 3.0}, 0.0),
    "secondary alone": (TwoPeaks(), {"bbh_secondary_taper": 4.0}, 0.0),
    "edges": (PowerLawPeak(), {"bbh_min": 3.0, "bbh_max": -20.0}, 0.0),
    "share to its limit": (PowerLawPeak(), {"bbh_peak_share": -0.07}, 0.0),
    "no product": (Clustered(), {"bbh_total": 20.0}, 0.0),
    "lensing": (PowerLawPeak(), {"bbh_peak_mean": 15.0}, 0.05),
}


def drifting(law, drifts, lensing=0.0):
    """A model in which each drift is free from 0 to its truth, and that truth."""
    priors = {f"{name}_drift": sorted([0.0, size]) for name, size in drifts.items()}
    model = hypermodel(law, priors, measurement=Measurement(lensing=lensing))
    return model, truth_of(model) | {f"{name}_drift": size for name, size in drifts.items()}


@pytest.mark.parametrize("case", CASES)
def test_each_event_and_the_selection_term_are_the_direct_sums(case):
    law, drifts, lensing = CASES[case]
    model, truth = drifting(law, drifts, lensing)
    rng = np.random.default_rng(3)
    events = mock_events(law, truth, FAR, N, rng, 100 if lensing else 1000, lensing)
    selections = [FAR, found_injections(FAR, 3000, rng)]
    likelihood, p = LatticeLikelihood(events, selections, model, [N]), truth | {"H0": 64.0, "Om0": 0.34}
    still = p | {f"{name}_drift": 0.0 for name in drifts}
    batch = {name: np.array([p[name], still[name]]) for name in model.free}
    log_alpha, own = np.split(
        np.hstack([np.vstack(likelihood.log_sums(x, 0, N)) for x in likelihood.blocks(batch)]), [2]
    )
    np.testing.assert_allclose(
        [log_alpha[1, 0], *own[:, 0]], direct_log_sums([selections[1], *events], law, p, lensing), rtol=0, atol=0.02
    )
    # The five nodes of the lensing's integral leave 0.003, with drift or without.
    assert log_alpha[0, 0] == pytest.approx(direct_log_alpha(FAR, law, p, lensing), abs=0.005 if lensing else 0.001)
    assert np.abs(own[:, 0] - own[:, 1]).max() > 0.1  # the drift matters


def test_an_event_on_a_drifting_hard_edge_is_right():
    law, rng = PowerLawPeak(), np.random.default_rng(0)
    model, truth = drifting(law, {"bbh_max": -20.0})
    events, p = [observe(FAR, mass, 100.0, 1.0, 8000, rng) for mass in (120, 135, 150)], truth | {"bbh_max": 55.0}
    likelihood, direct = LatticeLikelihood(events, [FAR], model, [3]), direct_log_sums(events, law, p)
    assert (direct_log_sums(events, law, p | {"bbh_max": 80.0}) - direct).max() > 0.5  # the edge cuts through them
    np.testing.assert_allclose(
        likelihood.log_sums(next(likelihood.blocks(p)), 0, 3)[1][:, 0], direct, atol=0.02, rtol=0
    )


def test_a_drift_of_zero_is_no_drift():
    law, model = TwoPeaks(), hypermodel(TwoPeaks())
    truth = truth_of(model)
    events = mock_events(law, truth, FAR, N, np.random.default_rng(0), 200)
    plain, fixed, free = (
        LatticeLikelihood(events, [FAR], hypermodel(law, {"bbh_min_drift": prior}), [N]) for prior in (None, 0, [-1, 1])
    )
    assert [layer.lattice.drift_steps for layer in fixed.layers] == [0, 0]
    expected = plain.parts(truth, (0, N + 1)).item()
    assert fixed.parts(truth, (0, N + 1)).item() == expected
    assert free.parts(truth | {"bbh_min_drift": np.array([0.0, 0.5])}, (0, N + 1))[0, 0] == pytest.approx(
        expected, abs=0.01
    )


def test_the_noise_is_that_of_the_drifted_law():
    law, drifts, _ = CASES["narrow peak"]
    model, truth = drifting(law, drifts)
    events = mock_events(law, truth, FAR, 8, np.random.default_rng(1), 60)
    variance = 0.0
    for event in events:
        alone = [
            WeightedPoints(event.log_masses[:, [s]], event.log_distance[[s]], np.ones(1), np.zeros(1))
            for s in range(60)
        ]
        terms = np.exp(direct_log_sums(alone, law, truth))
        variance += (terms**2).sum() / terms.sum() ** 2 - 1 / 60
    summary, _ = LatticeLikelihood(events, [FAR], model, [8]).noise(truth, 9)
    assert summary["likelihood_variance"] == pytest.approx(variance, rel=0.1)


def test_a_break_on_the_flank_of_a_drifting_peak_is_not_taken_for_a_jump():
    check_black_hole_masses(hypermodel(TwoPeaks(), {"bbh_low_peak_mean_drift": 2.0, "bbh_high_peak_mean_drift": 6.7}))


def test_a_drift_that_breaks_the_law_is_refused():
    check_black_hole_masses(hypermodel(TwoPeaks(), {"bbh_low_peak_mean_drift": [-5, 5]}))
    with pytest.raises(InputError, match=r"finer than 0.5%.*Its drift leads there by z = "):
        check_black_hole_masses(hypermodel(TwoPeaks(), {"bbh_low_peak_std_drift": [-1, 1]}))
