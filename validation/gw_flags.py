"""How often a simulated event's samples are flagged, over universes drawn from the priors as a calibration does.

    python -m validation.gw_flags [NETWORK [UNIVERSES [FIRST [OVERRIDE ...]]]]

Each universe gives 100 events. Flags are too rare to count, so the margin is shown too: the lowest effective sizes,
where half of the samples would be a flag, and the longest times. A universe depends on its number alone.
"""

import sys
import time

import numpy as np

from siren_dist.app.compose import load_config
from siren_dist.app.experiments import build_experiment
from siren_dist.gw.posterior import infer
from siren_dist.numerics.threads import one_thread
from siren_dist.simulation.catalog import SimulatedEvent, simulate_catalog
from validation.gw_sources import TAYLORF2
from validation.studies import add_row, note, verdict

EVENTS = 100
PRIORS = ("priors.w0=[-2,-0.3]", "priors.Xi0=[0.4,3]")


def simulated_events(simulation, universes):
    """(seed, network, event) of each event of these universes."""
    for number in universes:
        rng = np.random.default_rng(number)
        universe = simulation.universe(simulation.with_priors().draw(rng))
        catalog = simulate_catalog(universe, EVENTS, rng)
        for index in range(EVENTS):
            yield (number, index), universe.network, SimulatedEvent.of(catalog, index)


@one_thread()
def survey(config, universes):
    """For each event: its universe, its index, its effective size over its samples, and its CPU seconds."""
    simulation = build_experiment(config).simulation
    approximant, rows = simulation.observing.approximant, []
    for seed, network, event in simulated_events(simulation, universes):
        start, rng = time.process_time(), np.random.default_rng(seed)
        posterior = infer(network, TAYLORF2, event.source, approximant, rng, event.online, event.snr_noise)
        rows.append((*seed, posterior.ess / approximant.samples, time.process_time() - start))
    return np.array(rows)


if __name__ == "__main__":
    count, first = int((sys.argv[2:] or [200])[0]), int((sys.argv[3:] or [0])[0])
    network = (sys.argv[1:] or ["lvki"])[0]
    config = load_config("experiment=calibration", f"network={network}", *PRIORS, *sys.argv[4:])
    survey(config, [first])  # loads the kernels
    rows = survey(config, range(first, first + count))
    share, milliseconds = rows[:, 2], 1e3 * rows[:, 3]
    flagged, low = (share < 0.5).sum(), (share < 0.8).sum()
    note(f"Of {len(rows):,} events {flagged} are flagged, and {low} have an effective size under 80% of their samples.")
    note(f"An event's CPU time averages {milliseconds.mean():.1f} ms, with a median of {np.median(milliseconds):.1f}.")
    for title, order in (("The lowest effective sizes", share.argsort()), ("The longest", (-milliseconds).argsort())):
        for universe, event, size, seconds in rows[order[:5]]:
            cells = {"effective size": f"{size:.0%}", "seconds": f"{seconds:.2f}"}
            add_row(title, {"universe": int(universe), "event": int(event)} | cells)
    raise SystemExit(verdict({"no event is flagged": share.min() >= 0.5}))
