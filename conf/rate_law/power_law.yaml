_target_: siren_dist.models.rates.PowerLawRate
