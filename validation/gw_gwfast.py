"""Against gwfast: SNRs, Fisher errors, and the paper's formula built from gwfast's Fisher matrices.

    python -m validation.gw_gwfast [snr] [fisher] [formula]

gwfast's cross polarization has the opposite sign to LAL's, so its inclination is pi less ours; and so has its time.
"""

import contextlib
import io
import sys

import numpy as np

from siren_dist import event_likelihood
from siren_dist.choices.locations import CONF
from siren_dist.choices.networks import load_network, network_settings
from siren_dist.choices.noise_curves import IN_GWFAST, TABLES, gwfast_path
from siren_dist.gw.detectors.antenna import patterns_along
from siren_dist.gw.detectors.network import sidereal_angle
from siren_dist.gw.snr import snr_squared
from siren_dist.gw.waveforms.waveform import get_waveform
from validation.gw_sources import SOURCE, at_snr, chirp_mass, random_sources, rows
from validation.studies import add_row, formatted, verdict

BUILT_IN = sorted(path.stem for path in (CONF / "network").glob("*.yaml"))


def quiet():
    return contextlib.redirect_stdout(io.StringIO())


def published_curve(curve):
    """gwfast's own copy, so that our tables are checked too. It has none of A#."""
    origin, name = curve.split(":")
    if origin == "gwfast" or name in IN_GWFAST:
        return gwfast_path(IN_GWFAST.get(name, name))
    return TABLES / f"{name}.txt"


def gwfast_network(name, waveform="taylorf2", only=None, jit=False):
    """Our sites and curves, in gwfast. Its warm-up is left out: it takes seconds, at a size that we never use."""
    with quiet():
        import jax
        from gwfast import network, signal, waveforms

        class Signal(signal.GWSignal):
            def _init_jax(self):
                self._SignalDerivatives_use = self._SignalDerivatives
                if jit:
                    flags = ["use_chi1chi2", "use_m1m2", "use_prec_ang", "computeAnalyticalDeriv"]
                    flags += ["computeDerivFinDiff", "stepNDT", "methodNDT"]
                    self._SignalDerivatives_use = jax.jit(self._SignalDerivatives, static_argnames=flags)

        taylorf2 = waveform == "taylorf2"
        model = waveforms.TaylorF2_RestrictedPN(is_tidal=True) if taylorf2 else getattr(waveforms, waveform)()
        settings = network_settings(name)
        signals = {
            key: Signal(
                model,
                psd_path=str(published_curve(site["noise_curve"])),
                detector_shape="L" if site["shape"] == "L" else "T",
                det_lat=site["latitude"],
                det_long=site["longitude"],
                det_xax=site["bisector"],
                fmin=site["minimum_frequency"],
                useEarthMotion=settings["earth_rotation"],
                jitCompileDerivs=jit,
                verbose=False,
            )
            for key, site in settings["detectors"].items()
            if only is None or key in only
        }
        return network.DetNet(signals, verbose=False)


def to_gwfast(sources):
    p = dict(zip(sources, np.broadcast_arrays(*map(np.atleast_1d, sources.values())), strict=True))
    renamed = {"chi1z": "chi_1", "chi2z": "chi_2", "Lambda1": "lambda_1", "Lambda2": "lambda_2", "psi": "psi"}
    return {
        **{theirs: p[ours].copy() for theirs, ours in renamed.items()},
        **{"Mc": chirp_mass(p), "eta": p["mass_1"] * p["mass_2"] / (p["mass_1"] + p["mass_2"]) ** 2},
        **{"dL": p["luminosity_distance"] / 1e3, "iota": np.pi - p["theta_jn"], "Phicoal": -2 * p["phase"]},
        **{"theta": np.pi / 2 - p["dec"], "phi": p["ra"].copy()},
        "tcoal": sidereal_angle(p["geocent_time"]) / (2 * np.pi) % 1,
    }


# The linear coordinates of the Fisher matrix: (Mc, eta, distance, theta_jn, chi_1, chi_2, psi, phase).
NAMES = ("chirp mass", "eta", "luminosity_distance", "theta_jn", "chi_1", "chi_2", "psi", "phase")


def coordinates(source):
    theirs = to_gwfast(source)
    return np.array([theirs["Mc"][0], theirs["eta"][0], *(source[name] for name in NAMES[2:])])


def parameters(x):
    total, asymmetry = x[0] / x[1] ** 0.6, np.sqrt(1 - 4 * x[1])
    masses = {"mass_1": total * (1 + asymmetry) / 2, "mass_2": total * (1 - asymmetry) / 2}
    return masses | dict(zip(NAMES[2:], x[2:], strict=False))


def fisher_matrices(theirs, sources, res=1000, batch=1):
    """gwfast's, in `NAMES`: (sources, 8, 8). Its eta moves at fixed tidal combinations, ours at fixed tides."""
    from gwfast.gwfastUtils import Lamt_delLam_from_Lam12

    p = to_gwfast(sources)
    index = next(iter(theirs.signals.values())).wf_model.ParNums
    with quiet():  # a few at a time: its memory grows as the square of sources times frequencies
        each = [{name: column[i : i + batch] for name, column in p.items()} for i in range(0, len(p["Mc"]), batch)]
        matrices = np.concatenate([np.array(theirs.FisherMatr(part, res=res), float).T for part in each])
    jacobian = np.zeros((len(matrices), len(index), len(NAMES)))
    scales = {"Mc": 1, "eta": 1, "dL": 1e-3, "iota": -1, "chi1z": 1, "chi2z": 1, "psi": 1, "Phicoal": -2}
    for column, (name, scale) in enumerate(scales.items()):
        jacobian[:, index[name], column] = scale
    above, below = (Lamt_delLam_from_Lam12(p["Lambda1"], p["Lambda2"], p["eta"] + h) for h in (1e-7, -1e-7))
    for name, high, low in zip(("LambdaTilde", "deltaLambda"), above, below, strict=True):
        jacobian[:, index[name], 1] = np.array(high - low) / 2e-7
    return jacobian.transpose(0, 2, 1) @ matrices @ jacobian


def snr_error(name, waveform="taylorf2", masses=(1.1, 1.8), n=200):
    """The largest relative difference in the network's SNR."""
    sources = random_sources(np.random.default_rng(0), n, masses)
    with quiet():
        expected = gwfast_network(name, waveform).SNR(to_gwfast(sources), res=4000)
    ours = np.sqrt(snr_squared(load_network(name), get_waveform(waveform), sources).sum(axis=1))
    return float(np.abs(ours / np.array(expected) - 1).max())


def check_snr():
    cases = [(name, "taylorf2", (0.2, 15.0)) for name in BUILT_IN]
    cases += [("lvki", "IMRPhenomD", (5.0, 60.0)), ("3g", "IMRPhenomD_NRTidalv2", (1.1, 5.0))]
    passed = True
    for case in cases:
        error = snr_error(*case)
        cells = {"network": case[0], "waveform": case[1], "masses, Msun": "{:g} to {:g}".format(*case[2])}
        add_row("The network's SNR", cells | {"largest difference": f"{error:.3%}"})
        passed &= error < 0.002
    return {"SNRs agree to 0.2%": passed}


def our_fisher_errors(network, source, expected, free):
    """From second differences of our Fisher likelihood, along the axes of the expected covariance."""
    likelihood = event_likelihood(network, source, "fisher", noise=False, free=free)
    size, centre = len(expected), coordinates(source)[: len(expected)]
    axes = np.linalg.cholesky(expected)
    axes *= np.minimum(1, 0.4 * (0.25 - centre[1]) / (np.abs(axes[1]) + 1e-300))
    axes *= 0.05
    a, b = axes[:, :, None], axes[:, None, :]
    corners = [likelihood(parameters(centre[:, None, None] + step)) for step in (a + b, -a - b, a - b, b - a)]
    hessian = -(corners[0] + corners[1] - corners[2] - corners[3]).reshape(size, size) / 4
    return np.sqrt(np.diag(axes @ np.linalg.inv(hessian) @ axes.T))


def covariance(matrix):
    scale = np.outer(*2 * [np.diag(matrix) ** -0.5])
    return np.linalg.inv(matrix * scale) * scale


def check_fisher():
    passed = True
    for name in ("lvki", "3g"):
        network = load_network(name)
        sources = random_sources(np.random.default_rng(1), 5)
        sources = at_snr(network, sources | {"mass_1": sources["mass_1"] + 0.1}, 30.0)
        matrices = fisher_matrices(gwfast_network(name), sources)
        for size, free in ((6, ("masses", "spins")), (8, ("masses", "spins", "psi", "phase"))):
            errors = []
            for source, matrix in zip(rows(sources), matrices, strict=True):
                expected = covariance(matrix[:size, :size])
                errors.append(our_fisher_errors(network, source, expected, free) / np.sqrt(np.diag(expected)) - 1)
            worst = np.abs(errors).max(axis=0)
            cells = {"network": name} | formatted(NAMES[:size], worst, ".2%")
            add_row("The largest difference in the Fisher errors of five sources", cells)
            passed &= worst.max() < 0.01
    return {"Fisher errors agree to 1%": passed}


def supplement(matrices, centre, x):
    """-2 ln L in the supplement's form exact in distance and inclination, from matrices at 0, pi/2 and pi."""
    keep = np.ix_([0, 1, 4, 5, 2], [0, 1, 4, 5, 2])
    face_on, edge_on, face_off = (matrix[keep] for matrix in matrices)
    plus_plus, mixed = 4 * edge_on, (face_on - face_off) / 2
    cross_cross = (face_on + face_off) / 2 - plus_plus

    def shifts(factor):
        now, best = factor(np.cos(x[3])), factor(np.cos(centre[3]))
        distance = (x[2] - centre[2]) * best - centre[2] * (now - best)
        return np.vstack([(x - centre[:, None])[[0, 1, 4, 5]] * now, distance])

    plus, cross = shifts(lambda c: (1 + c**2) / 2), shifts(lambda c: c)
    terms = (plus, plus_plus, plus), (plus, mixed, cross), (cross, cross_cross, cross)
    return (centre[2] / x[2]) ** 2 * sum(np.einsum("in,ij,jn->n", *term) for term in terms)


def formula_error(only, source, fixed_inclination):
    """The largest difference in -2 ln L over 1 + its value, at posterior samples."""
    from siren_dist import event_posterior

    settings = network_settings("lvki")
    network = load_network(settings | {"detectors": {key: settings["detectors"][key] for key in only}})
    source = at_snr(network, source, 20.0)
    matrices = fisher_matrices(
        gwfast_network("lvki", only=only), source | {"theta_jn": np.array([0, np.pi / 2, np.pi])}
    )
    samples = event_posterior(network, source, "paper", noise=False, samples=1000, seed=0)
    p = source | {name: samples[name].values for name in samples}
    if fixed_inclination:
        p["theta_jn"] = np.full(1000, source["theta_jn"])
    theirs = to_gwfast(p)
    x = np.array([theirs["Mc"], theirs["eta"], *(p[name] for name in NAMES[2:6])])
    likelihood = event_likelihood(network, source, "paper", noise=False)
    expected = supplement(matrices, coordinates(source)[:6], x)
    return float(np.max(np.abs(2 * (likelihood({}) - likelihood(p)) - expected) / (1 + expected)))


def check_formula():
    """The recipe lacks a term in sum F+ Fx / S times the change in cx / c+, so it is complete where either is zero."""
    everyone, ligo = ("H1", "L1", "Virgo", "KAGRA", "LIGO_India"), ("H1", "L1", "LIGO_India")
    hour_angle = np.array([sidereal_angle(SOURCE["geocent_time"]) - SOURCE["ra"]])
    a, b = patterns_along(load_network("lvki").tensors[[0, 1, 4]], hour_angle, SOURCE["dec"])[..., 0]
    aligned = SOURCE | {"psi": np.arctan2(2 * a @ b, a @ a - b @ b) / 4}
    errors = {
        "lvki, at the best inclination": formula_error(everyone, SOURCE, True),
        "three LIGOs, any inclination, psi such that sum F+ Fx = 0": formula_error(ligo, aligned, False),
        "lvki, any inclination (the recipe is incomplete)": formula_error(everyone, SOURCE, False),
    }
    for case, error in errors.items():
        add_row("-2 ln L of `paper` against the supplement's formula", {"case": case, "difference": f"{error:.2%}"})
    return {"`paper` is the supplement's formula to 1%, where that is complete": max(list(errors.values())[:2]) < 0.01}


if __name__ == "__main__":
    checks = {"snr": check_snr, "fisher": check_fisher, "formula": check_formula}
    raise SystemExit(verdict({text: ok for name in sys.argv[1:] or checks for text, ok in checks[name]().items()}))
