from .catalog import load as load
from .catalog import save as save
from .catalog.registry import NAMES as NAMES
from .errors import ModelFitWarning as ModelFitWarning
from .errors import TurboMPError as TurboMPError
from .files.exporting import export as export
from .interface import Estimate as Estimate
from .interface import Receiver as Receiver
from .interface.recipe import Recipe as Recipe
from .link import DftPilots as DftPilots
from .link import Scenario as Scenario
from .link import as_pilots as as_pilots
from .link import make_pilots as make_pilots
from .link import simulate as simulate
from .radio.decoding import Packets as Packets
from .radio.ofdm import Ofdm as Ofdm
from .training.call import train as train

__version__: str
