"""Our posteriors against bilby's likelihood with LAL's TaylorF2, bilby's detectors and bilby's priors.

    python -m validation.gw_bilby

The reference needs no Markov chain. Masses and spins are importance-sampled, with bilby's likelihood, from a
broadened mixture whose density is known. For each of those, ln L is a quadratic in (c+ / d, cx / d), with four
coefficients that bilby computes, so distance and inclination are summed on a grid. The antenna patterns are
constant and the templates close to the signal, so the signal may wrap round the short segment of data.
"""

import logging
from types import SimpleNamespace

import bilby
import lal
import lalsimulation
import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_t
from sklearn.mixture import GaussianMixture

from siren_dist.choices.networks import load_network
from siren_dist.gw.likelihood.approximant import Approximant, checked_source
from siren_dist.gw.likelihood.frame import signal_frame
from siren_dist.gw.posterior import observe, sample_posterior
from validation.gw_sources import SOURCE, TAYLORF2, at_snr, chirp_mass, jensen_shannon, masses
from validation.studies import add_row, verdict

logging.getLogger("bilby").setLevel(logging.ERROR)
SITES = ("H1", "L1", "V1", "K1", "A1")
EVENTS = [  # inclination in degrees, SNR, what else differs from SOURCE, and whether there is noise
    (0, 12, {}, False),
    (10, 60, {"ra": 4.0, "mass_1": 1.4, "mass_2": 1.38}, False),
    (30, 20, {"dec": 0.8, "psi": 2.0}, False),
    (50, 35, {"ra": 2.5, "mass_1": 1.9, "mass_2": 1.2}, False),
    (70, 15, {"ra": 5.3, "dec": 0.1}, False),
    (90, 25, {"chi_1": -0.04}, False),
    (160, 14, {"ra": 0.2, "dec": -1.0}, False),
    (20, 15, {"ra": 3.1}, True),
]
LIMITS = {"refined": 0.01, "exact": 0.005, "paper": np.inf, "fisher": np.inf}


def bilby_parameters(source):
    p = {name: value for name, value in source.items() if not name.startswith("chi_")}
    for body in "12":
        p |= {f"a_{body}": abs(source[f"chi_{body}"]), f"tilt_{body}": np.pi * (source[f"chi_{body}"] < 0)}
    return p | {"phi_12": 0.0, "phi_jl": 0.0}


def bilby_setup(network, source, duration, seed=None, model=bilby.gw.source.lal_binary_neutron_star):
    """Interferometers that hold the signal, with noise if there is a seed; their noise; a waveform generator."""
    cutoff = 1 / (6**1.5 * np.pi * lal.MTSUN_SI * (source["mass_1"] + source["mass_2"]))
    options = lal.CreateDict()  # LAL takes a quadrupole of exactly zero as a request to derive it from the tides
    lalsimulation.SimInspiralWaveformParamsInsertdQuadMon1(options, 1e-12)
    lalsimulation.SimInspiralWaveformParamsInsertdQuadMon2(options, 1e-12)
    arguments = {"waveform_approximant": "TaylorF2", "reference_frequency": 0.0, "pn_tidal_order": 12}
    arguments |= {"minimum_frequency": 10.0, "maximum_frequency": cutoff, "lal_waveform_dictionary": options}

    def generator(model):
        return bilby.gw.WaveformGenerator(
            duration,
            4096,
            frequency_domain_source_model=model,
            parameter_conversion=lambda p: (p, []),
            waveform_arguments=dict(arguments),
        )

    ifos = bilby.gw.detector.InterferometerList(list(SITES))
    for ifo, detector in zip(ifos, network.detectors, strict=True):
        ifo.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
            frequency_array=detector.frequency, asd_array=detector.asd
        )
        ifo.minimum_frequency, ifo.maximum_frequency = 10.0, cutoff
    start = source["geocent_time"] - duration + 2
    if seed is None:
        ifos.set_strain_data_from_zero_noise(4096, duration, start)
    else:
        bilby.core.utils.random.seed(seed)
        ifos.set_strain_data_from_power_spectral_densities(4096, duration, start)
    noise = [ifo.frequency_domain_strain.copy() for ifo in ifos]
    injected = generator(bilby.gw.source.lal_binary_neutron_star)
    ifos.inject_signal(parameters=bilby_parameters(source), waveform_generator=injected, raise_error=False)
    return ifos, noise, generator(model)


def binned_noise(ifos, noise, signal):
    """bilby's noise in our frame: its projection on the signal within each bin, with the phase of our signal."""
    result = []
    for ifo, own, ours in zip(ifos, noise, signal.data, strict=True):
        mask = ifo.frequency_mask
        strain, psd = (ifo.frequency_domain_strain - own)[mask], ifo.power_spectral_density_array[mask]
        which = np.searchsorted(signal.log_edges[1:-1], np.log(ifo.frequency_array[mask]))
        overlap, power = np.zeros((2, len(ours)), complex)
        np.add.at(overlap, which, 4 / ifo.duration * strain.conj() * own[mask] / psd)
        np.add.at(power, which, 4 / ifo.duration * np.abs(strain) ** 2 / psd)
        result.append(overlap / np.sqrt(power + 1e-300) * np.exp(1j * np.angle(ours)))
    return np.array(result)


def draw_intrinsic(samples, n, rng):
    """Chirp mass, mass ratio and spins; and ln of bilby's prior over their density."""
    x = np.array([chirp_mass(samples), samples["mass_2"] / samples["mass_1"], samples["chi_1"], samples["chi_2"]])
    centre, factor = x.mean(axis=1), np.linalg.cholesky(np.cov(x))
    white = np.linalg.solve(factor, x[:, :6000] - centre[:, None]).T
    mixture = GaussianMixture(10, random_state=0, reg_covar=1e-7, tol=0.01).fit(white)
    parts = [multivariate_t(*part, df=5, seed=rng) for part in zip(mixture.means_, mixture.covariances_, strict=True)]
    counts = np.ceil(n * mixture.weights_).astype(int) + 1
    white = np.vstack([part.rvs(count) for part, count in zip(parts, counts, strict=True)])
    log_density = logsumexp([part.logpdf(white) for part in parts], axis=0, b=counts[:, None])
    x = centre[:, None] + factor @ white.T
    inside = (x[1] >= 0.05) & (x[1] <= 1) & (np.abs(x[2:]) < 0.05).all(axis=0)
    x = x[:, inside]
    log_prior = bilby.gw.prior.UniformInComponentsChirpMass(0.5, 3.0).ln_prob(x[0])
    log_prior += bilby.gw.prior.UniformInComponentsMassRatio(0.05, 1.0).ln_prob(x[1])
    return x, log_prior - log_density[inside]


def reference(likelihood, source, samples, rng, n):
    """The posterior's mass in 40 bins of distance and of inclination, their edges, and the effective size."""
    x, log_weight = draw_intrinsic(samples, n, rng)
    coefficients = np.zeros((x.shape[1], 4))
    for row, (chirp, ratio, chi_1, chi_2) in zip(coefficients, x.T, strict=True):
        p = bilby_parameters(source | masses(chirp, ratio) | {"chi_1": chi_1, "chi_2": chi_2})
        modes = likelihood.waveform_generator.frequency_domain_strain(p | {"luminosity_distance": 1, "theta_jn": 0})
        for ifo in likelihood.interferometers:
            for a, mode in enumerate(("plus", "cross")):
                snrs = likelihood.calculate_snrs({mode: modes[mode]}, ifo, parameters=p)
                row[[a, 2 + a]] += snrs.d_inner_h.real, snrs.optimal_snr_squared.real

    def monomials(distance, theta_jn):
        plus, cross = (1 + np.cos(theta_jn) ** 2) / 2 / distance, np.cos(theta_jn) / distance
        return np.array([plus, cross, -0.5 * plus**2, -0.5 * cross**2])

    whole = likelihood.log_likelihood_ratio(p | {"luminosity_distance": 321.0, "theta_jn": 1.0})
    np.testing.assert_allclose(coefficients[-1] @ monomials(321.0, 1.0), whole, rtol=1e-6)

    edges = []
    for name, highest in (("luminosity_distance", np.inf), ("theta_jn", np.pi)):
        low, high, margin = *np.quantile(samples[name], [1e-4, 1 - 1e-4]), samples[name].std()
        edges.append(np.linspace(max(low - margin, 1e-9), min(high + margin, highest), 41))
    distance, theta_jn = np.meshgrid(*(np.linspace(e[0], e[-1], 241)[1::2] for e in edges), indexing="ij")
    grid = monomials(distance.ravel(), theta_jn.ravel())
    top, mass, weights = None, 0, []
    for part in np.array_split(rng.permutation(len(log_weight)), 20):
        log_posterior = coefficients[part] @ grid + log_weight[part, None]
        top = top or log_posterior.max()
        posterior = np.exp(log_posterior - top) * np.sin(theta_jn.ravel())
        mass, weights = mass + posterior.sum(axis=0), [*weights, *posterior.sum(axis=1)]
    mass = mass.reshape(40, 3, 40, 3)
    histograms = mass.sum(axis=(1, 2, 3)), mass.sum(axis=(0, 1, 3))
    return SimpleNamespace(histograms=histograms, edges=edges, ess=np.sum(weights) ** 2 / np.sum(np.square(weights)))


def compare(degrees, snr, changes, noisy, draws=2000, samples=50_000):
    """Each approximant's Jensen-Shannon divergences in distance and inclination; and the reference's size."""
    network, rng = load_network("lvki"), np.random.default_rng(degrees)
    source = checked_source(at_snr(network, SOURCE | changes | {"theta_jn": np.radians(degrees)}, snr))
    ifos, noise, generator = bilby_setup(network, source, 16 if noisy else 4, seed=0 if noisy else None)
    signal = signal_frame(network, TAYLORF2, source)
    noise = binned_noise(ifos, noise, signal) if noisy else None
    ours = {
        name: sample_posterior(observe(signal, noise, source, Approximant(name, samples=samples)), rng).samples
        for name in LIMITS
    }
    theirs = reference(bilby.gw.GravitationalWaveTransient(ifos, generator), source, ours["exact"], rng, draws)
    divergences = {name: [] for name in ours}
    for key, edges, expected in zip(("luminosity_distance", "theta_jn"), theirs.edges, theirs.histograms, strict=True):
        for name, drawn in ours.items():  # what falls outside the bins goes to the end ones
            counts = np.histogram(np.clip(drawn[key], edges[0], edges[-1]), edges)[0]
            divergences[name].append(jensen_shannon(counts, expected))
    return divergences, theirs.ess


if __name__ == "__main__":
    passed = True
    for event in EVENTS:
        divergences, ess = compare(*event)
        cells = {"inclination, deg": event[0], "SNR": event[1], "noise": "yes" if event[3] else "no"}
        cells |= {name: f"{1e3 * d:.2f}, {1e3 * i:.2f}" for name, (d, i) in divergences.items()}
        title = "Jensen-Shannon divergence from bilby in distance and in inclination, in thousandths of a bit"
        add_row(title, cells | {"bilby's effective samples": round(ess)})
        passed &= all(max(divergences[name]) < limit for name, limit in LIMITS.items()) and ess > 100
    raise SystemExit(verdict({"`refined` is within 0.01 bit of bilby, and `exact` within 0.005": passed}))
