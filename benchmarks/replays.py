"""Replaying a log on stations that react."""

from collections import OrderedDict
from collections.abc import Iterator
from functools import partial

import numpy as np

import geocache_cvx as geo
from benchmarks.measuring import Result, faster, peak_megabytes, timed, within

ROOM, RADIUS, PERIODS = 100, 150, 20
KEEPING_UP = 0.95  # of LRU's hits
MASTS, USERS = (np.random.default_rng(n).uniform(0, 1400, (n, 2)) for n in (125, 816))


def town() -> geo.Deployment:
    tier = geo.Tier("only", ROOM, geo.Stations(geo.Points(*MASTS.T), radius=RADIUS))
    crowd = geo.Sites(users=geo.Points(*USERS.T), crs="local")
    return geo.Deployment(geo.Library([1]), [tier], coverage=crowd)


def steady(requests: int) -> geo.Requests:
    popularity = geo.Library.zipf(0.8, files=10_000).popularity
    return geo.Requests(np.random.default_rng(0).choice(10_000, requests, p=popularity))


def by_backtest(log: geo.Requests) -> float:
    total = geo.backtest(town(), log, policies=["LRU"], warm_up=0).totals["LRU"]
    return total["hits"] / total["requests"]


def by_plain_loop(log: geo.Requests) -> float:
    caches = [OrderedDict() for _ in MASTS]
    distances = np.linalg.norm(USERS[:, None] - MASTS, axis=2)
    near = [[caches[at] for at in row.argsort() if row[at] <= RADIUS] for row in distances]
    users, hits = np.random.default_rng(0).integers(len(USERS), size=len(log)), 0
    for file, user in zip(log.files.tolist(), users.tolist(), strict=True):
        if holders := [cache for cache in near[user] if file in cache]:
            holders[0].move_to_end(file)
            hits += 1
        elif near[user]:
            near[user][0][file] = None
            if len(near[user][0]) > ROOM:
                near[user][0].popitem(last=False)
    return hits / len(log)


def backtests() -> Iterator[Result]:
    log = steady(1_000_000)
    ours, hit = timed(partial(by_backtest, log), 3)
    theirs, expected = timed(partial(by_plain_loop, log), 3)
    agrees = abs(hit - expected) < 0.002
    yield faster("LRU, 1,000,000 requests", "a plain loop", theirs, ours, 1, agrees)
    longer, _ = timed(partial(by_backtest, steady(10_000_000)), 1)
    yield within("LRU, 10,000,000 requests", "1,000,000", ours, longer, 15, True)
    peak = peak_megabytes("from benchmarks.replays import *; by_backtest(steady(10_000_000))")
    yield Result("10,000,000 requests, memory", "", f"{peak:,.0f} MB", "under 2 GB", peak < 2000)


def short_lives(requests: int = 100_000, alive: int = 100) -> Iterator[Result]:
    """Where planning loses: so many files are `alive` at once, each for a fifth of a period."""
    life = requests / PERIODS / 5
    born = np.arange(requests) * alive / life
    log = geo.Requests((born + np.random.default_rng(0).uniform(0, alive, requests)).astype(int))
    totals = geo.backtest(town(), log, periods=PERIODS).totals

    def shares(policy: str) -> str:
        hits, fetches, asked = (totals[policy][key] for key in ("hits", "fetches", "requests"))
        return f"{hits / asked:.3f} hits, {fetches / asked:.2f} fetches"

    for policy in ("PLAN", "PLAN-pull"):
        keeps_up = totals[policy]["hits"] >= KEEPING_UP * totals["LRU"]["hits"]
        case = f"{policy}, files that die young"
        target = f"{KEEPING_UP:.0%} of its hits"
        yield Result(case, f"LRU: {shares('LRU')}", shares(policy), target, keeps_up)
