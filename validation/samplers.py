"""The default sampler against nautilus, on the same likelihood: means, widths, evidence and CPU time.

python -m validation.samplers [--case 3g]

The catalogs are the first of each calibration. Each fit's numbers are kept, so a stopped command resumes.
"""

import json
import time

import numpy as np

from siren_dist.app.compose import load_config
from siren_dist.app.experiments import build_experiment
from siren_dist.inference.marginal.engine import likelihood_of
from siren_dist.inference.samplers.importance import ImportanceSampler
from siren_dist.inference.samplers.nested import NautilusSampler
from siren_dist.numerics.threads import one_thread
from validation import calibration
from validation.studies import arguments, show, verdict

FITS = {"lvki": 8, "3g": 4}
# At its defaults nautilus spends nine tenths of its time on training networks. These settings make it far quicker.
SAMPLERS = {"ours": ImportanceSampler(), "nautilus": NautilusSampler(live_points=500, networks=1)}
EFFECTIVE_SAMPLES = 2000  # of every parameter, from both


def measure(sampler, likelihood, step, seed):
    def counted(values, cuts):
        parts = likelihood.parts(values, cuts)
        calls.append(parts.shape[1])
        return parts

    priors = {name: likelihood.model.priors[name] for name in likelihood.model.free}
    calls, start = [], time.process_time()
    (posterior,) = sampler.sample(counted, priors, [step], EFFECTIVE_SAMPLES, np.random.default_rng(seed))
    seconds, weights = time.process_time() - start, posterior.weights
    means = {name: weights @ values for name, values in posterior.values.items()}
    return {
        "mean": means,
        "std": {name: np.sqrt(weights @ (values - means[name]) ** 2) for name, values in posterior.values.items()},
        "log_evidence": posterior.log_evidence,
        "seconds": seconds,
        "calls": sum(calls),
        "ess": min(posterior.effective_samples.values()),
        "chains": bool(np.ptp(weights) < 1e-6 * weights.max()),  # equal weights
    }


@one_thread()
def both(args, case, row):
    experiment = build_experiment(load_config("experiment=calibration", *calibration.CASES[case][1]))
    files = {name: args.folder / "samplers" / f"{case}_{row}_{name}.json" for name in SAMPLERS}
    if missing := [name for name, file in files.items() if not file.exists()]:
        catalog = experiment.common(row, {}).catalog(experiment.size)
        model, engine = experiment.any_model, experiment.plan.engine
        events, selections = catalog.prepared(model, engine), catalog.selections(model, engine)
        likelihood = likelihood_of(events, selections, model, [len(events)], None)
        likelihood.parts(model.middle, (0, 1))  # compiled before it is timed
        for name in missing:
            files[name].parent.mkdir(parents=True, exist_ok=True)
            files[name].write_text(json.dumps(measure(SAMPLERS[name], likelihood, len(events), row)))
    return [json.loads(file.read_text()) for file in files.values()]


def compare(ours, theirs):
    """The worst parameter's differences in mean and width, that in ln evidence, and the ratio of the costs."""
    return (
        max(abs(ours["mean"][name] - theirs["mean"][name]) / std for name, std in theirs["std"].items()),
        max(abs(ours["std"][name] / std - 1) for name, std in theirs["std"].items()),
        abs(ours["log_evidence"] - theirs["log_evidence"]),
        (theirs["seconds"] / theirs["ess"]) / (ours["seconds"] / ours["ess"]),
    )


if __name__ == "__main__":
    options, rows, every = arguments(__doc__, FITS), [], []
    for case in options.case:
        fits = [both(options, case, row) for row in range(options.realizations or FITS[case])]
        numbers = np.array([compare(*fit) for fit in fits])
        mean, width, evidence = numbers[:, :3].max(axis=0)
        cost = f"{np.median(numbers[:, 3]):.0f} ({numbers[:, 3].min():.0f} to {numbers[:, 3].max():.0f})"
        hard = sum(ours["chains"] for ours, _ in fits)
        rows.append([case, str(len(fits)), str(hard), f"{mean:.2f}", f"{100 * width:.1f}", f"{evidence:.2f}", cost])
        every.append(numbers)
    header = ["catalogs", "fits", "by chains", "mean, sigma", "width, %", "ln evidence", "CPU time, nautilus over ours"]
    show("The largest differences from nautilus", header, rows)
    mean, width, evidence, ratio = np.vstack(every).T
    checks = {
        "every mean agrees within 0.15 sigma": mean.max() < 0.15,
        "every width agrees within 10%": width.max() < 0.1,
        "every ln evidence agrees within 0.2": evidence.max() < 0.2,
        f"an effective sample costs a tenth as much or less (median ratio {np.median(ratio):.0f})": np.median(ratio)
        > 10,
    }
    raise SystemExit(verdict(checks))
