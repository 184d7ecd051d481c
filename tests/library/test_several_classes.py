"""Mixed binaries, and every class in one fit: against plain sums, a brute-force simulation, and closed forms."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import siren_dist as sd
import siren_dist.plot
from siren_dist.choices.engines import choose_engine
from siren_dist.constants import InputError
from siren_dist.gw.sky.black_holes import WaveData, binned_signal
from siren_dist.inference.census import Census
from siren_dist.inference.lattice.points import prepare_points
from siren_dist.inference.mixed.events import ClassPoints, MixedEvent
from siren_dist.inference.mixed.likelihood import MixedLikelihood
from siren_dist.models.follow_up import Sighting
from siren_dist.report.classes import tables
from siren_dist.report.fits import Fits
from siren_dist.simulation import class_hypotheses, sources
from tests.inference.brute_force_classes import class_term, remnant_mass
from tests.io.written_files import SAMPLE_INPUTS

ALL = ["bns", "nsbh", "bbh"]
# Light holes and many stars, so that a small catalog has every kind of event.
TRUTH = {"merger_rate": 400, "nsbh_merger_rate": 60, "bbh_merger_rate": 2, "nsbh_min": 2.2, "limiting_magnitude": 23.5}
MODEL = sd.Model(sources=ALL, counterpart="kilonova", bbh={"mass_law": "power_law_peak"})


@pytest.fixture(scope="module")
def catalog():
    return sd.simulate(MODEL, "a_sharp", years=0.025, truth=TRUTH, seed=2)


def test_stars_have_tides_and_only_a_disrupted_one_has_a_counterpart():
    model = sd.Model(sources="nsbh", counterpart="kilonova")
    table = sd.simulate(model, "a_sharp", years=4, mergers="counted", truth={"limiting_magnitude": 30}).sources
    assert len(table) > 10 and (table.lambda_1 == 0).all() and (table.lambda_2 > 0).all()
    assert table.chi_1.mean() > 0.1 and table.chi_2.abs().max() < 0.05
    assert remnant_mass(*table[["mass_1_source", "mass_2_source", "chi_1"]].to_numpy().T).min() > 0.0099


def test_the_yearly_counts_are_those_of_a_plain_simulation(catalog):
    """Every wave is drawn, and each one's chance of a kilonova is summed: no table takes part."""
    from siren_dist.library.simulation import Simulation
    from siren_dist.models.detection import Neglect
    from siren_dist.simulation.mergers import mergers_seen_by
    from siren_dist.simulation.observation import as_channels_see, detect

    truth = dict(catalog.truth) | {"nsbh_max": 9.0, "nsbh_min_drift": 1.5, "mass_mean_drift": -0.2}
    simulation = Simulation(MODEL, catalog.observing, truth, "all")
    universe, rng, rates = (
        simulation.universe(truth).of_class("nsbh"),
        np.random.default_rng(0),
        simulation.rates(truth),
    )
    kilonova, counts = universe.counterpart, {}
    for name, channel, draws in (("waves", Neglect(), 300_000), ("sirens", kilonova, 60_000)):
        mergers = mergers_seen_by(universe, channel)
        found = detect(mergers, draws, rng)
        z, total_mass = as_channels_see(found)[1::2]
        shines = remnant_mass(found["mass_1"] / (1 + z), found["mass_2"] / (1 + z), found["chi_1"]) > 0.01
        count = shines.sum() if name == "sirens" else len(total_mass)
        counts[name] = count * mergers.per_year(60.0) / draws
        assert rates[0][f"nsbh_{name}_per_year"] == pytest.approx(counts[name], rel=3.5 / count**0.5 + 0.005)


def product_event(rng, heavier, lighter, distance):
    """A wave whose points pair each of 60 masses with each of 150 distances and angles, with an exact chirp mass."""
    ratio = lighter / heavier * np.exp(0.25 * rng.standard_normal(60))
    ratio = np.minimum(ratio, 1 / ratio)
    mass_1 = (heavier * lighter) ** 0.6 / (heavier + lighter) ** 0.2 * (1 + ratio) ** 0.2 / ratio**0.6
    spin, cos = np.clip(0.2 - np.log(ratio * heavier / lighter), -0.8, 0.8), rng.uniform(0.2, 1, 150)
    distances = distance * (0.4 + 0.6 * cos) * np.exp(0.08 * rng.standard_normal(150))
    columns = np.repeat(mass_1, 150), np.repeat(mass_1 * ratio, 150), np.tile(distances, 60), np.ones(9000)
    points = ClassPoints(**prepare_points(*columns), cos_iota=np.tile(cos, 60), chi_1=np.repeat(spin, 150))
    return MixedEvent(dict.fromkeys(ALL, points), 0, Sighting(False, False, True))


DRIFTS = {"mass_mean_drift": 0.3, "nsbh_slope_drift": 2.0, "bbh_peak_mean_drift": 5.0}


@pytest.mark.parametrize(("counterpart", "drifts"), [("kilonova", {}), ("gaussian+kilonova", DRIFTS)])
def test_each_class_term_of_a_dark_event_is_the_plain_sum(catalog, counterpart, drifts):
    laws = {"mass_law": "bimodal", "counterpart": counterpart, "priors": drifts | {"nsbh_min": 2.0, "bbh_min": 2.0}}
    model = MODEL.replace(**laws).hypermodel(TRUTH, [catalog.observing.survey.epochs[0].follow_up], "all")
    rng = np.random.default_rng(3)
    shapes = [(1.6, 1.45, 700), (2.9, 1.7, 800), (4.0, 1.5, 700), (9.0, 1.7, 1200), (5.5, 3.0, 900)]
    events, selections = [product_event(rng, *each) for each in shapes], catalog.selections(model, choose_engine())
    likelihood = MixedLikelihood([], selections, model, [0], Census(np.array([[5.0]]), None, events))
    p = {name: each.truth for name, each in MODEL.replace(**laws).possible_parameters.items() if name in model.priors}
    p |= model.fixed | {"H0": 75.0, "bbh_taper": 2.0, "theta_core": 8.0}
    terms = likelihood.class_terms({name: p[name] for name in model.free}, 6)[..., 0]
    plain = np.array([[class_term(model, name, event.points[name], p) for event in events] for name in ALL])
    chances = plain / plain.sum(axis=0)
    assert np.logaddexp.reduce(terms) == pytest.approx(np.log(plain.sum(axis=0)), abs=0.02)
    assert terms[chances > 0.02] == pytest.approx(np.log(plain[chances > 0.02]), abs=0.02)
    assert (np.sort(chances, axis=0)[-2] > 0.02).sum() >= 2  # some could be of two classes


def test_a_bright_events_odds_between_the_classes_are_the_plain_sums(catalog):
    model = sd.Likelihood(catalog, MODEL.replace(mass_law="bimodal")).hypermodel
    bright = catalog.prepared(model, choose_engine())[0]
    z = bright.table.redshift
    points = product_event(np.random.default_rng(4), 2.5 * (1 + z), 1.4 * (1 + z), 500).points["bns"]
    weights = points.mass_part(in_logarithms=False)[0]
    event = bright._replace(
        points={"bns": points, "nsbh": points}, table=replace(bright.table, mass_samples=(*points.masses, weights))
    )
    likelihood = MixedLikelihood(
        [event], catalog.selections(model, choose_engine()), model, [1], Census(np.zeros((1, 1)))
    )
    p = model.middle | {"H0": 70.0, "nsbh_min": 2.0, "mass_mean": 1.35, "mass_std": 0.1, "kilonova_magnitude": -16.0}
    stars, mixed, holes = likelihood.class_terms({name: p[name] for name in model.free}, 2)[:, 0, 0]
    plain = [class_term(model, name, points, p, redshift=z) for name in ALL[:2]]
    assert stars - mixed == pytest.approx(np.log(plain[0] / plain[1]), abs=0.02)
    assert abs(stars - mixed) < 4 and holes == -np.inf


def test_the_evidence_of_a_narrower_prior_is_that_of_the_wider_ones_points(catalog):
    """Under a mixed binary's prior on the star's spin, a pair of holes' points give the evidence by reweighting."""
    k = int(np.flatnonzero(catalog.dark["black_holes"] == 2)[0])
    source, online = sources.one_source(catalog.dark, k), catalog.dark["online"][k]
    network, rng = catalog.observing.instruments[0].network, np.random.default_rng(0)
    data = WaveData.of(network, binned_signal(network, source, online), source, online, rng)
    wide, free = class_hypotheses.class_prior(2)
    box, precision = wide.box.copy(), wide.precision.copy()
    box[:, 2], precision[2] = (-0.1, 0.2), 0.0
    of_wide, of_narrow = (data.points(x, free, rng, 4) for x in (wide, replace(wide, box=box, precision=precision)))
    gaussian = np.exp(-(((of_wide.chi_1 - 0.02) / 0.21) ** 2) / 2) / (0.21 * np.sqrt(2 * np.pi))
    factor = of_wide.weight @ ((np.abs(of_wide.chi_1 - 0.05) < 0.15) / 0.3 / gaussian)
    assert of_narrow.log_evidence == pytest.approx(of_wide.log_evidence + np.log(factor), abs=0.08)


def test_the_rates_enter_as_poisson_counts_or_else_by_their_ratios(catalog):
    timed, untimed = sd.Likelihood(catalog, MODEL), sd.Likelihood(catalog[1:], MODEL)
    doubled = {name: 2 * TRUTH[name] for name in TRUTH if name.endswith("rate")}
    expected = catalog.rates[0]["waves_per_year"] * 0.025
    assert timed(doubled) - timed({}) == pytest.approx(len(catalog) * np.log(2) - expected, abs=0.05)
    assert untimed(doubled) == pytest.approx(untimed({}), abs=1e-6)
    assert pickle.loads(pickle.dumps(timed))({"H0": 66}) == timed({"H0": 66})


def test_a_fit_gives_each_events_class_and_a_saved_catalog_the_same_likelihood(catalog, tmp_path):
    free = ("H0", "merger_rate", "nsbh_merger_rate", "bbh_merger_rate")
    fixed = {name: catalog.truth[name] for name in sd.Likelihood(catalog, MODEL).priors if name not in free}
    likelihood = sd.Likelihood(catalog, MODEL.replace(priors=fixed))
    result, table = sd.fit(likelihood, effective_samples=600), catalog.sources
    chances = np.array([result["classes"][f"p_{name}"] for name in ALL])
    assert set(table.source_class) == set(ALL) and table.has_counterpart.any()
    assert chances.sum(axis=0) == pytest.approx(1) and np.mean(chances.argmax(axis=0) == table.black_holes) > 0.9
    assert np.array_equal(result["classes"]["has_counterpart"], table.has_counterpart)
    assert all(abs(result["summary"][f"{name}_bias_sigma"]) < 3.5 for name in free)
    reopened = sd.Likelihood(sd.open_catalog(catalog[:6].save(tmp_path / "saved.zarr")), MODEL)
    assert reopened({"H0": 64}) == pytest.approx(sd.Likelihood(catalog[:6], MODEL)({"H0": 64}))
    assert [len(each) for each in catalog[:3].posteriors()] == [4000] * 3


def test_what_cannot_be_done_is_refused_by_name(catalog):
    with pytest.raises(InputError, match="engine=joint cannot fit sources"):
        sd.fit(sd.Likelihood(catalog, MODEL), engine="joint")
    with pytest.raises(InputError, match="mergers=bright would leave"):
        sd.Likelihood(catalog, MODEL, mergers="bright")
    with pytest.raises(InputError, match="nsbh_star_radius cannot be free"):
        sd.Likelihood(catalog, MODEL.replace(priors={"nsbh_star_radius": [10, 14]}))
    with pytest.raises(InputError, match="`population` is the truth of one class"):
        sd.simulate(MODEL, "a_sharp", years=1, population={}, population_years=1)
    with pytest.raises(InputError, match="leave matter outside the hole"):
        sd.simulate(sd.Model(sources="nsbh"), "a_sharp", n_events=2, truth={"nsbh_min": 12, "nsbh_max": 20})


def all_fixed_but(model, *free):
    return {name: each.truth for name, each in model.parameters.items() if each.prior and name not in free}


def test_the_command_stores_the_classes_reports_them_and_gains_a_size(tmp_path):
    model = sd.Model(sources=["nsbh", "bbh"])
    priors = [f"priors.{name}={x}" for name, x in all_fixed_but(model, "H0", "nsbh_merger_rate").items()]
    words = ("sources=[bbh,nsbh]", "network=a_sharp", "truth.nsbh_merger_rate=300", "realizations=1", "injections=1000")
    words += ("cluster.workers=1", "cluster.dashboard=null", "fit.effective_samples=600", f"store={tmp_path}/s.zarr")
    sd.run(*words, *priors, "n_events=4", "report=false")
    study = sd.open_study(sd.run(*words, *priors, "n_events=[4,8]", "report=false"))
    chances = study["classes"]["p_nsbh"].squeeze().values
    assert np.isfinite(chances).sum(axis=1).tolist() == [4, 8] and (study["summary"]["status"] == "ok").all()
    assert np.array_equal(chances[1] > 0.5, study["dark"]["black_holes"].squeeze() == 1)
    assert tables(Fits(study))[0].rows[0][-1] == str(np.sum(chances[1] > 0.5))
    assert len(sd.plot.population(study).axes) == 6


def real_list():
    """A bright pair of stars, a wave like GW230529, and a pair of holes."""
    rng = np.random.default_rng(0)
    masses = np.sort(rng.normal(35, 4, (2, 3000)), axis=0)
    holes = {"mass_1": masses[1], "mass_2": masses[0], "luminosity_distance": rng.normal(1200, 150, 3000)}
    bright = {"samples": SAMPLE_INPUTS / "samples_bright.csv", "redshift": 0.01, "redshift_error": 6e-4}
    return [
        {"name": "gap", "samples": SAMPLE_INPUTS / "samples_mass_gap.csv", "counterpart": "none"},
        {"name": "bright", "counterpart": "burst"} | bright,
        {"name": "holes", "samples": pd.DataFrame(holes), "counterpart": "none"},
    ]


def test_real_events_of_every_class_need_no_labels():
    catalog = sd.read_events(real_list(), network="o4", distance_prior="d2")
    model = sd.Model(sources=ALL)
    model = model.replace(priors=all_fixed_but(model, "H0", "nsbh_min") | {"mass_mean": 1.4, "mass_std": 0.2})
    likelihood = sd.Likelihood(catalog, model)
    result = sd.fit(likelihood, effective_samples=600)
    assert likelihood.label == "gaussian" and result["summary"]["status"] == "ok"
    assert np.argmax([result["classes"][f"p_{name}"] for name in ALL], axis=0).tolist() == [1, 0, 2]
    with pytest.raises(InputError, match=r"gap: no fitted class of merger explains it.*sources=nsbh"):
        sd.Likelihood(catalog, sd.Model(sources=["bns", "bbh"], priors={"bbh_secondary_min": 3.5}))


def test_a_list_whose_runs_each_cover_one_class_is_the_product_of_their_fits():
    """The holes' injections hold no star, and the stars' hold no hole: so the rates cancel in each run."""
    _, bright, holes = real_list()
    rng = np.random.default_rng(1)
    masses = np.sort(np.exp(rng.uniform(np.log(8), np.log(150), (2, 20_000))), axis=0)
    found = {"mass_1": masses[1], "mass_2": masses[0], "luminosity_distance": rng.uniform(10, 3000, 20_000)}
    holes["injections"] = pd.DataFrame(found | {"draw_density": 1 / masses.prod(axis=0)})
    bright["injections"] = SAMPLE_INPUTS / "injections_aligned.h5"
    laws = {"priors": {"mass_mean": 1.4, "mass_std": 0.2}, "counterpart": "neglect"}

    def curve(events, model):
        likelihood = sd.Likelihood(sd.read_events(events, distance_prior="d2"), model)
        values = {name: likelihood.parameters[name].truth for name in likelihood.priors} | {"H0": [60, 70, 85]}
        return np.diff(likelihood(values))

    apart = curve([bright], sd.Model(**laws)) + curve([holes], sd.Model(sources="bbh"))
    together = sd.Model(sources=["bns", "bbh"], **laws)
    fewer = together.replace(priors=laws["priors"] | {"merger_rate": 5})
    assert curve([bright, holes], together) == pytest.approx(apart, abs=0.02)
    assert curve([bright, holes], fewer) == pytest.approx(apart, abs=0.02)
