"""The simulated uplink: scenario, channel models, pilots and frames."""

from lazy_loader import attach_stub

# The names stand in `__init__.pyi`. Each is imported when it is first used.
__getattr__, __dir__, __all__ = attach_stub(__name__, __file__)
