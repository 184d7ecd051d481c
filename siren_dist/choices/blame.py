"""A user's model may raise anything. Its errors are put in its own name."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from siren_dist.constants import InputError


@contextmanager
def blamed_on(part: object) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except KeyError as error:
        raise InputError(f"{type(part).__name__} reads {error}, which is not among its parameters.") from None
    except Exception as error:
        kind = "" if isinstance(error, InputError) else f"raised {type(error).__name__}: "
        raise InputError(f"{type(part).__name__} {kind}{error}") from error
