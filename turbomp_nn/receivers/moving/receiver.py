"""`MovingReceiver`: its options, its training, and the way from y to the layers and back."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.reference import mean_power
from turbomp_nn.errors import TurboMPError, require_integer, require_number
from turbomp_nn.interface import Estimate, Problem, Receiver, Recipe
from turbomp_nn.interface.diagnosis import general_doubts
from turbomp_nn.interface.receiver import Footprint, for_caller
from turbomp_nn.interface.sub_bands import ONE_CARRIER, other_grid
from turbomp_nn.link import ChannelModel, Pilots, Scenario
from turbomp_nn.operators.modes import polynomials
from turbomp_nn.operators.moving import MovingOperator, fit_basis
from turbomp_nn.operators.moving.operator import real_channels
from turbomp_nn.operators.moving.pilots import PilotTables, captured_tables, pilot_tables
from turbomp_nn.receivers.moving.doubts import TrainedFor, moving_doubts
from turbomp_nn.receivers.moving.iteration import MovingIteration
from turbomp_nn.unfolding.amp_state import AmpState
from turbomp_nn.unfolding.candidates import FixedCandidates
from turbomp_nn.unfolding.loop import unfold

_CAPTURED_KEYWORDS = {"subcarrier_spacing", "symbol_duration", "threshold", "layers", "history", "diagnose"}


class MovingReceiver(Receiver):
    """A fixed number of layers on a candidate set of fixed size, with an offset and a delay for each device.

    A subclass provides `layer`. It inherits the scans, the estimate, the doubts, a recipe, the fit of the
    basis, and the export. For ONNX and `torch.compile`, its layer must not branch on values.

    Args:
        N, subcarrier_spacing: The grid that it serves.
        layers: Its depth. A call may ask for fewer layers.
        rank: R, the number of columns of the basis over the subcarriers. They start as polynomials.
        width: The size of the hidden state that each candidate has.
        capacity: D, the number of candidates. No more devices than this can be found in a frame.
        trained_for: The ranges of the training, which sets them. A scan covers the range `delay_us`.

    Attributes:
        scans: The layers that start with a scan, counted from 0. The first one must be among them.
    """

    recipe = Recipe(
        frames=3000,
        batch_size=1,
        learning_rate={"theta": 5e-3, "basis": 5e-5},
        loss={"nmse": 1, "activity": 10},
        T_range=(4, 12),
        snr_db_range=(-10, 22),
        activity_rate_range=(0, 0.075),
        fit={"draws": 4000, "steps": 300},
        validation_frames=8,
        save_every=200,
    )
    learning_rate_groups = ("basis",)
    scans: tuple[int, ...] = (0, 2, 4)
    side_information = ()
    serves_sub_bands = False
    short_operations = True

    def __init__(
        self,
        N: int = 72,
        subcarrier_spacing: float = 15e3,
        layers: int = 10,
        rank: int = 12,
        width: int = 64,
        capacity: int = 80,
        trained_for: Mapping[str, Any] | None = None,
        threshold: float = 0.5,
    ) -> None:
        super().__init__(threshold)
        if N == 1:
            raise TurboMPError(f"{self._name} needs two or more subcarriers. {ONE_CARRIER}")
        sizes = {"N": N, "layers": layers, "rank": rank, "width": width, "capacity": capacity}
        self.options: dict[str, Any] = {name: require_integer(name, size) for name, size in sizes.items()}
        self.options["subcarrier_spacing"] = require_number("subcarrier_spacing (Hz)", subcarrier_spacing, 0)
        self.options["threshold"], self.trained_for = self.threshold, trained_for or {}
        if rank > N:
            raise TurboMPError(f"rank={rank} exceeds N={N}. Lower it.")
        self.basis = nn.Parameter(self._polynomials())

    @abstractmethod
    def layer(self, A: MovingOperator, state: AmpState, depth: int) -> AmpState:
        """The state after the layer `depth`, counted from 0. Powers are relative to the received power.

        `state.per_device` is a `MovingDevices`, and `state.per_frame` is a `MovingFrame`. The layer returns
        `state.updated(…)` with a new `per_device`, and with `llr`, the `[frames, D]` log odds of activity.
        """

    @property
    def trained_for(self) -> Mapping[str, Any]:
        """The fields of `TrainedFor`."""
        return self.options["trained_for"]

    @trained_for.setter
    def trained_for(self, ranges: Mapping[str, Any]) -> None:
        self.options["trained_for"] = TrainedFor.checked(ranges)._asdict()

    @property
    def needs_fit(self) -> bool:
        """Whether the basis still consists of polynomials."""
        return torch.allclose(self.basis, self._polynomials(), atol=1e-6)

    @staticmethod
    def initial_options(
        channel: ChannelModel, scenario: Scenario, rank: int | None, draws: int, seed: int, device: Any
    ) -> dict[str, Any]:
        """The rank that the channels need, unless it is given."""
        return {"rank": rank or fit_basis(channel, scenario, None, draws, 0, seed, device).shape[2]}

    def initial_fit(self, channel: Any, scenario: Scenario, draws: int, steps: int, seed: int) -> None:
        """Fit the basis to the channels."""
        self.check_grid(scenario.N, scenario.subcarrier_spacing)
        basis = fit_basis(channel, scenario, self.options["rank"], draws, steps, seed, self.basis.device)
        self.basis.detach().copy_(basis)

    def note_training(self, channel: ChannelModel, scenario: Scenario, T: Any, snr_db: Any) -> None:
        """Record what it is about to be trained for. The last two are ranges, or None."""
        self.trained_for = TrainedFor.measured(channel, scenario, T, snr_db)._asdict()

    def coefficient_count(self, N: int) -> int:
        return N

    def footprint(self, pilots: Pilots, M: int) -> Footprint:
        K, T, N, D = pilots.K, pilots.T, pilots.N, self.options["capacity"]
        workspace = 32 * K + N * (K // 32 + D) * (4 * M + 6 * T)
        return Footprint(workspace, 4 * K + M * (2 * D * self.options["rank"] + T * N))

    def check_grid(self, N: int, subcarrier_spacing: float | None = None) -> None:
        own = self.options["N"], self.options["subcarrier_spacing"]
        if message := other_grid(self._name, own, N, subcarrier_spacing, " channel=uplink"):
            raise TurboMPError(message)

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        y = torch.view_as_real(problem.y).unflatten(2, (problem.pilots.N, -1)).permute(0, 2, 1, 4, 3)
        # The analysis runs on the host, and each training step has new pilots. Validation still runs it.
        tables = pilot_tables(problem.pilots, self.anchor, diagnose=not self.training)
        A = self._operator(tables, problem.symbol_duration)
        return self._unfold(A, y.flatten(3), layers, history, (problem.noise, problem.gain, problem.rate))

    def find_doubts(self, estimate: Any, problem: Problem) -> dict[str, Tensor]:
        A = self._operator(pilot_tables(problem.pilots, self.anchor), problem.symbol_duration)
        own = moving_doubts(estimate, A, TrainedFor(**self.trained_for), problem.symbol_times)
        return general_doubts(estimate, problem) | own

    def forward(self, y: Any, pilots: Any, *given: Any, **options: Any) -> Estimate:
        """As `Receiver.forward`. `torch.compile` captures a call without side information as one graph."""
        if given or options.keys() - _CAPTURED_KEYWORDS or not torch.compiler.is_dynamo_compiling():
            return super().forward(y, pilots, *given, **options)
        y = torch.as_tensor(y)
        parts = (y.real, y.imag) if y.is_complex() else (y, torch.zeros_like(y))
        return self.on_real(torch.stack(parts, -1), captured_tables(pilots, self.anchor), **options)

    def export_graph(self, pilots: Pilots, symbols: list[float], **options: Any) -> Callable[[Tensor], Any]:
        """What `turbomp_nn.export` traces: from real y to the estimate, the candidates and their channels."""
        tables = pilot_tables(pilots, self.anchor)

        def graph(y: Tensor) -> tuple[Estimate, Tensor, Tensor]:
            estimate = self.on_real(y, tables, **options)
            mean, (shift,), expand = estimate.trajectories
            columns, T = expand.args
            channels = real_channels(columns, T, y.new_tensor(symbols), mean, shift)
            return estimate, estimate.candidates, channels.unflatten(0, estimate.candidates.shape)

        return graph

    def on_real(self, y: Tensor, tables: PilotTables, **options: Any) -> Any:
        """`forward` for real y `[frames, M, T, N, 2]`. It reads nothing on the host and gives no warning."""
        self.check_grid(len(tables.values), options.get("subcarrier_spacing"))
        A = self._operator(tables, options.get("symbol_duration"))
        if y.shape[2:] != (A.T, A.N, 2):
            raise TurboMPError(f"y must have the axes [frames, M, T, N], with the pilots' T={A.T}, N={A.N}.")
        # Dividing by the peak first keeps the squares within single precision.
        peak = y.abs().flatten(1).amax(1).clamp_min(torch.finfo(y.dtype).tiny)
        y = (y.permute(0, 3, 1, 4, 2).flatten(3) / peak[:, None, None, None]).to(self.anchor)
        rms = mean_power(y).sqrt()
        y, scale = y / rms.clamp_min(1e-6)[:, None, None, None], peak.to(rms) * rms
        estimate = self._unfold(A, y, options.get("layers"), options.get("history", False), (None,) * 3)
        if options.get("diagnose", True):
            estimate.doubts = moving_doubts(estimate, A, TrainedFor(**self.trained_for))
        threshold = options.get("threshold")
        return for_caller(estimate, tables, self.threshold if threshold is None else threshold, scale)

    def _operator(self, tables: PilotTables, symbol_duration: float | None) -> MovingOperator:
        delay_us, spacing = self.trained_for["delay_us"], self.options["subcarrier_spacing"]
        return MovingOperator(self.basis, tables, delay_us, spacing, symbol_duration)

    def _unfold(self, A: MovingOperator, y: Tensor, layers: int | None, history: bool, given: Any) -> Any:
        depth = self.options["layers"]
        if (layers or depth) > depth:
            raise TurboMPError(
                f"This receiver has {depth} layers, not layers={layers}. Ask for at most {depth}, or train a "
                f"new one: turbomp-train receiver={self._name} layers={layers}"
            )
        iteration = MovingIteration(self, A, y, given)
        candidates = FixedCandidates(iteration, self.options["capacity"], self.scans)
        return unfold(iteration, layers or depth, history, candidates)

    def _polynomials(self) -> Tensor:
        columns = polynomials(torch.arange(self.options["N"], dtype=torch.float64), self.options["rank"])
        return torch.stack([columns, torch.zeros_like(columns)]).to(self.anchor)

    @property
    def _name(self) -> str:
        """As in the key `receiver` of a command."""
        return vars(type(self)).get("kind", f"{{_target_:{type(self).__module__}.{type(self).__name__}}}")
