"""The user's code that a `_target_` names."""

import os
import sys
from functools import partial
from typing import Any

from turbomp_nn.cli.app import Settings, instantiate
from turbomp_nn.factories import signature


def factory_of(what: str, node: Settings) -> "partial[Any]":
    """The function or class of a `_target_`, with the node's other keys bound as its arguments."""
    # `python script.py` finds a module that lies beside it, and an installed command would not.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    arguments = {key: value for key, value in node.items() if key != "name"}
    return instantiate(what, arguments | {"_partial_": True} if "_target_" in node else node)


def label_of(node: Settings) -> str:
    """Its `name`, or the last part of its `_target_`."""
    return str(node.get("name", str(node.get("_target_")).rpartition(".")[2]))


def function_of(what: str, node: Any) -> Any:
    """A function that a `_target_` names, or that it builds if it needs no more arguments. Names pass."""
    if not isinstance(node, dict) or "_target_" not in node:
        return node
    function = factory_of(what, node)
    try:
        signature(function).bind()
    except TypeError:
        return function
    return function()
