"""A user's own metric: a function from a scene to a value for each request."""

import sys
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from geocache_cvx.checking.scene import Scene
from geocache_cvx.common.errors import GeocacheError, InputError
from geocache_cvx.common.values import Array
from geocache_cvx.models.term_errors import FromFile

Metric = Callable[[Scene], Any]


def checked_metrics(given: Mapping[str, Metric] | None) -> dict[str, Metric]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(map(callable, given.values())):
        raise InputError('metrics must map names to functions of a scene, such as {"rate": rate}')
    return {str(name): metric for name, metric in given.items()}


def measured(name: str, metric: Metric, scene: Scene) -> Array:
    """A finite number for each request. Whatever fails is an InputError."""
    if isinstance(metric, FromFile):
        try:
            with redirect_stdout(sys.stderr):  # standard output may be JSON
                return measured(name, metric.term, scene)
        except GeocacheError as error:
            raise metric.blamed(error) from None
    try:
        values = np.asarray(metric(scene))
    except InputError as error:
        raise InputError(f"metric {name!r}: {error}") from error
    except Exception as error:
        raise InputError(f"metric {name!r} raised {type(error).__name__}: {error}") from error

    if values.shape != scene.file.shape or values.dtype.kind not in "fiub":
        raise InputError(
            f"metric {name!r} must return a real number for each of the scene's {len(scene.file):,}"
            f" requests. It returned shape {values.shape} of {values.dtype}"
        )
    if not np.isfinite(values).all():
        request = np.argmin(np.isfinite(values))
        (file,) = scene.deployment.library.names_of(scene.file[request, None])
        causes = scene._doubts()
        if not scene.holds[request].any():
            causes.append("No station in the scene stores it; give that case a value by np.where.")
        fault = f"metric {name!r} is {values[request]} at a request for file {file!r}."
        raise InputError(" ".join([fault, *causes]))
    return values.astype(float)
