"""Many files as one table."""

import gzip

import numpy as np
import openpyxl
import pytest

import geocache_cvx as geo

pytestmark = pytest.mark.filterwarnings("error::geocache_cvx.InputWarning")
WEB = '192.0.2.1 - - [04/Mar/2026:10:00:00 +0000] "GET /{item} HTTP/1.1" 200 {at}\n'
FORMATS = {
    "csv": ("time,item\n", "{at},{item}\n"),
    "windows": ("\ufefftime;item\r\n", "{at};é{item}\r\n"),
    "bare": ("", "{item}\n"),
    "web": ("", WEB),
    "json": ("", '{{"time": {at}, "item": "{item}"}}\n'),
    "w3c": ("#Fields: date time cs-uri-stem\n", "2026-03-04 10:00:00 /{item}\n"),
}


def parts(folder, kind, files=12, rows=60):
    header, line = FORMATS[kind]
    lines = [line.format(at=1_772_400_000 + at, item=at * at % 31) for at in range(files * rows)]
    (folder / "logs").mkdir()
    for number in range(files):
        text = (header + "".join(lines[number * rows :][:rows])).encode()
        text = text.rstrip() if number == 7 else gzip.compress(text) if number == 8 else text
        (folder / "logs" / f"{number}.log").write_bytes(text)
    (folder / "whole.log").write_bytes((header + "".join(lines)).encode())
    return folder / "logs", folder / "whole.log"


@pytest.mark.parametrize("kind", FORMATS)
def test_small_files_read_as_one(tmp_path, kind):
    logs, whole = parts(tmp_path, kind)
    assert geo.read_requests(logs, time=False) == geo.read_requests(whole, time=False)


@pytest.mark.parametrize("row", ["noon,5", "1772400000,5,extra", '1772400000,"5'])
def test_a_bad_row_among_them_is_placed(tmp_path, row):
    logs, _ = parts(tmp_path, "csv")
    with (logs / "9.log").open("a") as file:
        file.write(f"{row}\n")
    with pytest.raises(geo.InputError, match=r"9\.log, line 62"):
        geo.read_requests(logs)


def test_one_of_them_may_have_its_columns_in_another_order(tmp_path):
    logs, _ = parts(tmp_path, "csv")
    (logs / "9b.log").write_text("item,time\nlast,1772409999\n")
    assert geo.read_requests(logs).names[-1] == "last"


def test_a_foreign_file_among_them_is_refused(tmp_path):
    logs, _ = parts(tmp_path, "web")
    (logs / "9b.log").write_text("name,colour\n1,2\n")
    with pytest.raises(geo.InputError, match=r"9b\.log"):
        geo.read_library(logs)


def test_a_link_counts_once_and_a_copy_is_doubted(tmp_path):
    logs, whole = parts(tmp_path, "csv")
    (logs / "current").symlink_to("11.log")
    (logs / "hard").hardlink_to(logs / "3.log")
    assert len(geo.read_requests(logs)) == len(geo.read_requests(whole))
    (logs / "copy").write_bytes((logs / "3.log").read_bytes())
    with pytest.warns(geo.InputWarning, match="copy of"):
        geo.read_requests(logs)


def test_linked_folders_count_and_dead_links_are_doubted(tmp_path):
    logs, whole = parts(tmp_path, "csv")
    (tmp_path / "archive").mkdir()
    (logs / "3.log").rename(tmp_path / "archive/3.log")
    (logs / "older").symlink_to(tmp_path / "archive")
    (logs / "up").symlink_to("..")
    (logs / "gone.log").symlink_to("unmounted/gone.log")
    with pytest.warns(geo.InputWarning, match="gone.log is a link to nothing"):
        assert len(geo.read_requests(logs)) == len(geo.read_requests(whole))


@pytest.mark.parametrize("name", ["-lists.csv", "lists.csv"])
def test_a_plan_among_the_logs_is_no_log(tmp_path, name):
    logs, whole = parts(tmp_path, "csv")
    (logs / name).write_text("tier,station,item\nlte,a,1\n")
    with pytest.warns(geo.InputWarning, match="plan's results"):
        found = geo.read_library(logs)
    np.testing.assert_array_equal(found.popularity, geo.read_library(whole).popularity)


def test_a_merged_count_in_any_workbook(tmp_path):
    for name in "ab":
        book = openpyxl.Workbook()
        for row in [("item", "views"), (f"{name}1", 5), (f"{name}2", 3)]:
            book.active.append(row)
        if name == "b":
            book.active.merge_cells("B2:B3")
        book.save(tmp_path / f"{name}.xlsx")
    with pytest.warns(geo.InputWarning, match="merged"):
        geo.read_library(tmp_path)
