"""Pictures of results. This package imports Matplotlib, even under an `MPLBACKEND` that it would refuse.

A notebook exports its own backend to every program that it starts, and their environment may lack it.
Our figures need no backend.
"""

import os
import sys
from contextlib import suppress

if "matplotlib" not in sys.modules and (_backend := os.environ.pop("MPLBACKEND", None)):
    import matplotlib

    with suppress(ValueError):  # one that is refused stays unset, for the processes that we start too
        matplotlib.rcParams["backend"] = _backend
        os.environ["MPLBACKEND"] = _backend
