import pickle

import numpy as np
import pandas as pd
import pytest

import geocache_cvx as geo
from tests.cases import MACRO, PAPER, deployment, helped, zipf


def test_perturbed_popularity_has_the_noise_that_was_asked_for():
    clean = zipf(0.5, 50_000)
    noisy = clean.perturbed(snr=20, seed=3)
    assert np.std(noisy.popularity / clean.popularity) == pytest.approx(0.1, rel=0.02)
    assert noisy == clean.perturbed(snr=20, seed=3) != clean.perturbed(snr=20, seed=4)


def test_a_file_is_a_position_or_a_name():
    library = geo.Library([1, 2], names=["1", "0"])
    assert (library.file(0), library.file("0"), zipf(1, 9).file("7")) == (0, 1, 6)


@pytest.mark.parametrize(
    "value",
    [PAPER, helped([1, 2], geo.Pmf([0.5, 0.5]), 2, [1, 1]), geo.example("fair").deployment],
)
def test_inputs_are_immutable_and_pickle(value):
    copy = pickle.loads(pickle.dumps(value))
    assert copy == value
    with pytest.raises(ValueError, match="read-only"):
        copy.library.popularity[0] = 1
    with pytest.raises(AttributeError):
        copy.tiers = ()


def test_the_users_array_is_left_alone():
    weights = np.array([2.0, 6.0])
    assert geo.Library(weights).popularity.tolist() == [0.25, 0.75]
    assert weights.tolist() == [2, 6] and weights.flags.writeable


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: geo.Library([1, -2]), r"popularity\[1\] must not be negative"),
        (lambda: geo.Library([1, np.nan]), r"popularity\[1\] must be a finite number"),
        (lambda: geo.Library([0, 0]), "all zero"),
        (lambda: geo.Library([]), "empty"),
        (lambda: geo.Library([1, 2], names=["a", "a"]), "'a' more than once"),
        (lambda: geo.Library([1, 2], sizes=[1, 0]), r"sizes\[1\] must be greater than 0"),
        (lambda: zipf(1, 10**9), "1,000,000,000 files is past the limit"),
        (lambda: geo.Tier("a", -1), "tier 'a': capacity must not be negative"),
        (lambda: geo.Deployment(zipf(1, 2), [geo.Tier("a", 1, MACRO)] * 2), "duplicate tier name"),
        (lambda: geo.Deployment(zipf(1, 2), [geo.Tier("a", 1, MACRO)] * 33), "33 tiers is past"),
        (lambda: geo.solve(deployment([1], [1], [None])), "has no capacity"),
        (lambda: geo.hit_probability(PAPER, np.zeros((100, 2))), r"shape \(2, 100\)"),
        (lambda: geo.hit_probability(PAPER, np.full((2, 100), 2)), "between 0 and 1"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(geo.InputError, match=message):
        build()


def test_pandas_labels_are_names():
    counts = pd.Series([30, 30, 30, 10, 20, 20]).value_counts()
    library = geo.Library(counts, sizes=pd.Series({10: 1, 20: 2, 30: 3}))
    assert (library.names, library.sizes.tolist()) == (("30", "20", "10"), [3, 2, 1])
    city = deployment(geo.Library(counts), [1, 2], [1, 1])
    best = geo.solve(city)
    assert geo.hit_probability(city, best.to_frame().iloc[::-1, ::-1]) == best.hit_probability


def test_a_likely_slip_of_units_is_spoken():
    with pytest.warns(geo.InputWarning, match="628,319 stations"):
        geo.Poisson(density=5, radius=200)
    with pytest.warns(geo.InputWarning, match="of users are covered"):
        tier = geo.Tier("a", 1, geo.Stations(geo.Points([0, 0.2], [0, 0.1]), radius=500))
        geo.Deployment(zipf(1, 2), [tier], coverage=geo.Sites())
