"""A command's files agree with each other, whatever fails."""

import json
import os
from pathlib import Path

import pytest

import geocache_cvx as geo
from tests.cases import PAPER, command, deployment, zipf


def test_a_failed_command_replaces_none_of_its_files(monkeypatch, capsys, tmp_path):
    def full(*args):
        raise OSError(28, "No space left on device")

    monkeypatch.chdir(tmp_path)
    Path("best.json").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", full)
    status, _, err = command(monkeypatch, capsys, "solve", "--out", "best.json", "--plot", "b.png")
    assert status == 2 and "b.png" in err
    assert (
        sorted(each.name for each in Path().iterdir()) == ["best.json"]
        and Path("best.json").read_text() == "old"
    )


def test_a_second_sweep_into_one_file_is_refused(tmp_path):
    options = {"policies": ["H1"], "out": tmp_path / "rows.csv", "jobs": 1, "progress": False}

    def rule(city):
        geo.sweep(PAPER, {"library.zipf": [2]}, **options)

    rows = geo.sweep(PAPER, {"library.zipf": [1]}, placements={"mine": rule}, **options)
    assert "another run" in rows.reason[1]
    assert sorted(each.name for each in tmp_path.iterdir()) == ["rows.csv", "rows.csv.meta.json"]


def test_a_sweep_on_a_full_disk_keeps_whole_rows(tmp_path, monkeypatch):
    out = tmp_path / "rows.csv"
    fsync = os.fsync

    def full(descriptor):
        if out.exists() and out.read_text().count("\n") > 3:
            os.ftruncate(descriptor, out.stat().st_size - 9)
            raise OSError(28, "No space left on device")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(geo.InputError, match="No space"):
        geo.sweep(PAPER, {"library.zipf": [1, 2, 3, 4]}, policies=["H1"], out=out, jobs=1)
    assert out.read_text().endswith("\n") and len(geo.read_sweep(out)) == 2


def test_an_export_past_the_limit_is_refused(tmp_path):
    with pytest.raises(geo.InputError, match="past the limit"):
        geo.export(deployment(zipf(1, 700_000), [1, 1], [1, 1]), tmp_path / "model.cbf")


@pytest.mark.parametrize("field", ["placement", "prices", "attempts", "constraints"])
@pytest.mark.parametrize("is_lost", [False, True])
def test_a_damaged_solution_names_its_field(tmp_path, field, is_lost):
    geo.solve(PAPER).save(path := tmp_path / "best.json")
    record = json.loads(path.read_text()) | {field: [1]}
    path.write_text(json.dumps({k: v for k, v in record.items() if k != field or not is_lost}))
    with pytest.raises(geo.InputError, match=f"'{field}'"):
        geo.Solution.load(path)
