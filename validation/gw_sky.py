"""P-P tests with the sky free, and the sky map's area beside the posterior's.

    python -m validation.gw_sky [EVENTS [NETWORK ...]]

Sources come from the sampler's own prior, and meet the network's duty cycle. The rank called `position` is that of
the distance to the tenth nearest sample, among the samples and the truth: it is uniform if the credible regions are
right in two dimensions, whatever their shape. Flagged events are counted and kept.
"""

import copy
import sys

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import kstest

from siren_dist.choices.networks import load_network
from siren_dist.gw.posterior import Approximant, infer
from siren_dist.gw.sky.response import direction_of
from siren_dist.gw.sky.sky_map import sky_area
from siren_dist.numerics.threads import one_thread
from validation.gw_pp import detected_sources
from validation.gw_sources import TAYLORF2, chirp_mass
from validation.studies import UNIFORM, add_row, formatted, verdict

FREE_SKY = ("masses", "spins", "sky")
NAMES = ("luminosity_distance", "ra", "dec", "theta_jn", "psi", "phase", "geocent_time")


def with_truth(samples, source):
    """Each quantity for the truth, and then for the samples."""
    both = {name: np.append(source[name], values) for name, values in samples.items()}
    directions = direction_of(both["ra"], both["dec"], 0.0).T
    position = KDTree(directions).query(directions, [11])[0][:, 0]
    return {"position": position, **{name: both[name] for name in NAMES}, "chirp mass": chirp_mass(both)}


@one_thread()
def pp_test(name, events, samples=500, seed=0):
    """Each quantity's Kolmogorov-Smirnov p-value; how many were flagged; each posterior's area over its map's."""
    network, approximant = load_network(name), Approximant(free=FREE_SKY, samples=samples)
    rng, ranks, ratios, flagged = np.random.default_rng(seed), [], [], 0
    for source, online, noise in detected_sources(network, 0.05, rng):
        area = sky_area(network, TAYLORF2, source, copy.deepcopy(rng), online, noise)
        posterior = infer(network, TAYLORF2, source, approximant, rng, online, noise)
        flagged += str(posterior.status) != "ok"
        ratios.append(posterior.sky_area / area)
        values = with_truth(posterior.samples, source)
        ranks.append([((each[1:] < each[0]).sum() + rng.random()) / (samples + 1) for each in values.values()])
        if len(ranks) == events:
            break
    p_values = [kstest(column, "uniform").pvalue for column in np.transpose(ranks)]
    return dict(zip(values, p_values, strict=True)), flagged, np.array(ratios)


if __name__ == "__main__":
    events, networks, found = int((sys.argv[1:] or [1000])[0]), sys.argv[2:] or ["lvki", "a_plus", "et_2l"], []
    for name in networks:
        p_values, flagged, ratios = pp_test(name, events)
        cells = {"network": name} | formatted(p_values, p_values.values(), ".2g") | {"flagged": flagged}
        add_row(f"The Kolmogorov-Smirnov p of the truths' ranks, for {events} events", cells)
        cells = formatted(("5%", "median", "95%"), np.percentile(ratios, [5, 50, 95]), ".2f")
        add_row("The posterior's area over that of the sky map, which a cut on area uses", {"network": name} | cells)
        found += p_values.values()
    raise SystemExit(verdict({UNIFORM: min(found) * len(found) > 0.01}))
