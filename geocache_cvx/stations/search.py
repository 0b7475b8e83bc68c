"""The search for lists: afresh, from those that stations hold, or for a target."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.errors import InfeasibleError, SolverFailure
from geocache_cvx.common.values import Integers
from geocache_cvx.stations import diving, sizing
from geocache_cvx.stations.best_lists import Lists, Update, cut_to_fit
from geocache_cvx.stations.clock import Clock
from geocache_cvx.stations.greedy import greedy
from geocache_cvx.stations.hurried import hurried
from geocache_cvx.stations.relaxation import is_out_of_reach, least_storage, relaxed
from geocache_cvx.stations.task import PINNED, Task

_SINGLE_STEPS = 200  # up to so many changes, the allowance grows by one at a time
_NEAR_THE_LEAD = 0.1  # of the gap: greedy lists that end so near may overtake once improved
_WORTH_A_NEW_PLAN = 0.005  # of the hits; two runs of one search differ by less
_NEARLY = 1 - 1e-12  # of a target: met but for the rounding of sums
_SAMPLE_FILES = 32  # on which a pass is timed
# Work that cannot be cut short, in passes over all regions and candidate files.
_PASSES_TO_START = 5  # counting the copies, and a first sweep
_PASSES_TO_REPORT = 7  # the exact hits, and each station's figures
_SECONDS_PER_ROW = 1.5e-6  # of the lists, to name and to write it
# Each stage's share of the time that is left when it starts. The early ones must leave most.
_RELAXING = 0.2
_DIVING = 0.4
_SETTLING = 0.7
_GREEDY = 0.8
_UPDATING = 0.6
_TRIMMING = 0.2
_LEAST_STORAGE = 0.7


class Found(NamedTuple):
    """The best lists, and their bound.

    `stored` is a sparse stations x library. `files` are those worth a place in a list.
    """

    stored: Any
    bound: float
    files: Integers
    hit: float = 0.0
    greedy_hit: float = 0.0
    least_storage: float | None = None


class ListSearch:
    """The search for lists. `advance` is called after each step, for a progress bar."""

    def __init__(self, seed: int, clock: Clock, advance: Callable[[], None] = lambda: None) -> None:
        self._random = np.random.default_rng(seed)
        self._clock = clock
        self._advance = advance
        self._pass_seconds: float | None = None

    def afresh(self, task: Task, *, to_beat_greedy: bool = True) -> Found:
        """The better of the rounded relaxation and the greedy algorithm, each improved."""
        if task.budget is None or not self._clock.is_limited:
            return self._searched(task, to_beat_greedy)
        hit, stored = hurried(task)
        found = self._searched(task, to_beat_greedy)
        return found._replace(hit=hit, stored=stored) if hit > found.hit else found

    def _searched(self, task: Task, to_beat_greedy: bool) -> Found:
        with self._clock.stage(_RELAXING) as deadline:
            bound, levels, state = relaxed(task, deadline)
        self._advance()
        files = diving.candidates(task, levels, state)
        self._keep_time_to_report(task, files)
        with self._clock.stage(_DIVING) as deadline:
            rounded = diving.dived(
                task, files, levels, state, self._random, deadline, self._advance
            )
        if not self._can_start():
            stored = cut_to_fit(task, files, rounded, ~rounded)
            hit = float(task.regions.weights @ task.regions.hits(stored, task.demand))
            return Found(stored, bound, files, hit)
        with self._clock.stage(_SETTLING) as deadline:
            best = sizing.settled(Lists(task, files, rounded), deadline)
        found = Found(best.as_sparse(), bound, files, best.hit_probability)
        del best
        self._advance()
        return self._or_greedy(task, found) if to_beat_greedy and self._can_start() else found

    def updated(self, task: Task, update: Update) -> Found:
        """Small changes to what the stations hold, unless new lists are clearly better."""
        _require_changes_for_pins(task, update)
        is_unlimited = update.changes >= len(task.sizes) and not update.cost
        fresh = self.afresh(task, to_beat_greedy=is_unlimited)
        files = fresh.files
        if task.deployment.library.sizes is not None:  # one fetch may best go to a large file
            files = np.union1d(files, np.argsort(-task.demand, kind="stable")[: len(files)])
        with self._clock.stage(_UPDATING) as deadline:
            best = _changed(task, update, files, deadline)
        to_beat = best.value * (1 + _WORTH_A_NEW_PLAN)
        if best.hit_probability < fresh.greedy_hit:
            to_beat = best.value
        is_allowed = (fresh.stored > update.previous).sum(axis=1).max() <= update.changes
        if is_allowed and fresh.hit > to_beat and self._can_start():
            with self._clock.stage(1) as deadline:
                rival = sizing.settled(Lists.of(task, fresh.stored, files, update), deadline)
            best = rival if rival.value > to_beat else best
        sizing.drop_useless_fetches(best)
        return fresh._replace(stored=best.as_sparse())

    def for_target(self, task: Task, target: float, previous: Any) -> Found:
        """Lists that reach the `target` with little storage. The bound is for that storage."""
        target *= _NEARLY
        covered = float(task.regions.weights.sum())
        _require_reach(target, covered, "that is the share of users who are covered")
        hit, stored = hurried(task, target) if self._clock.is_limited else (0.0, None)
        if hit < target:
            hit, stored = greedy(task, np.inf, enough=target)
        if hit < target:
            full = self.afresh(task)
            _require_reach(target, full.bound, "every station is then full")
            stored = full.stored
        best = self._trimmed(task, target, stored, np.zeros(0, np.int64))
        if best.hit_probability < target:
            raise SolverFailure(
                f"no lists were found that reach {target:.6g}, though the bound does not rule them "
                f"out; the best reach {best.hit_probability:.6f}. Raise the capacities"
            )
        fresh = self.afresh(task.within(best.storage))
        # The lists that the stations hold already may take a little more room, and still stay.
        for start, leeway in ((fresh.stored, 0), (previous, _WORTH_A_NEW_PLAN)):
            if start is not None and self._can_start():
                rival = self._trimmed(task, target, start, fresh.files)
                is_leaner = rival.storage <= best.storage * (1 + leeway)
                best = rival if is_leaner and rival.hit_probability >= target else best
        task = task.within(best.storage)
        with self._clock.stage(_LEAST_STORAGE) as deadline:
            least = least_storage(task, target, deadline)
        with self._clock.stage(1) as deadline:
            bound = relaxed(task, deadline)[0]
        return Found(best.as_sparse(), bound, best.files, least_storage=least)

    def _trimmed(self, task: Task, target: float, stored: Any, files: Integers) -> Lists:
        lists = Lists.of(task.within(float(task.capacities.sum())), stored, files)
        with self._clock.stage(_TRIMMING) as deadline:
            return sizing.to_target(lists.improve(deadline), target, deadline)

    def _or_greedy(self, task: Task, found: Found) -> Found:
        to_beat = found.hit - _NEAR_THE_LEAD * (found.bound - found.hit)
        with self._clock.stage(_GREEDY) as deadline:
            hit, stored = greedy(task, deadline, to_beat=to_beat)
        self._advance()
        found = found._replace(greedy_hit=hit)
        if hit > to_beat and self._can_start():
            with self._clock.stage(1) as deadline:
                rival = sizing.settled(Lists.of(task, stored, found.files), deadline)
            hit = rival.hit_probability
            stored = rival.as_sparse()
        return found._replace(hit=hit, stored=stored) if hit > found.hit else found

    def _keep_time_to_report(self, task: Task, files: Integers) -> None:
        if self._pass_seconds is not None or not self._clock.is_limited:
            return
        sample = np.ones((len(task.capacities), _SAMPLE_FILES), bool)
        started = time.monotonic()
        task.regions.counted(sample)
        self._pass_seconds = (time.monotonic() - started) * len(files) / _SAMPLE_FILES
        room = min(task.capacities.sum(), np.inf if task.budget is None else task.budget)
        rows = room / task.sizes[files].mean()
        self._clock.set_aside(_PASSES_TO_REPORT * self._pass_seconds + _SECONDS_PER_ROW * rows)

    def _can_start(self) -> bool:
        return self._clock.allows(_PASSES_TO_START * (self._pass_seconds or 0))


def _changed(task: Task, update: Update, files: Integers, deadline: float) -> Lists:
    """From the previous lists, with an allowance that grows, so that each fetch counts."""
    needed = int(_pins_to_fetch(task, update).max())
    lists = Lists.of(task, update.previous, files, update._replace(changes=needed))
    feasible = lists.improve(deadline).as_sparse()
    while lists.changes < update.changes:
        step = 1 if lists.changes < _SINGLE_STEPS else lists.changes // 4
        if task.budget is not None or update.cost or time.monotonic() > deadline:
            step = update.changes
        lists.changes = min(lists.changes + step, update.changes)
        if lists.improve(deadline).fetched.sum(axis=1).max() < lists.changes:
            break
    lists.changes = update.changes
    if task.budget is not None:
        return sizing.settled(lists, deadline)
    if task.deployment.library.sizes is None or time.monotonic() > deadline:
        return lists
    swapped = Lists.of(task, feasible, files, update).swap_greedily().improve(deadline)
    return max(lists, swapped, key=lambda each: each.value)


def _pins_to_fetch(task: Task, update: Update) -> Integers:
    pinned = np.flatnonzero((task.rules == PINNED).any(axis=0))
    is_pinned = (task.rules[:, pinned] == PINNED)[task.tier_of]
    return np.asarray((is_pinned & ~update.previous[:, pinned].toarray()).sum(axis=1))


def _require_changes_for_pins(task: Task, update: Update) -> None:
    if (needed := _pins_to_fetch(task, update)).max() > update.changes:
        tier, name = task.labels[needed.argmax()]
        raise InfeasibleError(
            f"station {name!r} of tier {tier!r} must fetch {needed.max()} pinned files, "
            f"but changes is {update.changes}",
            {"changes": float(needed.max() - update.changes)},
        )


def _require_reach(target: float, bound: float, why: str) -> None:
    if is_out_of_reach(target, bound):
        raise InfeasibleError(
            f"no lists reach the target of {target:.6g}: none can pass {bound:.6f}, and {why}",
            {"the target": target - bound},
        )
