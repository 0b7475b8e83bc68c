"""The keys of a description and their types. Values are checked by what they go on to build."""

from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model, model_validator

from geocache_cvx.common.errors import InputError, one_of
from geocache_cvx.network import laws
from geocache_cvx.network.laws.base import Described

Column = Annotated[Any, Field(default=None)]
Model = TypeVar("Model", bound="Keys")


class Keys(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, given: Any) -> Any:
        for name in given if isinstance(given, dict) else ():
            one_of("key", name, cls.model_fields)
        return given

    def given(self, *names: str) -> dict[str, Any]:
        """Those of `names` that were set; without any, all that were."""
        chosen = names or type(self).model_fields
        return {name: value for name in chosen if (value := getattr(self, name)) is not None}

    def only(self, form: str, *names: str) -> None:
        if strays := [name for name in self.given() if name not in names]:
            raise InputError(f"{strays[0]} does not go with {form}")

    def needs(self, form: str, *names: str) -> None:
        if missing := [name for name in names if getattr(self, name) is None]:
            raise InputError(f"{form} needs {missing[0]}")


class Reading(Keys):
    where: dict[str, Any] | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_bad_rows: bool | None = None


READING = tuple(Reading.model_fields)


class LibraryKeys(Reading):
    files: float | None = None
    zipf: float | None = None
    popularity: Any = None
    names: list[Any] | None = None
    sizes: Any = None
    path: str | None = None
    item: Column
    count: Column
    size: Column
    repeats: str | None = None
    half_life: Any = None
    time: Column
    day_first: bool | None = None
    snr: float | None = None
    seed: int | None = None


class PointKeys(Reading):
    x: Column
    y: Column
    order: str | None = None


class UserKeys(PointKeys):
    path: str
    weight: Column


class SiteKeys(PointKeys):
    law: str | None = None
    radius: Any = None
    capacity: Any = None
    sites: Any = None
    id: Column
    merge: bool | None = None


class TierKeys(Keys):
    name: str
    capacity: Any = None
    coverage: Any = None


class RowKeys(Keys):
    counts: list[float]
    probability: float


class ModelKeys(Keys):
    model: str
    helpers: float | None = None
    shares: Any = None
    rows: list[RowKeys] | None = None
    users: Any = None
    area: Any = None
    crs: Any = None
    nearest: Any = None


class DocumentKeys(Keys):
    format_version: Any = None
    library: Any
    tier: list[Any]
    coverage: Any = None
    objective: Any = None
    constraint: Any = None


def _with_keys_of(base: type[Keys], listed: tuple[type[Described], ...]) -> Any:
    """`base` with the fields of these laws. Those that are numbers are checked to be."""
    own = (
        (key, each.type)
        for law in listed
        for key, each in law.keys().items()
        if key not in base.model_fields
    )
    types: Any = {
        key: (float | None if kind in (float, float | None) else Any, None) for key, kind in own
    }
    return create_model(base.__name__, __base__=base, **types)


LawKeys = _with_keys_of(SiteKeys, laws.OF_ONE_TIER)
JointKeys = _with_keys_of(ModelKeys, laws.JOINT)


def checked(model: type[Model], given: object) -> Model:
    """`given` as a `model`, or one message about the first thing wrong with it."""
    try:
        return model.model_validate(given)
    except ValidationError as errors:
        error = errors.errors()[0]
    place = "".join(f"[{at}]" if isinstance(at, int) else f".{at}" for at in error["loc"])[1:]
    if error["type"] == "missing":
        raise InputError(f"{place} is missing")
    if error["type"] == "value_error":
        raise InputError(f"{place}{': ' * bool(place)}{error['ctx']['error']}")
    wanted = error["msg"].removeprefix("Input should be ").replace("valid ", "")
    if error["type"] in ("model_type", "dict_type"):
        wanted = "a table of keys"
    elif place == "tier":
        wanted = "a list: write [[tier]], with double brackets"
    raise InputError(f"{place or 'it'} must be {wanted}, not {error['input']!r:.80}")
