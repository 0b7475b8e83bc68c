"""Parse TOML and JSON, with errors that say where."""

import json
import tomllib
from collections import Counter
from typing import Any

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputError, located


def parsed(text: str, name: str, *, as_json: bool = False) -> dict[str, Any]:
    """A TOML or JSON document. No TOML document starts with a brace, and every JSON object does."""
    as_json = as_json or text.lstrip().startswith("{")
    with located(name):
        try:
            content = json.loads(text, object_pairs_hook=_table) if as_json else tomllib.loads(text)
        except RecursionError:
            raise InputError(f"past the limit of {limits.NESTING}") from None
        except ValueError as error:
            advice = ""
            if any(quote in text for quote in "\u201c\u201d\u2018\u2019"):
                advice = "; it holds curly quotes, where only straight ones count"
            elif not as_json and "\\" in text:
                advice = "; a path with backslashes needs 'single quotes'"
            raise InputError(
                f"not valid {'JSON' if as_json else 'TOML'}: {error}{advice}"
            ) from None
        if not isinstance(content, dict):
            raise InputError("the top level must be an object with keys")
        level: list[Any] = [content]
        for _ in range(limits.NESTING.most):
            inside = (part.values() if isinstance(part, dict) else part for part in level)
            level = [each for values in inside for each in values if isinstance(each, dict | list)]
        if level:
            raise InputError(f"past the limit of {limits.NESTING}")
    return content


def _table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(table := dict(pairs)) < len(pairs):
        raise ValueError(
            f"key {Counter(key for key, _ in pairs).most_common(1)[0][0]!r} is repeated"
        )
    return table
