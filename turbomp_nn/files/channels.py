"""A channel model from a file of recorded channels."""

import math
import os
import warnings
from typing import Any

from turbomp_nn.errors import TurboMPError
from turbomp_nn.files.arrays import ArrayFile
from turbomp_nn.files.axes import parse_axes, readings
from turbomp_nn.link import SampleChannel
from turbomp_nn.link.pilots import as_tensor

_AXES = ("samples", "M", "N")
_GROUP_NAMES = ("group", "groups", "link", "links")


def read_channels(
    path: str | os.PathLike[str],
    variable: str | None = None,
    axes: Any = None,
    validation_share: float = 0.1,
    max_input_gb: float = 4.0,
    group: str | bool | None = None,
    *,
    N: int | None = None,
    **impairments: Any,
) -> SampleChannel:
    """Channels `[samples, M, N]` from any file that `ArrayFile` reads.

    Args:
        variable: By default the one called `channel` or `channels`, or else the only array.
        axes: The file's axis order, such as `["N", "M", "samples"]`, or `["samples", "N"]` for one antenna.
        group: The variable with one label per sample. Samples with the same label stay in one part. By
            default it is `group` or `link`, if the file has one. False splits the samples by position.
        N: The number of subcarriers that the file must have.
        impairments: Those of `ChannelSource`.
    """
    file = ArrayFile(path, max_input_gb)
    if variable is None:
        name = file.main(["channel", "channels"], "Set channel.variable=NAME.", axes=2)
    else:
        name = file.named(str(variable), "channel.variable")
    array = file.read(name)
    found = readings(array, [parse_axes("channel.axes", axes or _AXES, _AXES)], _AXES, {})
    if not found or (axes is None and array.ndim < 3):
        raise TurboMPError(
            f"{name} is not [samples, M, N]. Give its axis order, as in channel.axes=[samples,N]. "
            f"{file.contents()}"
        )
    if len(found) > 1:
        raise TurboMPError(
            f"{name} has axes of size one, and it is not clear which are spare. Name every axis, with 1 for "
            f"a spare one, as in channel.axes=[samples,1,M,N]. {file.contents()}"
        )
    if N is not None and found[0].shape[2] != N and N in array.shape:
        raise TurboMPError(
            f"{name} {list(array.shape)} seems to have its {N} subcarriers on another axis. Set "
            f"channel.axes=[{','.join(_likely_axes(array.shape, N))}], or else N={found[0].shape[2]}."
        )
    samples = as_tensor(name, found[0])
    return SampleChannel(samples, validation_share, _groups(file, group, len(samples)), **impairments)


def _likely_axes(shape: tuple[int, ...], N: int) -> list[str]:
    """The axis of size N holds the subcarriers. Of the others, the longest holds the samples."""
    others = sorted(set(range(len(shape))) - {shape.index(N)}, key=lambda axis: -shape[axis])
    names = {shape.index(N): "N"} | dict(zip(others, ("samples", "M"), strict=False))
    return [names.get(axis, "1") for axis in range(len(shape))]


def _groups(file: ArrayFile, group: str | bool | None, samples: int) -> Any:
    if group is False:
        return None
    if group is not None:
        return file.read(file.named(str(group), "channel.group"))
    for name in (own for usual in _GROUP_NAMES for own in file.matches(usual)):
        if not file.variables[name].usable:
            warnings.warn(
                f"{name} in {file.path.name} is not numeric, so the samples are split by position. To split "
                "by it, save its labels as numbers; channel.group=false silences this.",
                stacklevel=3,
            )
        elif math.prod(file.variables[name].shape) == samples:
            return file.read(name)
    return None
