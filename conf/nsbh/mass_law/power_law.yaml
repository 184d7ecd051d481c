_target_: siren_dist.models.mixed_binaries.HolePowerLaw
