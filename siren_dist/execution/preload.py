"""What the fork server imports for the workers. They share these pages of memory."""

import gc
from importlib import import_module

_MODULES = (
    "distributed",
    "pandas",  # Dask asks it for its version
    "siren_dist.execution.tasks",
    "siren_dist.experiments.bias",
    "siren_dist.library.realization",
    "siren_dist.library.rehearsal",
    "siren_dist.inference.marginal.engine",
    "siren_dist.simulation.detection_table",
    "siren_dist.simulation.injections",
)

gc.disable()  # imports make next to no garbage, and searching for it takes a third of their time
for name in _MODULES:
    import_module(name)
import_module("siren_dist.numerics.vector_math").clip(0.0, 0.0, 1.0)  # Numba sets itself up on its first call
gc.freeze()
gc.enable()
