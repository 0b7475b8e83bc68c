"""The files that a folder or a pattern stands for."""

import re
import warnings
from collections import Counter
from pathlib import Path

from geocache_cvx.common.errors import InputError, InputWarning, PathLike, explained

_WILDCARD = re.compile(r"[*?[]")
_PACKED = re.compile(r"\.(gz|bz2|xz|zst|zip)$")
_ROTATED = re.compile(r"(.*)\.(\d{1,3})")  # access.log.2 is older than access.log.1
_ABOUT_THE_DATA = re.compile(r"[._].*|.*\.meta\.json|(?i:thumbs\.db|desktop\.ini)")
_BESIDE_A_SHAPEFILE = {".dbf", ".shx", ".prj", ".cpg", ".qix", ".qmd", ".sbn", ".sbx"}


def files_of(path: PathLike) -> list[PathLike]:
    """`path` itself, unless it is a folder or a pattern. Rotated logs come oldest first."""
    with explained("read", path):
        given = Path(path)
        if given.is_dir():
            found = _inside(given)
        elif given.exists() or not _WILDCARD.search(str(path)):
            return [path]
        else:
            found = _matches(given)
    found = [file for file in found if not _is_part_of_a_shapefile(file)]
    if not found:
        raise InputError(f"cannot read {path}: no file is there")
    found.sort(key=_age)
    found = _each_once(found)
    name, copies = Counter(_PACKED.sub("", str(file)) for file in found).most_common(1)[0]
    if copies > 1:
        doubt = f"{name} is there both packed and unpacked, and both count"
        warnings.warn(f"{path}: {doubt}; a narrower pattern leaves one out", InputWarning, 3)
    return [*found]


def _each_once(files: list[Path]) -> list[Path]:
    """Without the links to a file that is listed already."""
    distinct: dict[tuple[int, int | Path], Path] = {}
    for file in files:
        with explained("read", file):
            facts = file.stat()
        distinct.setdefault((facts.st_dev, facts.st_ino or file), file)
    return list(distinct.values())


def _inside(folder: Path) -> list[Path]:
    return [
        file
        for file in folder.rglob("*")
        if file.is_file()
        and not any(map(_ABOUT_THE_DATA.fullmatch, file.relative_to(folder).parts))
    ]


def _matches(pattern: Path) -> list[Path]:
    root = next(folder for folder in pattern.parents if folder.is_dir())  # it may hold brackets
    try:
        matches = list(root.glob(str(pattern.relative_to(root))))
    except ValueError as error:
        raise InputError(f"cannot read {pattern}: {error}") from None
    found: list[Path] = []
    for match in matches:
        if pattern.name.startswith("*") and _ABOUT_THE_DATA.fullmatch(match.name):
            continue
        found += _inside(match) if match.is_dir() else [match]
    return list(dict.fromkeys(found))


def _is_part_of_a_shapefile(file: Path) -> bool:
    return file.suffix.lower() in _BESIDE_A_SHAPEFILE and file.with_suffix(".shp").exists()


def _age(file: Path) -> tuple[str, int]:
    name = _PACKED.sub("", str(file))
    rotations = 0
    if rotated := _ROTATED.fullmatch(name):
        name = rotated[1]
        rotations = int(rotated[2])
    in_natural_order = re.sub(r"\d+", lambda number: number[0].zfill(20), name)
    return in_natural_order, -rotations
