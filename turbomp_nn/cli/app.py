"""What the Hydra apps share: start-up, errors without tracebacks, and objects from the config."""

import io
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import partial, wraps
from pkgutil import resolve_name
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import ConfigCompositionException, HydraException, InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from turbomp_nn._internal.memory import friendly_out_of_memory
from turbomp_nn._internal.nested import listed
from turbomp_nn._internal.resources import shipped
from turbomp_nn.catalog.factories import signature
from turbomp_nn.cli.arguments import lower_names, respelled
from turbomp_nn.cli.config_files import read_any_encoding, warn_of_unread_keys, with_true_advice
from turbomp_nn.cli.sweep import in_sweep, override_key, position, take_share
from turbomp_nn.errors import ModelFitWarning, TurboMPError
from turbomp_nn.evaluation import plots as plots  # before anything else imports Matplotlib
from turbomp_nn.interface.problem import checked_pilots
from turbomp_nn.link import ChannelModel, Pilots, Scenario

Settings = dict[str, Any]
_BAD_INPUT = (TurboMPError, HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeError, OSError)

# By command, the cure for a GPU that has run out of memory.
SMALLER = {
    "train": "Lower batch_size, layers, K or M, or use accelerator=cpu.",
    "evaluate": "Lower batch_size, K or M, or use accelerator=cpu.",
    "detect": "Lower chunk_frames or max_dense_mb, or use accelerator=cpu.",
    "export": "Lower K or M, or use accelerator=cpu.",
}

OmegaConf.register_new_resolver(
    "turbomp.either", lambda path, default: os.path.expanduser(str(path or default)), replace=True
)


@contextmanager
def _plain_console() -> Iterator[None]:
    """Print warnings as single lines, and escape the letters that the console cannot show."""

    def show(message: Any, *args: Any, **kwargs: Any) -> None:
        print(f"warning: {message}", file=sys.stderr)

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("once", ModelFitWarning)
        yield


@contextmanager
def friendly_errors() -> Iterator[None]:
    """Print bad input and warnings as short messages. TURBOMP_DEBUG=1 keeps the traceback."""
    try:
        with _plain_console():
            yield
    except _BAD_INPUT as error:
        if os.environ.get("TURBOMP_DEBUG") == "1":
            raise
        message = str(error).split("\nConfig search path")[0].strip()
        sys.exit(f"error: {message}")
    except KeyboardInterrupt as stop:
        print("Interrupted.", *stop.args, file=sys.stderr)
        sys.exit(130)


def launch(name: str, task: Callable[[DictConfig], Any]) -> None:
    """Run `task` as the Hydra app with the config `name`. A sweeper gets what the task returns."""
    if not {"-h", "--help"}.isdisjoint(sys.argv[1:]):
        print((shipped("configs") / "help" / f"{name}.txt").read_text(encoding="utf-8"), end="")
        sys.exit()
    if "--help-all" in sys.argv:
        sys.argv[1:] = ["--help", "--resolve", *(word for word in sys.argv[1:] if word != "--help-all")]
    # Makes Hydra raise its errors to us instead of printing a traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    sys.argv[1:] = respelled(sys.argv[1:])

    @wraps(task)
    def job(config: DictConfig) -> Any:
        hydra = HydraConfig.get()
        if in_sweep():
            take_share(hydra, config.get("devices", 1))
            print(f"Starting {position(hydra)}", flush=True)
        # A single run ends at its error. In a sweep, Hydra keeps it until the other jobs are done.
        with _plain_console() if in_sweep() else friendly_errors(), friendly_out_of_memory(SMALLER[name]):
            lower_names(config)
            warn_of_unread_keys(name, config)
            if name in ("train", "evaluate"):
                _take_sizes(config, list(map(override_key, hydra.overrides.task)))
            return task(config)

    with friendly_errors():
        read_any_encoding()
        try:
            hydra.main(str(shipped("configs")), name, version_base="1.3")(job)()
        except ConfigCompositionException as error:
            raise TurboMPError(with_true_advice(name, str(error))) from error


def plain(config: DictConfig) -> Settings:
    """The resolved config as dicts and lists."""
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)  # type: ignore[return-value]


def key_group(settings: Settings, name: str) -> Settings:
    """The keys under `name`."""
    if not isinstance(settings[name], dict | None):
        example = {"ofdm": "fft_size=128", "packets": "payload_bytes=20", "plot": "size=column"}[name]
        raise TurboMPError(f"{name} is a group of keys. Set them as in {name}.{example}.")
    return settings[name] or {}


def instantiate(what: str, node: Settings) -> Any:
    """The object that a `_target_` names."""
    if not isinstance(node, dict) or "_target_" not in node:
        raise TurboMPError(f"{what} needs a _target_ that names a class or function, but is {node!r}.")
    try:
        return hydra.utils.instantiate(node, _convert_="all")
    except InstantiationException as error:
        if isinstance(error.__cause__, TurboMPError):
            raise error.__cause__ from None
        cause = error.__cause__ or error
        raise TurboMPError(
            f"Cannot build the {what} {node['_target_']}: {cause} Check its arguments, and that its module "
            "is installed or on PYTHONPATH."
        ) from error


def make_scenario(settings: Settings) -> Scenario:
    """The scenario from the top-level keys."""
    return Scenario(**{field.name: settings[field.name] for field in fields(Scenario)})


def make_channel(settings: Settings) -> ChannelModel:
    """The channel model from the `channel` group."""
    node = settings["channel"]
    from_file = isinstance(node, dict) and node.get("_target_") == "turbomp_nn.files.channels.read_channels"
    return instantiate("channel", node | {"N": settings["N"]} if from_file else node)


def given_pilots(settings: Any, sizes: Collection[str] = ("K", "T", "N")) -> Pilots | None:
    """The pilots in `pilots_file`, or None without that key. Their `sizes` must be those of the settings."""
    if settings.get("pilots_file") is None:
        return None
    file = resolve_name("turbomp_nn.files.arrays:ArrayFile")(str(settings["pilots_file"]))
    pilots = checked_pilots(file.read(file.main(["pilots"], "Call it pilots.")))
    if wrong := [f"{key}={settings[key]}" for key in sizes if settings[key] != getattr(pilots, key)]:
        raise TurboMPError(
            f"The pilots are not [K, T, N] or [K, L] with {', '.join(wrong)}. Leave out K, T and N to take "
            f"them from the file, or save it with that order of axes. {file.contents()}"
        )
    if "K" not in sizes and pilots.N == 1 and pilots.K < pilots.T:
        raise TurboMPError(f"The pilots may be [L, K]. Save them as [K, L], or confirm it with K={pilots.K}.")
    return pilots


def _take_sizes(config: Any, typed: Collection[str]) -> None:
    """Set K, T and N to the sizes of any given pilots. Those that the user has set must agree with them.

    Args:
        typed: The keys on the command line. Any other key counts as set if it differs from its default.
    """
    chosen = [key for key in ("K", "T", "N") if key in typed or config[key] != getattr(Scenario, key)]
    if (pilots := given_pilots(config, chosen)) is not None:
        if "pilots" in typed:
            raise TurboMPError("pilots names a family of pilots, and pilots_file gives them. Leave one out.")
        config.K, config.T, config.N = pilots.K, pilots.T, pilots.N
        print(f"Pilots from {config.pilots_file}: K={config.K}, T={config.T}, N={config.N}.")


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
