"""Replaces calls of nested `tf.function`s in a graph by the operations that they run."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import tensorflow as tf

_CALLS = ("PartitionedCall", "StatefulPartitionedCall")


def inlined(graph: Any) -> list[Any]:
    """The nodes of a `GraphDef`, with no calls among them and no control inputs."""
    functions = {function.signature.name: function for function in graph.library.function}
    nodes, pending = [], [copy.deepcopy(node) for node in graph.node]
    while pending:
        node = pending.pop()
        node.input[:] = [name for name in node.input if not name.startswith("^")]
        if node.op in _CALLS:
            pending += _body(node, functions[node.attr["f"].func.name])
        else:
            nodes.append(node)
    return nodes[::-1]


def _body(call: Any, function: Any) -> Iterator[Any]:
    """The function's nodes, then one that hands on its results under the call's name."""
    arguments = dict(zip((a.name for a in function.signature.input_arg), call.input, strict=True))
    types = {node.name: node.op for node in function.node_def}
    registry = tf.Graph()

    def outer_name(name: str) -> str:
        if name in arguments:
            return arguments[name]
        # Inside a function a tensor is "node:output's name:place in that output".
        source, output, place = name.split(":")
        outputs = [a.name for a in registry.op_def_for_type(types[source]).output_arg]
        return f"{call.name}/{source}:{outputs.index(output) + int(place)}"

    for original in function.node_def:
        node = copy.deepcopy(original)
        node.name = f"{call.name}/{node.name}"
        node.input[:] = [outer_name(name) for name in node.input if not name.startswith("^")]
        yield node
    results = [outer_name(function.ret[a.name]) for a in function.signature.output_arg]
    yield tf.compat.v1.NodeDef(
        name=call.name, op="IdentityN", input=results, attr={"T": call.attr["Tout"]}
    )
