"""The user's code that a `_target_` names."""

import os
import sys
from functools import partial
from typing import Any

from turbomp_nn._internal.nested import listed
from turbomp_nn.catalog.factories import signature
from turbomp_nn.cli.app import Settings, instantiate


def factory_of(what: str, node: Settings) -> "partial[Any]":
    """The function or class of a `_target_`, with the node's other keys bound as its arguments."""
    # An installed command must find a module in the current directory, as `python script.py` does.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    arguments = {key: value for key, value in node.items() if key != "name"}
    return instantiate(what, arguments | {"_partial_": True} if "_target_" in node else node)


def label_of(node: Settings) -> str:
    """Its `name`, or the last part of its `_target_`."""
    return str(node.get("name", str(node.get("_target_")).rpartition(".")[2]))


def object_of(what: str, node: Any, **offered: Any) -> Any:
    """The object that a `_target_` builds. Any other value is returned as it is.

    Args:
        offered: Arguments that it is passed if it takes them and the node does not set them.
    """
    if not isinstance(node, dict) or "_target_" not in node:
        return node
    taken = signature(factory_of(what, node)).parameters
    return instantiate(what, {name: value for name, value in offered.items() if name in taken} | node)


def objects_of(what: str, node: Any, **offered: Any) -> list[Any]:
    """The objects of one `_target_`, of a list of them, or of a dict with a name for each."""
    nodes = [node] if isinstance(node, dict) and "_target_" in node else listed(node)
    return [object_of(what, one, **offered) for one in nodes]


def function_of(what: str, node: Any) -> Any:
    """The function that a `_target_` names, or that it builds if it needs no more arguments.

    Any other value is returned as it is.
    """
    if not isinstance(node, dict) or "_target_" not in node:
        return node
    function = factory_of(what, node)
    try:
        signature(function).bind()
    except TypeError:
        return function
    return function()


def options_of(options: Settings) -> Settings:
    """A receiver's options, with each `_target_` among them resolved by `function_of`.

    `_partial_: true` keeps a class that needs no arguments from being built.
    """
    resolved = {}
    for name, node in options.items():
        resolve = factory_of if isinstance(node, dict) and node.get("_partial_") else function_of
        resolved[name] = resolve(f"option {name}", node)
    return resolved
