# `survey=planned`, with thresholds that pass about 2000 black-hole mergers a year after O5. At the usual SNR of 12,
# A# would detect 6400 a year, and the Einstein Telescope 67,000.
epochs:
  - {network: o5a, start: 2029, years: 1}
  - {network: o5b, start: 2030.25, years: 1}
  - {network: o5, start: 2031.5, years: 1}
  - {network: a_sharp, start: 2034, years: 3, snr_threshold: 19}
  - {network: et_2l, start: 2037, years: 3, snr_threshold: 100}
