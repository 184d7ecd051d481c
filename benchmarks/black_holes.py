"""The likelihood and the fit of 250 black holes beside gwpopulation's, on one core.

    python -m benchmarks.black_holes [--python PYTHON]

Both get the same 4000 samples of each event and the same injections. A fit by nautilus on gwpopulation's likelihood
would take hours, so nautilus runs on ours, and each of its calls is charged gwpopulation's time. Its own time is not.
"""

import time

import numpy as np

from siren_dist.numerics.threads import one_thread
from validation.black_holes import EVENTS, ask_gwpopulation, command_line, shared_events
from validation.samplers import SAMPLERS, compare, measure
from validation.studies import note, show, verdict

BATCH, REPEATS, PEER_CALLS = 512, 10, 12


def seconds_a_point(likelihood, points):
    start = time.process_time()
    for _ in range(REPEATS):
        count = likelihood.parts(points, (0, EVENTS + 1)).size
    return (time.process_time() - start) / REPEATS / count


@one_thread()
def main(folder, python):
    _, posteriors, found, likelihood = shared_events(folder)
    priors = {name: likelihood.model.priors[name] for name in likelihood.model.free}
    (warm,) = SAMPLERS["ours"].sample(likelihood.parts, priors, [EVENTS + 1], 600, np.random.default_rng(1))
    rows = np.random.default_rng(0).choice(len(warm.weights), BATCH, p=warm.weights)
    batch, few, one = ({name: x[rows[:n]] for name, x in warm.values.items()} for n in (BATCH, PEER_CALLS, 1))
    theirs = float(ask_gwpopulation(folder, python, posteriors, found, few)["seconds"])
    call, alone = seconds_a_point(likelihood, batch), seconds_a_point(likelihood, one)
    ours, nautilus = (measure(sampler, likelihood, EVENTS + 1, 0) for sampler in SAMPLERS.values())
    costs = {  # ours, theirs, and the ratio that must be reached
        f"ln L at a point, in a batch of {BATCH}": (call, theirs, 1000),
        "ln L at a lone point": (alone, theirs, 0),
        "a fit, for each effective sample": (
            ours["seconds"] / ours["ess"],
            theirs * nautilus["calls"] / nautilus["ess"],
            2000,
        ),
    }
    table = [[work, f"{1e3 * a:.3g}", f"{1e3 * b:,.0f}", f"{b / a:,.0f}"] for work, (a, b, _) in costs.items()]
    show("CPU milliseconds", ["work", "ours", "gwpopulation", "ratio"], table)
    for name, fit in zip(SAMPLERS, (ours, nautilus), strict=True):
        note(f"{name}: {fit['calls']:,} calls and {fit['seconds']:.1f} s for {fit['ess']:.0f} effective samples")
    mean, width, evidence, _ = compare(ours, nautilus)
    checks = {f"{work}: {must} times as fast": b / a >= must for work, (a, b, must) in costs.items() if must}
    agree = f"the two samplers agree: means to {mean:.2f} sigma, widths to {width:.0%}, ln evidence to {evidence:.2f}"
    return verdict(checks | {agree: mean < 0.15 and width < 0.1 and evidence < 0.2})


if __name__ == "__main__":
    options = command_line(__doc__).parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    raise SystemExit(main(options.folder, options.python))
