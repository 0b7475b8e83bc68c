"""Built-in objectives and constraints. Each is a function of `Variables`, just as a user's is."""

from geocache_cvx.terms.base import Objective
from geocache_cvx.terms.costs import Budget, ChangeCost, ChangeLimit, Delay, Miss, StorageCost
from geocache_cvx.terms.service import AlphaFair, Barred, HitFloor, HitTarget, MaxMin, Pinned
from geocache_cvx.terms.users import Coded, L1Ball, Scenarios, UserClass, UserClasses

__all__ = [
    "AlphaFair",
    "Barred",
    "Budget",
    "ChangeCost",
    "ChangeLimit",
    "Coded",
    "Delay",
    "HitFloor",
    "HitTarget",
    "L1Ball",
    "MaxMin",
    "Miss",
    "Objective",
    "Pinned",
    "Scenarios",
    "StorageCost",
    "UserClass",
    "UserClasses",
]
