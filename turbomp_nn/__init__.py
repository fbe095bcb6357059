"""Deep-unfolded Turbo-MP receivers for grant-free massive access."""

from lazy_loader import attach_stub

from turbomp_nn._internal.aliases import with_released_names
from turbomp_nn._internal.version import __version__ as __version__

# The names stand in `__init__.pyi`. Each is imported when it is first used.
_own, __dir__, __all__ = attach_stub(__name__, __file__)
__getattr__ = with_released_names(__name__, _own)
