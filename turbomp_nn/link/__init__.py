"""The simulated uplink: scenario, channel models, pilots and frames."""

from typing import TYPE_CHECKING

from turbomp_nn._internal.lazy import lazy_names
from turbomp_nn.link.channel import ChannelModel, ChannelSource, Draw, Links, SampleChannel
from turbomp_nn.link.frames import Frames, simulate
from turbomp_nn.link.pilot_families import make_pilots
from turbomp_nn.link.pilots import DensePilots, DftPilots, Pilots, as_pilots
from turbomp_nn.link.scenario import Scenario
from turbomp_nn.link.seeding import make_generator
from turbomp_nn.link.tdl import TdlChannel

if TYPE_CHECKING:
    from turbomp_nn.link.blend import BlendedChannel
    from turbomp_nn.link.cell import CellChannel, CellFreeChannel
    from turbomp_nn.link.clustered import ClusteredChannel
    from turbomp_nn.link.flat import BeamSparseChannel, RayleighChannel

__all__ = [
    "BeamSparseChannel",
    "BlendedChannel",
    "CellChannel",
    "CellFreeChannel",
    "ChannelModel",
    "ChannelSource",
    "ClusteredChannel",
    "DensePilots",
    "DftPilots",
    "Draw",
    "Frames",
    "Links",
    "Pilots",
    "RayleighChannel",
    "SampleChannel",
    "Scenario",
    "TdlChannel",
    "as_pilots",
    "make_generator",
    "make_pilots",
    "simulate",
]

_HOMES = {
    "BeamSparseChannel": "flat",
    "BlendedChannel": "blend",
    "CellChannel": "cell",
    "CellFreeChannel": "cell",
    "ClusteredChannel": "clustered",
    "RayleighChannel": "flat",
}
__getattr__ = lazy_names(__name__, _HOMES)
