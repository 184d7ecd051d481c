"""What a wave says under each class of merger that it could be of.

The classes differ in their spins and tides, so each has a likelihood of its own in the masses and the distance:

    L_class(m1, m2, d) = the mean of L over that class's laws of spins and tides, and over all else

The same data are weighed under each, with one waveform, and the weights keep their absolute scale.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.gw.detectors.network import Network
from siren_dist.gw.likelihood.frame import BINS, signal_frame
from siren_dist.gw.sampling.black_hole_proposal import IntrinsicPrior
from siren_dist.gw.sky.black_holes import LikelihoodPoints, WaveData, binned_signal
from siren_dist.gw.sky.sky_map import true_template_map
from siren_dist.gw.waveforms.tidal import TidalPhenomD
from siren_dist.models.detection_table import equal_mass
from siren_dist.models.merger_classes import (
    CLASSES,
    HEAVIEST_STAR_MSUN,
    LIGHTEST_HOLE_MSUN,
    extreme_stretches,
    possible_classes,
)
from siren_dist.models.population import SPIN_LIMIT, TIDE_LIMIT
from siren_dist.simulation import sources
from siren_dist.simulation.black_holes import SPIN_PRIOR

WAVEFORM = TidalPhenomD()
_WIDEST_STARS = 0.75  # the asymmetry of two neutron stars: a mass ratio of 1/7
_HOPELESS = 12.0  # a class whose ln evidence is this far below another's is left out


def class_prior(holes: int) -> tuple[IntrinsicPrior, np.ndarray]:
    """That of a binary whose heaviest `holes` bodies are black holes, and which of a waveform's rows it frees."""
    box, mean, precision = SPIN_PRIOR.box.copy(), SPIN_PRIOR.mean.copy(), SPIN_PRIOR.precision.copy()
    spins, tides = slice(2 + holes, 4), slice(4 + holes, 6)
    box[:, spins], mean[spins], precision[spins] = [[-SPIN_LIMIT], [SPIN_LIMIT]], 0.0, 0.0
    box[1, tides], mean[tides] = TIDE_LIMIT, TIDE_LIMIT / 2
    box[1, 1] = box[1, 1] if holes else _WIDEST_STARS
    return IntrinsicPrior(box, 0.0, mean, precision), np.array([True] * 4 + [holes < 1, holes < 2, True])


_PRIORS = {name: class_prior(holes) for holes, name in enumerate(CLASSES)}


def _rival_prior(name: str, known: LikelihoodPoints) -> tuple[IntrinsicPrior, np.ndarray]:
    """That of a class, within the asymmetries at which a wave of this chirp mass has a heavier body of its kind."""
    (prior, free), (least, most) = _PRIORS[name], extreme_stretches(known.luminosity_distance)
    asymmetry, chirp = np.linspace(0.0, 0.9, 91), equal_mass(known.mass_1, known.mass_2)
    heavier, box = (1 + asymmetry) / equal_mass(1 + asymmetry, 1 - asymmetry), prior.box.copy()
    if name == "bns":
        box[1, 1] = np.clip(np.interp(HEAVIEST_STAR_MSUN * (most / chirp).max(), heavier, asymmetry), 0.05, box[1, 1])
    else:
        box[0, 1] = np.interp(LIGHTEST_HOLE_MSUN * (least / chirp).min(), heavier, asymmetry)
    return replace(prior, box=box), free


class Hypotheses(NamedTuple):
    points: dict[str, LikelihoodPoints]  # by class
    sky_area: float  # deg2, as the cut on area has it
    effective_points: float  # of the true class


def observe_classes(
    network: Network,
    detected: Mapping[str, Array],
    k: int,
    classes: Collection[str] = CLASSES,
    *,
    noise: bool = True,
    effort: int = 1,
    has_area_cut: bool = False,
) -> Hypotheses:
    """The likelihoods of detected merger k under these classes, in the noise of its `noise_seed`.

    `effort` multiplies the points. Its own class is sampled first, only to see which others its masses allow.
    """
    rng = np.random.default_rng(int(detected["noise_seed"][k]))
    source, online = sources.one_source(detected, k), detected["online"][k]
    own = CLASSES[int(source["black_holes"])]
    if has_area_cut and own != "bbh":  # in the bins, and so with the noise, that the cut was made on
        signal = signal_frame(network, WAVEFORM, source, online, BINS)
    else:
        signal = binned_signal(network, source, online, WAVEFORM)
    data = WaveData.of(network, signal, source, online, rng if noise else None)
    first = data.points(*_PRIORS[own], rng, effort)
    points, area = {own: first}, first.sky_area
    for name in possible_classes(first.mass_1, first.mass_2, first.luminosity_distance, first.weight):
        least = max(each.log_evidence for each in points.values()) - _HOPELESS
        if (
            name != own
            and name in classes
            and (other := data.points(*_rival_prior(name, first), rng, effort, least)).log_evidence > least
        ):
            points[name] = other
    if has_area_cut and points.keys() != {"bbh"}:
        area = true_template_map(data.sites, signal, source).area()
    return Hypotheses(points, area, first.effective_points)
