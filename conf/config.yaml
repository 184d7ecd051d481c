# The keys of `siren-dist`, with their defaults. Their types are in siren_dist/app/schema.py.
defaults:
  - schema
  - hydra/application
  - _self_
  - network: lvki
  - approximant: refined
  - counterpart: gaussian
  - cosmology: flat_w0wa
  - rate_law: madau_dickinson
  - mass_law: gaussian
  - telescope: none
  - monitor: none
  - cluster: local
  - experiment: bias

# What is simulated
sources: bns # pairs of neutron stars; nsbh, a star and a black hole; bbh, pairs of black holes; or a list
bbh: # the black holes' laws: names or YAML files. Their rate is truth.bbh_merger_rate
  mass_law: two_peaks # power_law_peak or spline
  rate_law: madau_dickinson
nsbh: # likewise for mixed binaries, whose star has the neutron stars' mass_law
  mass_law: power_law # of the hole; or any of bbh's
  rate_law: madau_dickinson
truth: {} # NAME: value
survey: null # a timeline in place of one network: planned, or a YAML file of epochs
population: null # a table of mergers, which is the truth in place of the laws of mass and rate
population_years: null # the observer's years that the table stands for
merger_rate: 59.0 # Gpc^-3 yr^-1 at z = 0: GWTC-5 (arXiv:2605.27226) has 59, from 15 to 155
waveform: auto # taylorf2 for neutron stars, and a model with a merger for black holes
redshift_error: 0.001
measurement:
  peculiar_velocity: 0.0 # km/s, rms of what is not measured
  peculiar_velocity_measured: 0.0 # km/s, rms of a further part, which the fit takes off
  lensing: 0.0 # rms of ln(distance) at z = 1
  lensing_law: linear # how that grows with z; or hirata, which brings its own default size
  viewing_angle_share: 0.0 # of events with a measured viewing angle
  viewing_angle_error: 2.0 # deg
  viewing_angle_reach: null # Mpc, beyond which no angle is measured
  vlbi: false # what is measured is the angle times the distance
forecast:
  years: [1, 2, 5, 10]
  sky_fraction: 0.6 # of the gamma-ray instrument
  duty_cycle: 0.85
  precisions: [5.0, 2.0, 1.0] # per cent of H0, for the report
  draw: [] # NAMEs, or all, whose truths each realization draws from their priors
follow_up:
  max_area: null # deg2: a kilonova is searched for only if the wave's 90% area is at most this
  share: 1.0 # of those searches, that weather and daylight allow
  burst_redshift_share: 1.0 # of the monitor's bursts, that get a host's redshift

# How it is fitted
mergers: bright # with a counterpart; counted: also how many waves had none; all: also those waves' data
engine: marginal # or joint
em_models: [neglect, gaussian] # counterparts, BURST+kilonova, YAML files, or known
em_options: {} # MODEL: {option: value}
priors: {} # NAME: number, [low, high], [loguniform, low, high] or [normal, mean, std]
outside: null # a YAML file with the names, covariance and mean of a Gaussian that multiplies the posterior
n_events: [2, 5, 10, 20, 50]
injections: 100000 # found ones
fit:
  mass_law: null # what the fit assumes: a name or a YAML file; by default the true one
  rate_law: null
  bbh: # likewise
    mass_law: null
    rate_law: null
  nsbh:
    mass_law: null
    rate_law: null
  measurement: # likewise; by default as under `measurement`, and as redshift_error
    peculiar_velocity: null
    peculiar_velocity_measured: null
    lensing: null
    lensing_law: null
    viewing_angle_error: null
    vlbi: null
    redshift_error: null
  sampler: importance # of the marginal engine; or nautilus, a slow second opinion
  effective_samples: 2000 # of every free parameter
  chains: 1
  draws: 1000 # stored, for each chain
  event_draws: 0 # of each event's angle and distance given the whole fit
budget: # what each wrong fit of experiment=budget assumes; null leaves it out
  selection: neglect # an EM model
  jet: another # a burst model; `another` is top_hat, or gaussian if that is the truth
  mass_law: another # uniform if the truth is gaussian, and otherwise gaussian
  drift: 0.1 # it denies the truth's drift; with none, the peaks rise by this share x z/(1+z) more than it knows
  peak: weakest # or the name of a peak's share, which it holds at 0
  calibration: 0.01 # the distances read longer than it knows, by this share
  peculiar_velocity: 0.0 # km/s, and none is taken off
  lensing: 0.0
  viewing_angle_offset: 2.0 # deg: the angles read larger than it knows, by this much

# Files of the experiments gw170817, events and posteriors
samples: null
label: null
distance_prior: null
mass_prior: null
events: null
catalog: null
catalog_columns: null # what its columns mean, such as DL:dL_Mpc+psi:0.3

# The run
realizations: 40
seed: 0
stored_samples: 500 # of each simulated event's posterior
store: null # under results/, named after the configuration
report: true
