"""Fields, columns and policies as a reader of a paper would want them named."""

import re
from collections.abc import Iterable, Mapping

from geocache_cvx.common.errors import InputError

_POLICIES = {
    "OPT": "optimum",
    "PLAN": "planned lists",
    "PAPER": "fewest misses",
    "LOA": "one tier at a time",
    "H1": "top files",
    "H2": "next files in each tier",
    "H3": "top files, spread",
    "LRU": "least recently used, approximated",
    "UC": "uniform caching",
    "MPC": "most popular content",
}
# By a pattern for a field or a column. A group in it is the name of a tier or a measure.
_NAMES = {
    r"library\.zipf": "Zipf exponent",
    r"library\.files": "files in the library",
    r"library\.snr": "signal-to-noise ratio of the popularity",
    r"tier\.(.+)\.capacity": "capacity of a {} station (files, or units of size)",
    r"tier\.(.+)\.coverage\.radius": "radius of a {} station (m)",
    r"tier\.(.+)\.coverage\.spacing": "spacing of {} stations (m)",
    r"tier\.(.+)\.coverage\.density": "density of {} stations (per m²)",
    r"tier\.(.+)\.coverage\.mean": "{} stations in reach, on average",
    r"(?:tier\..+\.)?coverage\.threshold.*": "decoding threshold (dB)",
    r"coverage\.helpers": "helpers in reach",
    r"coverage\.nearest": "nearest stations that may serve",
    r"price\.(.+)": "price of {} storage (gain per unit)",
    r"storage\.(.+)": "storage used at a {} station",
    r"(?:measure|simulated|variable)\.(.+)": "{}",
    r"constraint\.([^.]+)": "price of the constraint {}",
    r"budget": "storage of all stations together",
    r"target": "target hit probability",
    r"seconds": "time (s)",
    r"gap": "proven gap in hit probability",
}


class Words:
    """`labels` are the user's own, and come first. `policies` are those in the picture."""

    def __init__(self, labels: Mapping[str, str] | None, policies: Iterable[str] = ()) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise InputError('labels must map names to their texts, such as {"OPT": "Optimal"}')
        self._labels = {str(name): str(text) for name, text in (labels or {}).items()}
        if "PLAN" in set(policies):  # planned lists may beat the optimum of random placements
            self._labels.setdefault("OPT", "best random placement (OPT)")
            total = self._labels.get("storage", _NAMES["budget"])  # which a plan reports
            self._labels.setdefault("measure.storage", total)

    def own(self, name: str) -> str:
        """For a tier, or anything else that the user has named."""
        return self._labels.get(name, name)

    def of_policy(self, policy: str) -> str:
        parts = policy.split("/")
        if policy in self._labels or not set(parts) <= _POLICIES.keys():
            return self.own(policy)
        return f"{' / '.join(_POLICIES[part] for part in parts)} ({policy})"

    def of_column(self, column: str) -> str:
        if column in self._labels:
            return self._labels[column]
        for pattern, name in _NAMES.items():
            if found := re.fullmatch(pattern, column):
                return name.format(*map(self.own, found.groups()))
        return re.sub(r"[._]", " ", column)
