"""Build libraries and coverage laws from their tables in a description."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from geocache_cvx.common.errors import InputError, located, one_of
from geocache_cvx.common.folders import path_in
from geocache_cvx.descriptions.schema import (
    READING,
    JointKeys,
    Keys,
    LawKeys,
    LibraryKeys,
    UserKeys,
    checked,
)
from geocache_cvx.network import laws
from geocache_cvx.network.coverage import Coupling, Coverage
from geocache_cvx.network.joint import MOrNone, Table
from geocache_cvx.network.laws.base import Described
from geocache_cvx.network.library import Library
from geocache_cvx.network.points import Points, Stations
from geocache_cvx.network.projection import checked_crs
from geocache_cvx.network.sites import Sites
from geocache_cvx.reading.libraries import read_library
from geocache_cvx.reading.own_log import LOG_KEYS
from geocache_cvx.reading.points import read_as

Content = TypeVar("Content")


@dataclass
class Builder:
    """Paths are relative to `folder`. A part that is built already passes through as it is.

    `read` holds each file's content, by its path and options, so that a sweep reads it only once.
    """

    folder: Path
    read: dict[tuple[Path, str], Any] = field(default_factory=dict)
    crs: str | None = None  # that the description names

    def from_file(self, reader: Callable[..., Content], name: object, **options: Any) -> Content:
        path = path_in(self.folder, name)
        if (key := (path, repr(options))) not in self.read:
            self.read[key] = reader(path, **options)
        content: Content = self.read[key]
        return content

    def library(self, given: object) -> Library:
        if isinstance(given, Library):
            return given
        keys = checked(LibraryKeys, given)
        noise = ("snr", "seed")
        if keys.path is not None:
            keys.only("path", "path", *LOG_KEYS, *noise)
            library = self.from_file(read_library, keys.path, **keys.given(*LOG_KEYS))
        elif keys.popularity is not None:
            keys.only("popularity", "popularity", "names", "sizes", *noise)
            library = Library(keys.popularity, **keys.given("names", "sizes"))
        elif keys.files is not None and keys.zipf is not None:
            keys.only("zipf", "zipf", "files", "names", "sizes", *noise)
            library = Library.zipf(keys.zipf, files=keys.files)  # type: ignore[arg-type]
            if extras := keys.given("names", "sizes"):
                library = Library(library.popularity, **extras)
        else:
            raise InputError("give files and zipf, or popularity, or path")
        if noise_keys := keys.given(*noise):
            keys.needs("seed", "snr")
            return library.perturbed(**noise_keys)
        return library

    def law(self, given: object, joint: object = None) -> Any:
        """One tier's coverage, under the deployment's `joint` one."""
        if given is None or isinstance(given, Coverage | Described):
            return given
        keys = checked(LawKeys, given)
        if keys.sites is not None:
            reading = ("x", "y", "id", "order", *READING)
            keys.only("sites", "sites", "radius", "capacity", "merge", *reading)
            keys.needs("sites", "radius")
            sites = keys.sites
            if not isinstance(sites, Points):
                columns = [each for each in (keys.radius, keys.capacity) if isinstance(each, str)]
                sites = self._points(sites, role="sites", columns=columns, **keys.given(*reading))
            return Stations(sites, **keys.given("radius", "capacity", "merge"))
        by_word = {law.word: law for law in laws.OF_ONE_TIER}
        implied = [word for word in by_word if word in keys.given()]  # pmf and lattice are keys too
        usual = getattr(joint, "tier_law", None) or laws.Poisson
        law = by_word[one_of("law", keys.law or [*implied, usual.word][0], by_word)]
        form = law.word if implied and not keys.law else f"a {law.__name__} law"
        return _described(law, keys, form, "law")

    def joint(self, given: object) -> Coverage | Coupling | None:
        """The deployment's own coverage."""
        if given is None or isinstance(given, Coverage | Coupling):
            return given
        keys = checked(JointKeys, given)
        by_word = {law.word: law for law in laws.JOINT}
        form = f'model = "{keys.model}"'
        if one_of("model", keys.model, ["m-or-none", "table", "sites", *by_word]) in by_word:
            return _described(by_word[keys.model], keys, form, "model")  # type: ignore[no-any-return]
        if keys.model == "m-or-none":
            keys.only(form, "model", "helpers", "shares")
            keys.needs(form, "helpers")
            return MOrNone(**keys.given("helpers", "shares"))
        if keys.model == "table":
            keys.only(form, "model", "rows")
            keys.needs(form, "rows")
            rows = keys.rows or []
            return Table([row.counts for row in rows], [row.probability for row in rows])
        keys.only(form, "model", "users", "area", "crs", "nearest")
        self.crs = None if keys.crs is None else checked_crs(keys.crs)
        with located("users"):
            users = self._users(keys.users)
        return Sites(users=users, **keys.given("area", "crs", "nearest"))

    def _users(self, given: object) -> Points | None:
        if given is None or isinstance(given, Points):
            return given
        options = checked(UserKeys, {"path": given} if isinstance(given, str) else given).given()
        return self._points(options.pop("path"), role="users", **options)

    def _points(self, name: object, **options: Any) -> Points:
        return self.from_file(read_as, name, described_crs=self.crs, **options)


def _described(law: type[Described], keys: Keys, form: str, chosen_by: str) -> Any:
    keys.only(form, chosen_by, *law.keys())
    keys.needs(form, *law.required_keys())
    return law(**{law.keys()[key].name: value for key, value in keys.given(*law.keys()).items()})
