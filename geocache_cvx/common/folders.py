"""The files that a folder or a pattern stands for."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import filterfalse
from pathlib import Path

from geocache_cvx.common.errors import InputError, InputWarning, PathLike, explained

_WILDCARD = re.compile(r"[*?[]")
_NUMBER = re.compile(r"\d+")
_PACKED = re.compile(r"\.(gz|bz2|xz|zst|zip)$")
_ROTATED = re.compile(r"(.*)\.(\d{1,3})")  # access.log.2 is older than access.log.1
_ABOUT_THE_DATA = re.compile(r"[._].*|.*\.meta\.json|(?i:thumbs\.db|desktop\.ini)")
_BESIDE_A_SHAPEFILE = {".dbf", ".shx", ".prj", ".cpg", ".qix", ".qmd", ".sbn", ".sbx"}


def path_in(folder: Path, name: object) -> Path:
    """The file that a description in that `folder` names."""
    if not isinstance(name, str):
        raise InputError(f"a path must be text, not {name!r:.80}")
    with explained("read", name):
        is_from_windows = "\\" in name and not (folder / name).exists()
        return folder / (name.replace("\\", "/") if is_from_windows else name)


def files_of(path: PathLike) -> list[PathLike]:
    """`path` itself, unless it is a folder or a pattern. Rotated logs come oldest first."""
    with explained("read", path):
        given = Path(path)
        if given.is_dir():
            found = list(_inside(str(given)))
        elif given.exists() or not _WILDCARD.search(str(path)):
            return [path]
        else:
            found = _matches(given)
        found = _each_once(sorted(filterfalse(_is_part_of_a_shapefile, found), key=_age))
    if not found:
        raise InputError(f"cannot read {path}: no file is there")
    name, copies = Counter(_PACKED.sub("", file) for file in found).most_common(1)[0]
    if copies > 1:
        doubt = f"{name} is there both packed and unpacked, and both count"
        warnings.warn(f"{path}: {doubt}; a narrower pattern leaves one out", InputWarning, 3)
    return [*found]


def _each_once(files: list[str]) -> list[str]:
    """Without the links to a file that is listed already."""
    distinct: dict[tuple[int, int | str], str] = {}
    for file, facts in zip(files, map(os.stat, files), strict=True):
        distinct.setdefault((facts.st_dev, facts.st_ino or file), file)
    return list(distinct.values())


def _inside(folder: str, above: tuple[str, ...] = ()) -> Iterator[str]:
    """As text: for thousands of small files, making paths takes longer than reading them."""
    real = os.path.realpath(folder)
    if any(Path(each).is_relative_to(real) for each in above):  # a link back up
        return
    with os.scandir(folder) as entries:
        for entry in entries:
            if _ABOUT_THE_DATA.fullmatch(entry.name):
                continue
            if entry.is_symlink() and not Path(entry.path).exists():
                warnings.warn(f"{entry.path} is a link to nothing; passed over", InputWarning, 2)
            elif entry.is_dir():
                yield from _inside(entry.path, (*above, real))
            elif entry.is_file():
                yield entry.path


def _matches(pattern: Path) -> list[str]:
    root = next(folder for folder in pattern.parents if folder.is_dir())  # it may hold brackets
    try:
        matches = list(root.glob(str(pattern.relative_to(root))))
    except ValueError as error:
        raise InputError(f"cannot read {pattern}: {error}") from None
    found: list[str] = []
    for match in matches:
        if pattern.name.startswith("*") and _ABOUT_THE_DATA.fullmatch(match.name):
            continue
        found += _inside(str(match)) if match.is_dir() else [str(match)]
    return found


def _is_part_of_a_shapefile(file: str) -> bool:
    return file[-4:].lower() in _BESIDE_A_SHAPEFILE and Path(file).with_suffix(".shp").exists()


def _age(file: str) -> tuple[str, int]:
    name = _PACKED.sub("", file)
    rotations = 0
    if rotated := _ROTATED.fullmatch(name):
        name = rotated[1]
        rotations = int(rotated[2])
    in_natural_order = _NUMBER.sub(lambda number: number[0].zfill(20), name)
    return in_natural_order, -rotations
