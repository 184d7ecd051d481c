_target_: siren_dist.models.splines.SplineBlackHoles
