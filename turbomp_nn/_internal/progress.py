"""Show how far a long task has come: a bar on a terminal, and an occasional plain line in a file."""

import io
import sys
from typing import Any

from tqdm import tqdm

SECONDS_BETWEEN_LINES = 30.0
_LINE = "{n_fmt} of {total_fmt} {unit} done in {elapsed}, about {remaining} left{postfix}"


class _Lines(io.StringIO):
    """Prints each state of a bar as a line of its own, without the carriage return."""

    def write(self, text: str) -> int:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)
        return len(text)


def progress(total: int, unit: str, shown: bool = True, initial: int = 0) -> Any:
    """A `tqdm` that counts `total` of `unit`, such as "frame", from `initial`. It writes to stderr."""
    # A notebook is no terminal, but it redraws a line as one does.
    if sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"):
        style: dict[str, Any] = {"mininterval": 1, "unit_scale": total >= 10**5}
    else:
        wait, unit = SECONDS_BETWEEN_LINES, unit + ("es" if unit.endswith("ch") else "s")
        style = {"file": _Lines(), "bar_format": _LINE, "position": 0, "mininterval": wait, "delay": wait}
    return tqdm(total=total, unit=unit, initial=initial, disable=not shown, miniters=1, **style)
