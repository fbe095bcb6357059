"""Undo what importing and running Lightning changes in the user's process."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_LOGGERS = [f"lightning.{name}" for name in ("pytorch", "pytorch.utilities.rank_zero", "fabric")]
_ADVICE = (
    "does not have many workers|LeafSpec|before the epoch ended|`srun` command|in eval mode at the start"
)


def quieten() -> None:
    """Hide Lightning's advice on what we do on purpose."""
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", f".*({_ADVICE}).*")


@contextmanager
def kept() -> Iterator[None]:
    """Restore the environment, log levels, warning filters, signal handlers and thread count at the end."""
    environment, threads = dict(os.environ), torch.get_num_threads()
    format_warning = warnings.formatwarning
    levels = {name: logging.getLogger(name).level for name in _LOGGERS}
    is_main = threading.current_thread() is threading.main_thread()  # no other thread can set a handler
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if is_main}
    try:
        with warnings.catch_warnings():
            yield
    finally:
        warnings.formatwarning = format_warning
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        for number, handler in handlers.items():
            if handler is not None and signal.getsignal(number) is not handler:
                signal.signal(number, handler)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
