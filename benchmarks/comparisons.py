"""Time and accuracy against release 0.1, on the same frames."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from benchmarks import table
from benchmarks.cases import ADAPTIVE, EM, MIXTURE, PAPER, SPATIAL, SUBSPACE, Case, Rounds, among
from benchmarks.session import Session
from turbomp_nn import TurboMPError

LEARNED = {"subspace": SUBSPACE, "mixture": MIXTURE}
PILOTS = {"QPSK": "qpsk", "Zadoff-Chu": "zadoff_chu"}


class Goal(NamedTuple):
    """A case should be `faster` times as fast as in 0.1, and lose at most `loss_db` of NMSE."""

    label: str
    case: Case
    faster: float | None = None
    loss_db: float = 0.05


def _both(session: Session, case: Case, frames: int, rounds: int) -> tuple[Rounds, Rounds]:
    """The case under 0.1, which has none of its options, and now."""
    entries = [(session.worker(session.old), replace(case, options={})), (session.worker(session.new), case)]
    old, new = session.alternate(entries, frames, rounds)
    for before, now in zip(old, new, strict=True):
        pairs = zip(before.received, now.received, strict=True)
        if not all(math.isclose(*pair, rel_tol=1e-4) for pair in pairs):
            raise TurboMPError(f"The two versions drew different frames for {case}.")
    return old, new


def _compare(session: Session, goals: list[Goal], frames: int, rounds: int) -> None:
    frames, rounds = session.counts(frames, rounds)
    table.head(
        f"{rounds} rounds of {frames} frames; ms per frame and NMSE in dB.",
        *("Case", "0.1", "Now", "Times faster", "Target", "NMSE, 0.1", "NMSE, now", "Allowed loss"),
    )
    for goal in goals:
        old, new = _both(session, goal.case, frames, rounds)
        faster = old.time_over(new)
        table.row(
            goal.label,
            *map(table.figure, (old.ms, new.ms, faster)),
            table.verdict(f"{goal.faster:.3g}", faster >= goal.faster) if goal.faster else "",
            *map(table.level, (old.nmse_db, new.nmse_db)),
            table.verdict(f"{goal.loss_db}", new.nmse_db <= old.nmse_db + goal.loss_db),
        )


def reference(session: Session) -> None:
    """The learned receivers at the reference setting, and where a shortlist has little to gain."""
    goals = [Goal(f"{word}, batched", Case(name), 1.5) for word, name in LEARNED.items()]
    goals += [
        Goal("subspace, single frames, `on_frames`", Case(SUBSPACE, call="single"), 3),
        Goal("subspace, single frames, plain call", Case(SUBSPACE, call="plain"), 3),
        Goal("subspace, 150 active", Case(SUBSPACE, {"activity_rate": 0.15})),
        Goal("subspace, K=200, T=2", Case(SUBSPACE, {"K": 200, "T": 2})),
    ]
    _compare(session, goals, 32, 7)


def unlisted(session: Session) -> None:
    """The layers on all devices, which should cost what they did."""
    cases = {f"`{name}`": Case(name) for name in (PAPER, EM)}
    for word, name in LEARNED.items():
        cases[f"{word}, `shortlist=false`"] = Case(name, options={"shortlist": False})
    _compare(session, [Goal(label, case, 1 / 1.05, 0.02) for label, case in cases.items()], 32, 7)


def costly(session: Session) -> None:
    """Many devices, and pilots that no FFT serves."""
    goals = [Goal("subspace, K=10⁵, 50 active", Case(SUBSPACE, among(10**5)), 5)]
    for word, name in LEARNED.items():
        goals += [Goal(f"{word}, {kind}", Case(name, {"pilots": key}), 10) for kind, key in PILOTS.items()]
    _compare(session, goals, 4, 3)


def detection(session: Session) -> None:
    """Pe at −15 dB with M=4, which should stay within the 95% interval of release 0.1."""
    for pilots, size in (({"DFT": "dft"}, (64, 3)), (PILOTS, (4, 3))):
        frames, rounds = session.counts(*size)
        table.head(
            f"{rounds} rounds of {frames} frames; ms per frame, NMSE in dB, and Pe in units of 10⁻³.",
            *("Case", "0.1", "Now", "Times faster", "NMSE, 0.1", "NMSE, now", "Pe, 0.1", "Pe, now"),
        )
        for word, name in LEARNED.items():
            for kind, key in pilots.items():
                old, new = _both(session, Case(name, {"snr_db": -15, "M": 4, "pilots": key}), frames, rounds)
                before, now = (f"{1e3 * pe:.2f} ± {1e3 * margin:.2f}" for pe, margin in (old.pe, new.pe))
                table.row(
                    f"{word}, {kind}",
                    *map(table.figure, (old.ms, new.ms, old.time_over(new))),
                    *map(table.level, (old.nmse_db, new.nmse_db)),
                    before,
                    table.verdict(now, new.pe[0] <= sum(old.pe)),
                )


def tracking(session: Session) -> None:
    """The adaptive and the spatial receiver, against the 0.1 mixture on TDL-C with as many antennas."""
    frames, rounds = session.counts(16, 5)
    table.head(
        f"{rounds} rounds of {frames} frames; ms per frame.",
        *("Receiver", "Channel", "M", "0.1 mixture", "Now", "Times as long", "Target", "NMSE (dB)"),
    )
    for name, channel, M, most in ((ADAPTIVE, "uplink", 8, 4), (SPATIAL, "clustered", 32, 6)):
        entries = [
            (session.worker(session.old), Case(MIXTURE, {"M": M})),
            (session.worker(session.new), Case(name, {"M": M}, channel=channel)),
        ]
        old, new = session.alternate(entries, frames, rounds)
        table.row(
            *(f"`{name}`", f"`{channel}`", M),
            *map(table.figure, (old.ms, new.ms, new.time_over(old))),
            table.verdict(str(most), new.time_over(old) <= most),
            table.level(new.nmse_db),
        )


def gpu(session: Session, device: str = "cuda") -> None:
    """The receivers on a GPU, where there is one."""
    if device == "cuda" and not torch.cuda.is_available():
        print("\nPyTorch finds no GPU, so none was measured.")
        return
    print(f"\n{torch.cuda.get_device_name() if device == 'cuda' else device}")
    goals = [Goal(f"`{name}`", Case(name, device=device)) for name in (PAPER, SUBSPACE, MIXTURE)]
    goals.append(Goal("subspace, single frames", Case(SUBSPACE, call="single", device=device)))
    _compare(session, goals, 64, 3)
    frames, rounds = session.counts(64, 3)
    table.head(f"{rounds} rounds of {frames} frames.", "Receiver", "Channel", "ms per frame", "NMSE (dB)")
    for name, channel in ((ADAPTIVE, "uplink"), (SPATIAL, "clustered")):
        case = Case(name, channel=channel, device=device)
        (new,) = session.alternate([(session.worker(session.new), case)], frames, rounds)
        table.row(f"`{name}`", f"`{channel}`", table.figure(new.ms), table.level(new.nmse_db))
