# The keys of `siren-dist`, with their defaults. Their types are in siren_dist/config/schema.py.
defaults:
  - schema
  - hydra/application
  - _self_
  - network: lvki
  - approximant: refined
  - jet: gaussian
  - cosmology: flat_w0wa
  - rate_law: madau_dickinson
  - mass_law: gaussian
  - telescope: none
  - monitor: none
  - cluster: local
  - experiment: bias

# What is simulated
truth: {} # NAME: value
merger_rate: 100.0 # Gpc^-3 yr^-1 at z = 0
waveform: taylorf2
redshift_error: 0.001
measurement:
  peculiar_velocity: 0.0 # km/s
  lensing: 0.0 # rms of ln(distance), over z
  viewing_angle_share: 0.0 # of events with a measured viewing angle
  viewing_angle_error: 2.0 # deg
forecast:
  years: [1, 2, 5, 10]
  sky_fraction: 0.6 # of the gamma-ray instrument
  duty_cycle: 0.85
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
n_events: [2, 5, 10, 20, 50]
injections: 100000 # found ones
fit:
  mass_law: null # what the fit assumes: a name or a YAML file; by default the true one
  rate_law: null
  sampler: importance # of the marginal engine; or nautilus, a slow second opinion
  effective_samples: 2000 # of every free parameter
  chains: 1
  draws: 1000 # stored, for each chain
  event_draws: 0 # of each event's angle and distance given the whole fit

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
