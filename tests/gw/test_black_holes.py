"""Simulated black holes: the table against LAL, the likelihood against bilby, ranks, and the selection term."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import trapezoid

from siren_dist.choices.networks import load_network
from siren_dist.constants import InputError
from siren_dist.gw.sky.black_holes import POINTS, WAVEFORM
from siren_dist.gw.snr import snr_squared
from siren_dist.gw.waveforms.waveform import get_waveform
from siren_dist.models.black_hole_spins import SPIN_MEAN, SPIN_STD, spin_quantile
from siren_dist.models.measurement import Measurement
from siren_dist.simulation import sources
from siren_dist.simulation.black_hole_selection import found_injections, tabulate_black_hole_detection
from siren_dist.simulation.black_holes import detect_black_holes, detect_waves, event_points, posterior_samples
from validation import gw_black_holes_bilby
from validation.gw_black_holes import (
    NAMES,
    TRUTH,
    black_hole_process,
    detected_black_holes,
    population_density,
    population_ranks,
    posterior_ranks,
)
from validation.gw_sources import random_sources

O4, ET = load_network("o4"), load_network("et_2l")


@pytest.mark.parametrize(("network", "heaviest"), [(O4, 300), (ET, 1500)])
def test_the_table_gives_the_snr_of_lal(network, heaviest):
    rng = np.random.default_rng(0)
    drawn = random_sources(rng, 300) | {"lambda_1": 0.0, "lambda_2": 0.0}
    drawn["mass_1"], (drawn["chi_1"], drawn["chi_2"]) = (
        np.geomspace(5, heaviest, 300),
        spin_quantile(rng.random((2, 300))),
    )
    drawn["mass_2"] = drawn["mass_1"] * rng.uniform(0.05, 1, 300)
    ours, theirs = (snr_squared(network, each, drawn).sum(axis=1) for each in (WAVEFORM, get_waveform("IMRPhenomD")))
    assert np.abs(np.sqrt(ours / theirs) - 1).max() < 0.003


def test_the_spins_are_those_of_the_cited_magnitudes_and_tilts():
    def cut_normal(mean, std, low):
        return stats.truncnorm((low - mean) / std, (1 - mean) / std, mean, std)

    magnitude, tilt = cut_normal(0.075, 0.367, 0), cut_normal(0.28, 0.97, -1)
    mean = magnitude.mean() * 0.665 * tilt.mean()
    std = np.sqrt(magnitude.moment(2) * (0.665 * tilt.moment(2) + 0.335 / 3) - mean**2)
    assert pytest.approx((mean, std), abs=0.005) == (SPIN_MEAN, SPIN_STD)


def test_the_likelihood_is_bilbys():
    simulated, single, shifts = gw_black_holes_bilby.compare(*gw_black_holes_bilby.EVENTS[3], count=60)
    assert simulated < 0.1 and single < 0.02 and np.abs(shifts).max() < 0.1


@pytest.mark.parametrize("network", [O4, replace(ET, snr_statistic="optimal", snr_threshold=30.0)])
def test_the_true_masses_and_distance_have_uniform_ranks(network):
    ranks, sizes = population_ranks(network, 120)
    assert min(stats.kstest(column, "uniform").pvalue for column in ranks.T) > 0.002
    assert np.median(sizes) > 300


def test_event_posteriors_sampler_gives_black_holes_uniform_ranks():
    ranks, sizes = posterior_ranks(15, samples=100)
    assert len(ranks) == 15 and sizes.min() > 50
    assert min(stats.kstest(column, "uniform").pvalue for column in ranks.T) > 0.003


def test_samples_over_their_prior_follow_the_points():
    detected = detected_black_holes(ET, 3)[1]
    points, samples = event_points(ET, detected, 2), posterior_samples(ET, detected, 2, 3000)
    assert len(points.weight) == POINTS and len(samples["prior"]) == 3000
    weight = 1 / (samples["prior"] * np.prod([samples[name] for name in NAMES], axis=0))
    for name in NAMES:
        difference = np.average(samples[name], weights=weight) - points.weight @ getattr(points, name)
        assert abs(difference) < 0.15 * samples[name].std()


def test_the_first_mergers_do_not_depend_on_how_many_follow():
    process = black_hole_process(ET)
    few, many = (process.simulate(1, share * process.slice_years, np.random.default_rng(1)) for share in (1.01, 2))
    count = len(few["arrival"])
    assert 0 < count < len(many["arrival"]) and few["arrival"].min() > process.slice_years
    np.testing.assert_equal(few, sources.select(many, slice(count)))
    np.testing.assert_equal(event_points(ET, few, 5).weight, event_points(ET, many, 5).weight)


def test_given_mergers_show_the_distance_of_their_universe():
    universe, n = black_hole_process(ET).universe, 2000
    universe = replace(universe, truth=TRUTH | {"Xi0": 2.0, "n_xi": 1.0, "distance_scale": 0.9})
    universe = replace(universe, measurement=Measurement(lensing=0.1))
    given = {"redshift": np.ones(n), "mass_1_source": np.full(n, 30.0), "mass_2_source": np.full(n, 20.0)}
    detected = detect_black_holes(universe, given | {"theta_jn": np.zeros(n)}, np.random.default_rng(0))
    ratio = np.log(detected["luminosity_distance"] / detected["luminosity_distance_em"])
    assert (ratio.mean(), ratio.std()) == pytest.approx((np.log(1.5 * 0.9), 0.1), abs=0.008)
    assert (detected["mass_1"] == 60).all() and (detected["theta_jn"] == 0).all()
    with pytest.raises(InputError, match=r"chi_1\| = 0.90"):
        detect_black_holes(universe, given | {"chi_1": np.full(n, 0.9)}, np.random.default_rng(0))


@pytest.mark.parametrize(("heavier", "lighter", "distance"), [(10, 8, 400), (60, 20, 1200), (250, 200, 900)])
def test_the_table_gives_the_share_that_is_detected(heavier, lighter, distance):
    table, n = pickle.loads(pickle.dumps(tabulate_black_hole_detection(O4))), 60_000
    waves = {name: np.full(n, float(value)) for name, value in zip(NAMES, (heavier, lighter, distance), strict=True)}
    share = len(detect_waves(O4, waves, np.random.default_rng(0))["mass_1"]) / n
    assert 0.05 < share < 0.9 and table(lighter, heavier, distance) == pytest.approx(share, abs=4 * 0.5 / np.sqrt(n))


def test_the_table_is_defined_everywhere():
    mass = np.geomspace(0.1, 1e5, 40)
    chance = tabulate_black_hole_detection(O4)(mass[:, None, None], mass[:, None], np.geomspace(1e-3, 1e8, 30))
    assert (chance >= 0).all() and chance.max() == pytest.approx(1 - 0.3**3, abs=1e-3) and not chance[..., -1].any()


def test_found_injections_and_the_table_give_one_selection_term():
    process, rng = black_hole_process(O4), np.random.default_rng(0)
    found = found_injections([process], 10_000, rng)
    weight = population_density(process)(*(found[name] for name in NAMES)) / found["draw_density"]
    mergers = process.draw_mergers(1_000_000, rng)
    z = mergers["redshift"]
    waves = (
        mergers["mass_1_source"] * (1 + z),
        mergers["mass_2_source"] * (1 + z),
        process.universe.luminosity_distance(z),
    )
    chance = tabulate_black_hole_detection(O4)(*waves)
    error = np.sqrt(weight @ weight + chance.var() / len(z))
    assert abs(weight.sum() - chance.mean()) < 4 * error < 0.15 * chance.mean()


@pytest.mark.parametrize("changes", [{"bbh_gamma": 5.0}, {"bbh_high_peak_mean_drift": 8.0}])
def test_drawing_only_candidates_gives_the_mergers_that_drawing_all_does(changes):
    process, rng = black_hole_process(load_network("o5"), TRUTH | changes), np.random.default_rng(5)
    draws, slices = 400_000, 12
    plain = detect_black_holes(process.universe, process.draw_mergers(draws, rng), rng)
    quick = sources.concatenate([process.simulate(k, np.inf, rng) for k in range(slices)])
    everywhere = (
        23.4
        * process.population.yearly_per_volume(TRUTH | changes)
        * trapezoid(process.redshift_density, process.redshift)
    )
    counts = np.array([len(plain["redshift"]), len(quick["redshift"])])
    yearly = counts / [draws / everywhere, slices * process.slice_years]
    assert yearly[1] == pytest.approx(yearly[0], rel=3.5 * np.sqrt(np.sum(1 / counts)))
    assert counts.min() > 100
    for each in (plain, quick):
        each["noise"] = each["snr_observed"] - each["snr_optimal"]
    assert (
        min(stats.ks_2samp(plain[name], quick[name]).pvalue for name in ("redshift", "mass_1", "mass_2", "noise"))
        > 0.002
    )
