import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import geocache_cvx as geo
from tests.cases import PAPER, deployment, helped, zipf

SOLVED = {
    "paper": lambda: geo.solve(PAPER),
    "analytic": lambda: geo.solve(PAPER, method="analytic"),
    "variant": lambda: geo.solve(geo.example("fair")),
    "LOA": lambda: geo.loa(helped(zipf(1, 8), 2, 2, [1, 2])),
    "long": lambda: geo.solve(
        deployment(geo.Library(np.arange(20_000), names=map("é{}".format, range(20_000))), [2], [9])
    ),
}


@pytest.mark.parametrize("name", SOLVED)
def test_a_solution_comes_back_whole(name, tmp_path):
    best = SOLVED[name]()
    best.save(tmp_path / "best.json")
    for copy in (geo.Solution.load(tmp_path / "best.json"), pickle.loads(pickle.dumps(best))):
        assert copy == best and str(copy) == str(best)
        assert not copy.placement.flags.writeable
    assert json.loads(json.dumps(best.to_dict()))["format_version"] == 1


def test_a_long_solution_is_compact(tmp_path):
    geo.solve(deployment(zipf(1, 10**6), [3], [10**4])).save(tmp_path / "best.json")
    assert (tmp_path / "best.json").stat().st_size < 500_000


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: text.replace('"prices"', '"costs"'), "damaged"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 9'), "upgrade"),
        (lambda text: "[]", "not a saved solution"),
    ],
)
def test_a_damaged_file_is_refused(damage, message, tmp_path):
    path = tmp_path / "best.json"
    geo.solve(PAPER).save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(geo.InputError, match=message):
        geo.Solution.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(path, text, **options):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "best.json"
    path.write_text("old")
    monkeypatch.setattr(Path, "write_text", disk_full)
    with pytest.raises(geo.InputError, match="No space left"):
        geo.solve(PAPER).save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
