"""The free sky against bilby's likelihood, and its areas against gwfast's Fisher matrices.

    python -m validation.gw_sky_peers [bilby] [gwfast]

With masses and spins free, bilby's ln L is compared with ours at our samples. With them fixed, a whole posterior is
made from bilby's data, waveform, antenna patterns and delays, by brute force; half of its directions are isotropic, so
that it finds any part of the sky that we miss.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.special import i0e, logsumexp

from siren_dist import load_network
from siren_dist.gw.likelihood.approximant import Approximant, checked_source
from siren_dist.gw.likelihood.frame import signal_frame
from siren_dist.gw.posterior import infer, observe, sample_posterior
from siren_dist.gw.sky.sky_map import sky_area
from validation.gw_sky import FREE_SKY
from validation.gw_sources import PLANNED_O4, SOURCE, TAYLORF2, at_snr, random_sources, rows
from validation.studies import add_row, formatted, verdict

EVENTS = [  # which of H, L, V, K and India are up, SNR, what differs from SOURCE, and whether there is noise
    ("11000", 14, {}, False),
    ("11000", 18, {"ra": 3.1, "theta_jn": 2.2}, True),
    ("11100", 15, {"ra": 5.3, "dec": 0.1, "theta_jn": 1.1}, False),
    ("11111", 14, {"ra": 2.5, "dec": 0.8, "theta_jn": 0.2}, True),
    ("10000", 13, {"ra": 0.2}, False),
]
COMPARED = ("ra", "dec", "luminosity_distance", "theta_jn")
_OVERSAMPLING = 16


def draw_directions(samples, n, rng):
    """Half isotropic and half scattered round our samples, on several scales; and ln of their density."""
    ra, dec = samples["ra"][:200], samples["dec"][:200]
    centres = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]).T
    kappa = np.append(np.resize([0.005, 0.015, 0.05], 200) ** -2, np.full(200, 1e-6))  # of Fisher's distribution
    centres, which = np.vstack([centres, centres]), np.arange(n) % 400
    cos = 1 + np.log1p(rng.random(n) * np.expm1(-2 * kappa[which])) / kappa[which]
    aside = np.cross(centres[which], rng.normal(size=(n, 3)))
    x = cos[:, None] * centres[which] + (np.sqrt(1 - cos**2) / np.linalg.norm(aside, axis=1))[:, None] * aside
    log_density = logsumexp(kappa * (x @ centres.T - 1) + np.log(-kappa / np.expm1(-2 * kappa)), axis=1)
    return np.arctan2(x[:, 1], x[:, 0]) % (2 * np.pi), np.arcsin(x[:, 2]), log_density


def bilby_posterior(likelihood, source, samples, farthest, rng, directions=8000, each=400):
    """Weighted draws of COMPARED, at the true masses and spins."""
    from validation.gw_bilby import bilby_parameters

    ifos, gps, p = likelihood.interferometers, source["geocent_time"], bilby_parameters(source)
    modes = likelihood.waveform_generator.frequency_domain_strain(p | {"luminosity_distance": 1, "theta_jn": 0})
    cross = np.vdot(modes["plus"], modes["cross"]) / np.vdot(modes["plus"], modes["plus"])
    series, norms = [], []
    for ifo in ifos:
        mask = ifo.frequency_mask
        weight = np.where(mask, 4 / ifo.duration * modes["plus"].conj(), 0) / ifo.power_spectral_density_array
        size = 2 * _OVERSAMPLING * (len(mask) - 1)
        series.append(np.fft.ifft(weight * ifo.frequency_domain_strain, size) * size)
        norms.append((weight @ modes["plus"]).real)

    def terms(ra, dec, time, cos, psi):
        """(h|d) and (h|h) at 1 Mpc. `time` is the arrival at the first site, in s from the truth's."""
        overlap = norm = 0
        first = ifos[0].time_delay_from_geocenter(source["ra"], source["dec"], gps)
        first -= ifos[0].time_delay_from_geocenter(ra, dec, gps)
        for ifo, values, own in zip(ifos, series, norms, strict=True):
            a, b = (ifo.antenna_response(ra, dec, gps, 0.0, mode) for mode in ("plus", "cross"))
            gain = (1 + cos**2) / 2 * (a * np.cos(2 * psi) + b * np.sin(2 * psi))
            gain = gain + cross * cos * (b * np.cos(2 * psi) - a * np.sin(2 * psi))
            arrival = gps - ifo.start_time + first + time + ifo.time_delay_from_geocenter(ra, dec, gps)
            index, share = np.divmod(arrival * len(values) / ifo.duration, 1)
            index = index.astype(int)
            overlap = overlap + np.conj(gain) * (values[index] * (1 - share) + values[index + 1] * share)
            norm = norm + np.abs(gain) ** 2 * own
        return overlap, norm

    overlap, norm = terms(source["ra"], source["dec"], np.zeros(1), np.cos(1.0), 0.3)
    whole = likelihood.log_likelihood_ratio(p | {"luminosity_distance": 321.0, "theta_jn": 1.0, "psi": 0.3})
    np.testing.assert_allclose(overlap.real / 321 - 0.5 * norm / 321**2, whole, atol=0.02)

    draws, log_weights = [], []
    for ra, dec, log_density in zip(*draw_directions(samples, directions, rng), strict=True):
        cos, psi, time = rng.uniform(-1, 1, each), rng.uniform(0, np.pi, each), rng.logistic(0, 2e-4, each)
        overlap, norm = terms(ra, dec, time, cos, psi)
        matched = np.abs(overlap) / np.sqrt(norm)
        snr = np.maximum(matched + rng.normal(size=each), 1e-3)
        distance = np.sqrt(norm) / snr
        log_weight = 0.5 * matched**2 + np.log(i0e(snr * matched) * distance / snr * np.cosh(time / 4e-4) ** 2)
        log_weights.append(np.where(distance < farthest, log_weight - log_density, -np.inf))
        draws.append([np.full(each, ra), np.full(each, dec), distance, np.arccos(cos)])
    weight = np.exp(np.array(log_weights) - np.max(log_weights))
    return np.hstack(draws), weight / weight.sum()


def against_bilby(up, snr, changes, noisy):
    """The rms difference in ln L; the Kolmogorov-Smirnov distances in COMPARED; and that of chance, at 0.1%."""
    import bilby

    from validation.gw_bilby import bilby_parameters, bilby_setup, binned_noise

    network, online, rng = load_network("lvki"), np.array([each == "1" for each in up]), np.random.default_rng(snr)
    source = checked_source(at_snr(network, SOURCE | changes, snr, online=online))
    ifos, noise, generator = bilby_setup(network, source, 16 if noisy else 4, seed=0 if noisy else None)
    ifos, noise = ([each[i] for i in np.flatnonzero(online)] for each in (ifos, noise))
    theirs = bilby.gw.GravitationalWaveTransient(ifos, generator)
    signal = signal_frame(network, TAYLORF2, source, online)
    noise = binned_noise(ifos, noise, signal) if noisy else None

    observation = observe(signal, noise, source, Approximant(free=FREE_SKY), network, online)
    some = rows({name: values[:60] for name, values in sample_posterior(observation, rng).samples.items()})
    errors = [theirs.log_likelihood_ratio(bilby_parameters(source | p)) - observation.likelihood(p) for p in some]

    observation = observe(signal, noise, source, Approximant(free=("sky",), samples=20_000), network, online)
    ours = sample_posterior(observation, rng)
    draws, weight = bilby_posterior(theirs, source, ours.samples, ours.prior_bounds["luminosity_distance"][1], rng)
    distances, counts = [], weight.ravel() > 1e-10
    for name, values in zip(COMPARED, draws[:, counts], strict=True):
        order = values.argsort()
        below = np.sort(ours.samples[name]).searchsorted(values[order]) / 20_000
        distances.append(np.abs(below - weight.ravel()[counts][order].cumsum()).max())
    return np.std(errors), np.array(distances), 1.95 * np.sqrt(1 / ours.ess + (weight.sum(axis=1) ** 2).sum())


def against_gwfast(name, snr=300.0, count=6):
    """Our areas over gwfast's, without noise: (sources, the posterior's and the map's).

    The sources are inclined, since a Fisher matrix fails near face-on. Gaussians stand in for the spins' priors.
    gwfast's time runs against its chirp. What counts here is the wave's handedness against time, not against the chirp,
    and in that its inclination is ours.
    """
    from validation.gw_gwfast import gwfast_network, quiet, to_gwfast

    network, theirs, rng = load_network(name), gwfast_network(name), np.random.default_rng(0)
    sources = random_sources(rng, count) | {"theta_jn": rng.uniform(1.0, 1.35, count)}
    sources = at_snr(network, sources | {"mass_1": sources["mass_1"] + 0.2}, snr)
    index = next(iter(theirs.signals.values())).wf_model.ParNums
    free = ["theta", "phi", "chi1z", "chi2z", "Mc", "eta", "dL", "iota", "psi", "tcoal", "Phicoal"]
    with quiet():
        matrices, ratios = (
            np.array(theirs.FisherMatr(to_gwfast(sources) | {"iota": sources["theta_jn"]}, res=300), float).T,
            [],
        )
    for source, matrix in zip(rows(sources), matrices, strict=True):
        matrix = matrix[np.ix_(*2 * [[index[key] for key in free]])]
        matrix[[2, 3], [2, 3]] += 3 / 0.05**2
        scale = np.outer(*2 * [np.diag(matrix) ** -0.5])
        covariance = (np.linalg.inv(matrix * scale) * scale)[:2, :2]
        area = 2 * np.pi * np.log(10) * np.cos(source["dec"]) * np.sqrt(np.linalg.det(covariance)) * np.degrees(1) ** 2
        posterior = infer(network, TAYLORF2, source, Approximant(free=FREE_SKY, noise=False), rng)
        ratios.append(np.array([posterior.sky_area, sky_area(network, TAYLORF2, source, None)]) / area)
    return np.array(ratios)


if __name__ == "__main__":
    peers, passed = sys.argv[1:] or ["bilby", "gwfast"], True
    for event in EVENTS if "bilby" in peers else []:
        error, distances, chance = against_bilby(*event)
        cells = {"which of H, L, V, K and I are up": event[0], "SNR": event[1], "noise": "yes" if event[3] else "no"}
        cells |= formatted(("ln L", *COMPARED, "by chance, at 0.1%"), (error, *distances, chance), ".3f")
        add_row("Against bilby: the rms difference in ln L, and Kolmogorov-Smirnov distances", cells)
        passed &= error < 0.2 and distances.max() < chance
    for name in (PLANNED_O4, "3g") if "gwfast" in peers else []:
        ratios = against_gwfast(name)
        spans = [f"{each.min():.2f} to {each.max():.2f}" for each in ratios.T]
        cells = dict(zip(("network", "the posterior's", "the sky map's"), (Path(name).stem, *spans), strict=True))
        add_row(f"Areas over gwfast's, for {len(ratios)} loud, inclined sources", cells)
        passed &= np.abs(ratios - 1).max() < 0.15
    raise SystemExit(verdict({"ln L agrees to 0.2, KS distances are within chance, and areas agree to 15%": passed}))
