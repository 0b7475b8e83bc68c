"""The policies of a backtest, by name."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from geocache_cvx.common.errors import GeocacheError, InputError, located, one_of
from geocache_cvx.models.own_policies import by_name
from geocache_cvx.planning.policies import checked_policies
from geocache_cvx.replay import serving
from geocache_cvx.replay.caches import ByName, Lfu, Lru
from geocache_cvx.replay.catalogue import Catalogue
from geocache_cvx.replay.players import Player, Stage
from geocache_cvx.replay.refitting import PULL_SHARE, Drawer, Planner, top_files

_USUAL = ("PLAN", "PLAN-pull", "LRU", "LFU")


def players_of(
    stage: Stage,
    catalogue: Catalogue,
    planner: Planner,
    policies: Iterable[str] | None,
    placements: Any,
    caches: Any,
) -> dict[str, Player]:
    puller = replace(planner, share=PULL_SHARE)
    kinds: dict[str, dict[str, Any]] = {
        "PLAN": {"refit": planner},
        "PLAN-pull": {"refit": puller, "caches": Lru, "way": serving.by_sole_holder},
        "LRU": {"caches": Lru},
        "LRU-nearest": {"caches": Lru, "most_asked": 1},
        "LRU-all": {"caches": Lru, "way": serving.by_all},
        "LFU": {"caches": Lfu, "way": serving.by_sole_holder},
        "H1": {"refit": top_files},
    }
    kinds |= {
        name: {"refit": Drawer(name, planner.seed)} for name in ("OPT", "PAPER", "LOA", "H2", "H3")
    }
    rules = by_name("placements", placements, kinds)
    classes = by_name("caches", caches, [*kinds, *rules])
    for name, given in (rules | classes).items():
        if not callable(given):
            raise InputError(
                f"policy {name!r} must be a function or a class, since the files change"
            )
    kinds |= {"MPC": kinds["H1"], "UC": {"refit": Drawer("UC", planner.seed)}}  # names left free
    own: dict[str, dict[str, Any]] = {
        name: {"refit": Drawer(rule, planner.seed)} for name, rule in rules.items()
    }
    own |= {
        name: {"caches": partial(ByName, make, catalogue.names)} for name, make in classes.items()
    }

    spelt = {name.upper(): name for name in kinds}
    listed = _USUAL if policies is None else [policies] if isinstance(policies, str) else policies
    chosen = {}
    for name in (str(each).strip() for each in listed if each not in own):
        if "/" in name:
            (mix,) = checked_policies([name], len(catalogue.description.deployment.tiers))
            chosen[mix] = {"refit": Drawer(mix, planner.seed)}
        else:
            name = one_of("policy", spelt.get(name.upper(), name), kinds)
            chosen[name] = kinds[name]
    if not (chosen or own):
        raise InputError("policies is empty")
    players = {}
    for name, kind in (chosen | own).items():
        with blamed(f"policy {name!r}", is_own=name in classes):
            players[name] = Player(stage, **kind)
    return players


@contextmanager
def blamed(place: str, *, is_own: bool) -> Iterator[None]:
    """Whatever a user's own cache raises is bad input."""
    with located(place):
        try:
            yield
        except Exception as error:
            if isinstance(error, GeocacheError) or not is_own:
                raise
            raise InputError(f"the cache raised {type(error).__name__}: {error}") from error
