"""`make bench`: speed and memory, against release 0.1 in the same run."""

import argparse
import os
import platform
import re
import sys
import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path

import torch

from benchmarks.comparisons import costly, detection, gpu, reference, tracking, unlisted
from benchmarks.first_run import first_run
from benchmarks.operations import operations
from benchmarks.parts import parts
from benchmarks.receiver_list import receivers
from benchmarks.scaling import scaling
from benchmarks.session import Session
from benchmarks.sharing import sharing
from turbomp_nn import TurboMPError

# `first_run` leads, since the others then find their kernels compiled.
_IN_ORDER = first_run, reference, costly, detection, unlisted, tracking, receivers, scaling, sharing
SECTIONS: dict[str, Callable[[Session], None]] = {
    section.__name__: section for section in (*_IN_ORDER, operations, gpu, parts)
}


def machine() -> str:
    """The processor and the software, which every time and most ratios depend on."""
    info = Path("/proc/cpuinfo")
    facts = dict(re.findall(r"^(.+?)\s*: (.*)$", info.read_text() if info.exists() else "", re.MULTILINE))
    processor = [facts.get("model name") or platform.processor() or platform.machine()]
    if "cpu MHz" in facts:
        processor.append(f"{float(facts['cpu MHz']) / 1e3:.1f} GHz")
    if "avx512f" in facts.get("flags", ""):
        processor.append("AVX-512")
    compiled = find_spec("numba") and os.environ.get("TURBOMP_FUSED") != "0"
    return (
        f"{', '.join(processor)}, {os.cpu_count()} cores; PyTorch {torch.__version__} on "
        f"{torch.get_num_threads()} threads; compiled kernels {'on' if compiled else 'off'}"
    )


def main(arguments: Sequence[str] | None = None) -> None:
    """A section that fails does not stop the others, but makes the exit status non-zero."""
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--released", type=Path, help="a folder with release 0.1, instead of git's history")
    parser.add_argument("--tiny", action="store_true", help="only see that it runs; the figures mean nothing")
    options = parser.parse_args(arguments)
    if unknown := set(options.sections) - SECTIONS.keys():
        parser.error(f"no section {', '.join(sorted(unknown))}. Choose from {', '.join(SECTIONS)}.")

    print(machine())
    failed, start = [], time.perf_counter()
    with Session(options.released, options.tiny) as session:
        for name in options.sections or SECTIONS:
            began = time.perf_counter()
            print(f"\n## {name}\n\n{SECTIONS[name].__doc__}", flush=True)
            try:
                SECTIONS[name](session)
            except TurboMPError as error:
                print(f"\nNot measured. {error}")
                failed.append(name)
                session.end_workers()
            print(f"\n({time.perf_counter() - began:.0f} s)")
    print(f"\n{(time.perf_counter() - start) / 60:.1f} minutes in all.")
    if failed:
        sys.exit(f"Not measured: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
