"""Write a proof as the file that `check.py` reads."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from geocache_cvx.common.disk import replacing
from geocache_cvx.common.errors import PathLike
from geocache_cvx.proofs.check import FORMAT, Proof


def arrays_of(proof: Proof) -> dict[str, Any]:
    """The arrays of a proof file, by name. Every operation must be from the table."""
    graph = proof.graph
    arrays: dict[str, Any] = {
        name: np.asarray(part, float) for name, part in proof.evidence.items()
    }
    arrays |= {f"answer/{index}": np.asarray(x, float) for index, x in proof.point.items()}

    def kept(name: str, array: Any) -> str:
        arrays[name] = np.asarray(array, float if array.dtype.kind == "f" else np.int64)
        return name

    def listed(name: str, value: Any) -> Any:
        if sparse.issparse(value):
            matrix = sparse.coo_array(value, dtype=float)
            parts = {"entries": matrix.data, "rows": matrix.row, "columns": matrix.col}
            names = [kept(f"{name}/{part}", array) for part, array in parts.items()]
            return {"sparse": names, "shape": matrix.shape}
        if isinstance(value, np.ndarray):
            return {"array": kept(name, value)}
        if isinstance(value, slice):
            return {"slice": [value.start, value.stop, value.step]}
        return value

    nodes = []
    for index, node in enumerate(graph.nodes):
        data = {name: listed(f"data/{index}/{name}", value) for name, value in node.data.items()}
        nodes.append([node.operation, data, node.args, node.shape])
    problem = {
        "format": FORMAT[0],
        "format_version": FORMAT[1],
        "nodes": nodes,
        "loss": graph.loss,
        "sense": graph.sense,
        "constraints": graph.constraints,
    }
    text = json.dumps(problem, default=lambda number: number.item())
    views = {name: array.view() for name, array in arrays.items()}  # which may be made read-only
    return {"problem": np.frombuffer(text.encode(), np.uint8), **views}


def write_proof(path: PathLike, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **arrays)
