_target_: siren_dist.models.mass_laws.BimodalMasses
