"""What the Hydra apps share: start-up, errors without tracebacks, and objects from the config."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import fields
from functools import wraps
from typing import Any

import hydra
import torch
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from turbomp_nn.errors import ModelFitWarning, TurboMPError, require_choice
from turbomp_nn.link import ChannelModel, Scenario
from turbomp_nn.resources import shipped

Settings = dict[str, Any]

OmegaConf.register_new_resolver("turbomp.either", lambda value, default: value or default, replace=True)


@contextmanager
def friendly_errors() -> Iterator[None]:
    """Print bad input and warnings as short messages. TURBOMP_DEBUG=1 keeps the traceback."""

    def show(message: Any, *args: Any, **kwargs: Any) -> None:
        print(f"warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            warnings.simplefilter("once", ModelFitWarning)
            yield
    except (
        TurboMPError,
        HydraException,
        OmegaConfBaseException,
        yaml.YAMLError,
        UnicodeError,
        OSError,
    ) as error:
        if os.environ.get("TURBOMP_DEBUG") == "1":
            raise
        message = str(error).split("\nConfig search path")[0].strip()
        if isinstance(error, UnicodeError):
            message = f"A config file is not in UTF-8 ({error}). Save it as UTF-8."
        sys.exit(f"error: {message}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)


def launch(name: str, task: Callable[[DictConfig], None]) -> None:
    """Run `task` as the Hydra app with the config `name`."""
    # Makes Hydra raise its errors to us instead of printing a traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    # Hydra's grammar knows no spaces or non-ASCII letters outside quotes, and the shell has eaten those.
    sys.argv[1:] = map(_quote_path, sys.argv[1:])

    @wraps(task)
    def job(config: DictConfig) -> None:
        # A single run ends at its error. In a sweep, Hydra keeps it until the other jobs are done.
        with friendly_errors() if HydraConfig.get().mode == RunMode.RUN else nullcontext():
            task(config)

    with friendly_errors():
        hydra.main(str(shipped("configs")), name, version_base="1.3")(job)()


def _quote_path(argument: str) -> str:
    key, _, value = argument.partition("=")
    paths = ("input", "output", "output_dir", "pilots_file", "truth_file", "figure", "channel.path")
    if key not in (*paths, "checkpoint", "receiver") or not value or value == "null" or value[0] in "'\"":
        return argument
    several = value[0] in "[{" or ("," in value and not os.path.exists(value))
    if several and key not in paths:
        return argument
    if "," in value and key in ("input", "channel.path") and {"-m", "--multirun"} & {*sys.argv}:
        return argument
    escaped = value.replace("'", "\\'")
    return f"{key}='{escaped}'"


def plain(config: DictConfig) -> Settings:
    """The resolved config as dicts and lists."""
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)  # type: ignore[return-value]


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
    return instantiate("channel", settings["channel"])


def choose_device(accelerator: str, devices: int = 1) -> torch.device:
    """The device for "auto", "cpu", or "gpu" (also "cuda")."""
    require_choice("accelerator", accelerator, ["auto", "cpu", "gpu", "cuda"])
    present = torch.cuda.device_count()
    if accelerator == "cpu" or (accelerator == "auto" and not present):
        return torch.device("cpu")
    if present < devices:
        raise TurboMPError(
            f"accelerator={accelerator} with devices={devices} needs that many CUDA GPUs, but PyTorch "
            f"{torch.__version__} sees {present}. Use accelerator=cpu, or a machine with a GPU and a CUDA "
            "build."
        )
    return torch.device("cuda")
