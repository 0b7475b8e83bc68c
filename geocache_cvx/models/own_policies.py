"""A user's own policy: a function from a deployment to a placement."""

import sys
from collections.abc import Callable, Collection, Mapping
from contextlib import redirect_stdout
from typing import Any

from geocache_cvx.common.errors import GeocacheError, InputError, located
from geocache_cvx.common.values import Array
from geocache_cvx.models.term_errors import FromFile
from geocache_cvx.network.deployment import Deployment, as_placement

Policy = Callable[[Deployment], Any]


def placed_by(rule: Policy, deployment: Deployment) -> Array:
    """The placement as the `rule` gives it, feasible or not. Whatever fails is an InputError."""
    if isinstance(rule, FromFile):
        try:
            with redirect_stdout(sys.stderr):  # standard output may be JSON
                return placed_by(rule.term, deployment)
        except GeocacheError as error:
            raise rule.blamed(error) from None
    try:
        returned = rule(deployment)
    except Exception as error:
        raise InputError(f"the rule raised {type(error).__name__}: {error}") from error
    with located("the rule's answer"):
        return as_placement(deployment, returned, clip=False)


def by_name(
    what: str, given: Mapping[str, Any] | None, taken: Collection[str] = ()
) -> dict[str, Any]:
    """The argument `what`, which maps names to rules or placements. No name may be `taken`."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f'{what} must map names to placements or rules, such as {{"mine": rule}}')
    named = {str(name): entry for name, entry in (given or {}).items()}
    for name in named:
        if name in taken:
            raise InputError(f"{what}: {name!r} is the name of a policy; choose another")
    return named
