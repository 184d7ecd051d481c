"""Five black-hole binaries against bilby's likelihood, with LAL's IMRPhenomD and bilby's detectors.

    python -m validation.gw_black_holes_bilby

Both of our likelihoods are checked, with everything free: that of simulated events, on the table and 96 bins, and that
of `event_likelihood`, on LAL and 256. At draws from the posterior, ln L is compared with bilby's. The draws are then
weighted by bilby's likelihood over ours, and the means of the masses and the distance must not move. Our noise is
bilby's, summed in our bins, which leaves out a little of it.
"""

import bilby
import numpy as np
from scipy.special import i0e

from siren_dist.choices.networks import load_network
from siren_dist.choices.waveforms import model_for_source
from siren_dist.gw.likelihood.approximant import Approximant, checked_source
from siren_dist.gw.likelihood.frame import bin_frequencies, signal_frame
from siren_dist.gw.posterior import observe
from siren_dist.gw.sky.black_holes import UNKNOWN, WAVEFORM, DetectedProposal, WaveData, binned_signal, filled_pool
from siren_dist.gw.sky.response import Sites, ra_and_dec
from siren_dist.gw.waveforms.waveform import get_waveform, to_masses, to_points
from siren_dist.simulation.black_holes import SPIN_PRIOR
from validation.gw_bilby import bilby_parameters, binned_noise
from validation.gw_black_holes import NAMES
from validation.gw_sources import SOURCE, at_snr
from validation.studies import add_row, formatted, verdict

NETWORK, LAL = load_network("o4"), get_waveform("IMRPhenomD")
EVENTS = [  # the masses, the SNR, what else differs from SOURCE, and whether there is noise
    (9, 7, 14, {"chi_1": 0.2}, False),
    (14, 4, 25, {"ra": 3.1, "theta_jn": 2.2, "chi_1": -0.3}, False),
    (40, 32, 18, {"ra": 5.3, "dec": 0.1, "theta_jn": 1.1}, True),
    (70, 30, 60, {"ra": 2.5, "dec": 0.8, "chi_1": 0.4, "chi_2": -0.2}, False),
    (160, 130, 14, {"ra": 0.2, "chi_2": 0.3}, True),
]
MOST_RMS = {False: 0.1, True: 0.4}  # of the difference in ln L, without and with noise
MOST_SHIFT = 0.1  # sigmas


def bilby_data(source, noisy, duration=8):
    """Interferometers that hold the signal; their noise; and the generator of waveforms."""
    arguments = {"waveform_approximant": "IMRPhenomD", "reference_frequency": 10.0, "minimum_frequency": 10.0}
    generator = bilby.gw.WaveformGenerator(
        duration,
        4096,
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        parameter_conversion=lambda p: (p, []),
        waveform_arguments=arguments,
    )
    ifos = bilby.gw.detector.InterferometerList(["H1", "L1", "V1"])
    last = min(float(LAL.cutoff(to_points(source))), 2000.0)
    for ifo, detector in zip(ifos, NETWORK.detectors, strict=True):
        ifo.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
            frequency_array=detector.frequency, asd_array=detector.asd
        )
        ifo.minimum_frequency, ifo.maximum_frequency = 10.0, last
    bilby.core.utils.random.seed(0)
    fill = ifos.set_strain_data_from_power_spectral_densities if noisy else ifos.set_strain_data_from_zero_noise
    fill(4096, duration, source["geocent_time"] - duration + 2)
    noise = [ifo.frequency_domain_strain.copy() for ifo in ifos]
    ifos.inject_signal(parameters=arguments_of(source), waveform_generator=generator, raise_error=False)
    return ifos, noise, generator


def arguments_of(source):
    return {name: value for name, value in bilby_parameters(source).items() if not name.startswith("lambda")}


def time_offsets(signal, points):
    """LAL's time less the table's, in s: the two set the merger at slightly different instants."""
    frequency, power = bin_frequencies(signal.log_edges), (np.abs(signal.data) ** 2).sum(axis=0)
    difference = WAVEFORM.evaluate(frequency, points, 10.0)[1] - LAL.evaluate(frequency, points, 10.0)[1]
    return np.polyfit(2 * np.pi * frequency, difference.T, 1, w=np.sqrt(power))[0]


def compare(heavier, lighter, snr, changes, noisy, count=500):
    """The rms difference from bilby's ln L, for simulated events and `event_likelihood`; and the shifts in NAMES."""
    source = SOURCE | {"mass_1": heavier, "mass_2": lighter, "lambda_1": 0, "lambda_2": 0} | changes
    source, rng = checked_source(at_snr(NETWORK, source, snr, LAL)), np.random.default_rng(snr)
    ifos, noise, generator = bilby_data(source, noisy)
    signal = binned_signal(NETWORK, source)
    sites = Sites(NETWORK, None, signal, signal.data + binned_noise(ifos, noise, signal), source)
    pool = filled_pool(DetectedProposal(WaveData(sites, signal, source, None), SPIN_PRIOR, UNKNOWN.free_rows), 1, rng)
    chosen = pool.thinned(count)[0]
    drawn = {name: pool.column(name)[..., chosen] for name in pool.batches[0].columns}
    points, distance = drawn["points"], drawn["luminosity_distance"]
    overlap = np.hypot(drawn["real"], drawn["imag"]) / distance
    ours = overlap + np.log(i0e(overlap)) - 0.5 * drawn["norm"] / distance**2

    offsets = time_offsets(signal, np.c_[to_points(source), points])
    samples = {name: drawn[name] for name in ("luminosity_distance", "theta_jn", "psi")}
    samples |= dict(zip(("mass_1", "mass_2", "chi_1", "chi_2"), (*to_masses(points), *points[2:4]), strict=True))
    samples["geocent_time"] = source["geocent_time"] + points[6] + offsets[1:] - offsets[0]
    samples["ra"], samples["dec"] = ra_and_dec(drawn["direction"], samples["geocent_time"])
    reference, complex_overlap, norm = bilby.gw.GravitationalWaveTransient(ifos, generator), [], []
    for k in range(count):
        p = arguments_of(source | {name: values[k] for name, values in samples.items()})
        modes = generator.frequency_domain_strain(p)
        snrs = [reference.calculate_snrs(modes, ifo, parameters=p) for ifo in ifos]
        complex_overlap.append(sum(each.d_inner_h for each in snrs))
        norm.append(sum(each.optimal_snr_squared.real for each in snrs))
    overlap, norm = np.abs(complex_overlap), np.array(norm)
    np.testing.assert_allclose(reference.log_likelihood_ratio(p), complex_overlap[-1].real - norm[-1] / 2, rtol=1e-6)
    difference = overlap + np.log(i0e(overlap)) - norm / 2 - ours
    weight = np.exp(difference - difference.max())
    shifts = [(np.average(samples[x], weights=weight) - samples[x].mean()) / samples[x].std() for x in NAMES]

    # bilby's overlap turns as exp(-2 i phase), so this phase is its best, at which ln L is |overlap| - norm / 2.
    samples["phase"] = source["phase"] + np.angle(complex_overlap) / 2
    model = model_for_source("auto", source, Approximant(free=("masses", "spins", "sky")))
    signal = signal_frame(NETWORK, model.waveform, source)
    observed = observe(signal, binned_noise(ifos, noise, signal), source, model.approximant, NETWORK)
    return difference.std(), (overlap - norm / 2 - observed.likelihood(samples)).std(), shifts


if __name__ == "__main__":
    passed = True
    for event in EVENTS:
        simulated, single, shifts = compare(*event)
        cells = {"masses, Msun": f"{event[0]} + {event[1]}", "SNR": event[2], "noise": "yes" if event[4] else "no"}
        cells |= formatted(("ln L, simulated", "ln L, event_likelihood"), (simulated, single), ".3f")
        title = "Against bilby: the rms difference in ln L, and the shift of each mean in sigma"
        add_row(title, cells | formatted(NAMES, shifts, "+.3f"))
        passed &= max(simulated, single) < MOST_RMS[event[4]] and np.abs(shifts).max() < MOST_SHIFT
    agreement = f"ln L agrees to {MOST_RMS[False]} rms, or {MOST_RMS[True]} in noise, and means to {MOST_SHIFT} sigma"
    raise SystemExit(verdict({agreement: passed}))
