"""What a layer, the simulator and a training step cost at the reference setting."""

from functools import partial

import torch

from benchmarks import table
from benchmarks.cases import MIXTURE, PAPER, SUBSPACE, Case
from benchmarks.session import Session
from benchmarks.timing import median_seconds
from turbomp_nn import Scenario, load, make_pilots, simulate
from turbomp_nn.evaluation.metrics import squared_error
from turbomp_nn.registry import KINDS


def _fft_pairs(x: torch.Tensor, count: int) -> None:
    for _ in range(count):
        torch.fft.ifft(torch.fft.fft(x), norm="forward")  # unscaled, as in a layer


def layer_ms(case: Case, repeats: int) -> tuple[float, float]:
    """Per frame, the slope between 4 and 14 layers on all devices, and `torch.fft` on the same columns."""
    receiver, s = load(case.receiver), Scenario(**case.setting)
    frames = simulate(s, receiver.chunk_size(32, s.M, make_pilots(s.pilots, s.K, s.T, s.N)))
    x = torch.randn(len(frames), s.M, receiver.coefficient_count(s.N), s.K, dtype=torch.complex64)
    tasks = {depth: partial(receiver.on_frames, frames, layers=depth) for depth in (4, 14)}
    seconds = median_seconds({**tasks, 0: partial(_fft_pairs, x, 10)}, repeats)
    return 100 * (seconds[14] - seconds[4]) / len(frames), 100 * seconds[0] / len(frames)


def step_ms(case: Case, repeats: int) -> float:
    """Forward, backward and Adam on 4 frames at depth 10."""
    receiver, frames = load(case.receiver).requires_grad_(True), simulate(Scenario(**case.setting), 4)
    optimizer = torch.optim.Adam(receiver.parameters(), lr=0)

    def step() -> None:
        squared_error(receiver.on_frames(frames, layers=10), frames).sum().log().backward()
        optimizer.step()

    return 1e3 * median_seconds({0: step}, repeats)[0]


def simulator_ms(case: Case, repeats: int) -> float:
    """Per frame, in batches of 32."""
    return 1e3 * median_seconds({0: partial(simulate, Scenario(**case.setting), 32)}, repeats)[0] / 32


def parts(session: Session) -> None:
    """A layer on all devices against its two FFTs, a training step, and the simulator."""
    worker, (_, repeats) = session.worker(session.new), session.counts(1, 3)
    table.head(
        "In ms: a layer per frame, and a training step on 4 frames at depth 10.",
        *("Receiver", "Layer", "Its FFTs", "Ratio", "Training step"),
    )
    for name in KINDS:
        case, cells = session.sized(Case(name)), ["", "", ""]
        if name in (PAPER, SUBSPACE, MIXTURE):
            layer, floor = worker.call(layer_ms, case, 2 * repeats)
            cells = [*map(table.figure, (layer, floor, layer / floor))]
        table.row(f"`{name}`", *cells, table.figure(worker.call(step_ms, case, repeats)))
    print(f"\nSimulator: {table.figure(worker.call(simulator_ms, case, repeats))} ms per frame")
