"""The default receiver on random NR pilot books, beside LMMSE that is told the active devices.

    python -m benchmarks.pilot_books [books] [first seed]

Each book is a DMRS, an SRS or a set of PRACH preambles. From one device to all of them are active, at an SNR
of 0 to 30 dB. A channel is static and has 12 paths with exponentially distributed delays. These lie within
the cyclic prefix, and within the delays that the book tells apart.
"""

import math
import random
import sys
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

import turbomp_nn
from benchmarks.table import head, row
from turbomp_nn.link.ambiguity import analyse_pilots
from turbomp_nn.link.seeding import complex_normal, make_generator
from turbomp_nn.radio.nr_pilots import dmrs_pilots, prach_pilots, srs_pilots

KINDS = ("DMRS type 1", "DMRS type 2", "SRS", "PRACH")
_FRAMES, _PATHS = 2, 12
# The latest path, in delay spreads.
_LATEST = 5


class Case(NamedTuple):
    """One book with its frames. `channel` is `[frames, K, M, N]`, and `latest` in cycles per subcarrier."""

    kind: str
    description: str
    pilots: Tensor
    spacing: float
    latest: float
    noise_var: float
    active: Tensor
    channel: Tensor
    y: Tensor


class Outcome(NamedTuple):
    """The NMSE of the receiver and of LMMSE in dB, the wrong decisions, and whether any frame is flagged."""

    nmse: float
    lmmse: float
    wrong: int
    flagged: bool

    @property
    def gap(self) -> float:
        return self.nmse - self.lmmse


def draw_book(kind: str, choose: random.Random) -> tuple[Tensor, float]:
    """The pilots and their subcarrier spacing."""
    spacing = choose.choice([15e3, 30e3, 120e3])
    if kind == "SRS":
        comb, hops = choose.choice([2, 4]), choose.choice([1, 1, 2, 4])
        N, T = comb * hops * choose.choice([36, 48, 72]), choose.choice([t for t in (1, 2, 4) if t >= hops])
        return srs_pilots(N, comb, T, hops, choose.randrange(30)), spacing
    if kind == "PRACH":
        if choose.random() < 0.25:
            return prach_pilots(839, choose.choice([13, 46, 119])), 1.25e3
        n_cs, repetitions = choose.choice([2, 6, 13, 23, 46]), choose.choice([1, 2, 4, 12])
        return prach_pilots(139, n_cs, repetitions=repetitions), spacing
    double = choose.random() < 0.5
    symbols = choose.choice([(2,), (2, 10)] if double else [(2,), (2, 11), (2, 7, 11)])
    N, n_id = 12 * choose.choice([2, 4, 8, 16, 24]), choose.randrange(1008)
    return dmrs_pilots(N, int(kind[-1]), symbols, double, n_id=n_id, whole_slot=len(symbols) > 1), spacing


def draw_case(seed: int) -> Case:
    choose, generator = random.Random(seed), make_generator(seed, "pilot books")
    kind = KINDS[seed % len(KINDS)]
    pilots, spacing = draw_book(kind, choose)
    (K, T, N), M, snr_db = pilots.shape, choose.choice([2, 4, 8]), choose.uniform(0, 30)
    count = choose.choice([1, choose.randint(1, K), choose.randint(1, K), K])
    longest = min(1.5e-6 * spacing, 0.07, 0.8 * analyse_pilots(pilots).delay_span)
    latest = longest * 10 ** choose.uniform(-1, 0)
    delays = torch.empty(_FRAMES, K, _PATHS, 1).exponential_(_LATEST / latest, generator=generator)
    responses = torch.exp(-2j * math.pi * delays.clamp_max(latest) * torch.arange(N))
    active = torch.rand(_FRAMES, K, generator=generator).argsort(1) < count
    channel = complex_normal(generator, _FRAMES, K, M, _PATHS) @ responses / _PATHS**0.5
    channel, noise_var = channel * active[..., None, None], 10 ** (-snr_db / 10)
    noise = noise_var**0.5 * complex_normal(generator, _FRAMES, M, T, N)
    description = (
        f"seed {seed}: {kind}, {count} of {K} active, M={M}, T={T}, N={N}, {spacing / 1e3:g} kHz, "
        f"{1e9 * latest / _LATEST / spacing:.0f} ns, {snr_db:.0f} dB"
    )
    y = torch.einsum("ktn,fkmn->fmtn", pilots, channel) + noise
    return Case(kind, description, pilots, spacing, latest, noise_var, active, channel, y)


def lmmse(case: Case) -> Tensor:
    """It is told who is active, their power, the noise variance, and the range of the delays."""
    pilots = case.pilots.to(torch.complex128)
    N, estimate = pilots.shape[2], torch.zeros_like(case.channel)
    delays = torch.linspace(0, case.latest, 8 * math.ceil(case.latest * N) + 16, dtype=torch.float64)
    paths = torch.exp(-2j * math.pi * torch.arange(N)[:, None] * delays) / len(delays) ** 0.5
    modes, amplitudes, _ = torch.linalg.svd(paths, full_matrices=False)
    basis, used = (modes * amplitudes)[:, amplitudes > 3e-4 * amplitudes[0]], (pilots != 0).any(0).flatten()
    for frame, active in enumerate(case.active):
        A = torch.einsum("ktn,nr->tnkr", pilots[active], basis).flatten(2).flatten(0, 1)[used]
        matched = A.mH @ case.y[frame].flatten(1)[:, used].T.to(A)
        x = torch.linalg.solve(A.mH @ A + case.noise_var * torch.eye(A.shape[1]), matched)
        estimate[frame, active] = (basis @ x.unflatten(0, (-1, basis.shape[1]))).mT.to(estimate)
    return estimate


def run(case: Case, receiver: turbomp_nn.Receiver) -> Outcome:
    """The receiver is told the pilots and the subcarrier spacing only. Its NMSE is over the pilot symbols."""
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimate = receiver(case.y, case.pilots, subcarrier_spacing=case.spacing)
    symbols = (case.pilots != 0).any(2).any(0).nonzero()[:, 0]

    def nmse(error: Tensor) -> float:
        return 10 * math.log10(error.abs().square().mean() / case.channel.abs().square().mean())

    ours = nmse(estimate.channel_at(symbols) - case.channel[:, :, :, None])
    assert math.isfinite(ours) and estimate.activity_prob.isfinite().all(), case.description
    assert estimate.doubtful is not None
    wrong = int((estimate.active != case.active).sum())
    return Outcome(ours, nmse(lmmse(case) - case.channel), wrong, bool(estimate.doubtful.any()))


def main(books: int = 200, first_seed: int = 0) -> None:
    receiver = turbomp_nn.load("turbo_mp_adaptive")
    outcomes: dict[str, list[Outcome]] = {kind: [] for kind in (*KINDS, "all")}
    for seed in range(first_seed, first_seed + books):
        case = draw_case(seed)
        outcome = run(case, receiver)
        outcomes[case.kind].append(outcome)
        outcomes["all"].append(outcome)
        if outcome.gap > 3:
            flag = "flagged" if outcome.flagged else "not flagged"
            print(
                f"{case.description}: {outcome.nmse:.1f} dB against {outcome.lmmse:.1f} dB, {flag}",
                flush=True,
            )
    head(
        "",
        "Pilots",
        "Books",
        "Within 3 dB",
        "Median gap (dB)",
        "Largest gap (dB)",
        "Over 6 dB, not flagged",
        "Flagged",
    )
    for kind, some in outcomes.items():
        gaps = torch.tensor([outcome.gap for outcome in some])
        unflagged = sum(outcome.gap > 6 and not outcome.flagged for outcome in some)
        figures = f"{gaps.median():+.1f}", f"{gaps.max():+.1f}", unflagged, sum(one.flagged for one in some)
        row(kind, len(some), int((gaps <= 3).sum()), *figures)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
