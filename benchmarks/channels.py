"""The channel models of `configs/channel`, so that no benchmark repeats their values."""

from typing import Any

from hydra.utils import instantiate
from omegaconf import OmegaConf
from turbomp_nn.resources import shipped  # the released path, since this also runs under earlier commits


def load_channel(name: str, **changes: Any) -> Any:
    """The model of `configs/channel/NAME.yaml`. Each of the `changes` replaces the key of that name."""
    config = OmegaConf.load(shipped("configs") / "channel" / f"{name}.yaml")
    return instantiate(config, _convert_="all", **changes)
