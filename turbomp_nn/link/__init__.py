"""The simulated uplink: scenario, channel models, pilots and frames."""

from turbomp_nn.link.blend import BlendedChannel
from turbomp_nn.link.channel import ChannelModel, ChannelSource, Draw, Links, SampleChannel
from turbomp_nn.link.clustered import ClusteredChannel
from turbomp_nn.link.frames import Frames, simulate
from turbomp_nn.link.pilot_families import make_pilots
from turbomp_nn.link.pilots import DensePilots, DftPilots, Pilots, as_pilots
from turbomp_nn.link.scenario import Scenario
from turbomp_nn.link.seeding import make_generator
from turbomp_nn.link.tdl import TdlChannel

__all__ = [
    "BlendedChannel",
    "ChannelModel",
    "ChannelSource",
    "ClusteredChannel",
    "DensePilots",
    "DftPilots",
    "Draw",
    "Frames",
    "Links",
    "Pilots",
    "SampleChannel",
    "Scenario",
    "TdlChannel",
    "as_pilots",
    "make_generator",
    "make_pilots",
    "simulate",
]
