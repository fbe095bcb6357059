"""The receiver `turbo_mp_lite`: its options, its checks, and the way from y to the layers and back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn.errors import TurboMPError, require_integer, require_number
from turbomp_nn.interface import Estimate, Problem, Receiver
from turbomp_nn.interface.diagnosis import general_doubts
from turbomp_nn.interface.recipe import Recipe
from turbomp_nn.link import ChannelModel, Pilots, Scenario
from turbomp_nn.link.symbols import NORMAL_SYMBOL
from turbomp_nn.receivers.lite.denoiser import Denoiser
from turbomp_nn.receivers.lite.doubts import TrainedFor, lite_doubts
from turbomp_nn.receivers.lite.estimate import LiteEstimate
from turbomp_nn.receivers.lite.layers import SCANS, Layers, Schedule, SideInformation
from turbomp_nn.receivers.lite.operator import Operator, positions
from turbomp_nn.receivers.lite.pilots import PilotTables, captured_tables, pilot_tables
from turbomp_nn.unfolding.candidates import FixedCandidates
from turbomp_nn.unfolding.loop import unfold

# A scan tries delays at most this many cycles per band apart. Half way between two, a device loses 1.3 dB.
_DELAY_STEP = 0.6
# Complex numbers of workspace per chunk of frames.
_CPU_CHUNK, _GPU_CHUNK = 6 * 2**20, 2**28
_CAPTURED_KEYWORDS = {"subcarrier_spacing", "symbol_duration", "threshold", "layers", "history", "diagnose"}


class LiteReceiver(Receiver):
    """AMP on a candidate set of fixed size, with one neural denoiser that all layers share.

    Args:
        N, subcarrier_spacing: The grid that it serves.
        layers: Its depth. A call may ask for fewer layers.
        rank: R, the number of columns of the basis over the subcarriers. They start as polynomials.
        width: The size of the denoiser's hidden layers.
        capacity: D, the number of candidates. No more devices than this can be found in a frame.
        trained_for: The fields of `TrainedFor`, which training sets. A scan covers the range `delay_us`.
    """

    kind = "turbo_mp_lite"
    recipe = Recipe(
        frames=3000,
        batch_size=1,
        learning_rate=5e-3,
        basis_learning_rate=5e-5,
        loss={"nmse": 1, "activity": 10},
        T_range=(4, 12),
        snr_db_range=(-10, 22),
        activity_rate_range=(0, 0.075),
        draws=4000,
        steps=300,
        validation_frames=8,
        save_every=200,
    )
    initial_fit = "turbomp_nn.receivers.lite.fit:fit_lite"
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
        self.options: dict[str, Any] = {
            "N": require_integer("N", N, 2),
            "subcarrier_spacing": require_number("subcarrier_spacing (Hz)", subcarrier_spacing, 0),
            "layers": require_integer("layers", layers),
            "rank": require_integer("rank", rank),
            "width": require_integer("width", width),
            "capacity": require_integer("capacity", capacity),
            "trained_for": TrainedFor.checked(trained_for or {})._asdict(),
            "threshold": self.threshold,
        }
        if rank > N:
            raise TurboMPError(f"rank={rank} exceeds N={N}. Lower it.")
        chebyshev = ((2 * positions(N, self.anchor.double()))[:, None].acos() * torch.arange(rank)).cos()
        columns = torch.linalg.qr(chebyshev).Q.to(self.anchor)
        self.basis = nn.Parameter(torch.stack([columns, torch.zeros_like(columns)]))
        self.denoiser = Denoiser(rank, width, layers)
        self.schedule = Schedule(layers)

    def note_training(
        self,
        channel: ChannelModel,
        scenario: Scenario,
        T: Sequence[int] | None,
        snr_db: Sequence[float] | None,
    ) -> None:
        """Record what it is about to be trained for."""
        self.options["trained_for"] = TrainedFor.measured(channel, scenario, T, snr_db)._asdict()

    def theta(self) -> dict[str, float]:
        """Each layer's step size, damping and Onsager factor, for logs."""
        names, rows = ("step", "damping", "onsager"), self.schedule()[:, :3].tolist()
        return {
            f"{name}_{i + 1:02}": x for i, row in enumerate(rows) for name, x in zip(names, row, strict=True)
        }

    def coefficient_count(self, N: int) -> int:
        return N

    def result_size(self, pilots: Pilots, M: int) -> int:
        return 2 * pilots.K + M * (2 * self.options["capacity"] * self.options["rank"] + pilots.T * pilots.N)

    def workspace(self, pilots: Pilots, M: int) -> int:
        return 32 * pilots.K + pilots.N * (pilots.K // 32 + self.options["capacity"]) * (4 * M + 6 * pilots.T)

    def chunk_size(self, frames: int, M: int, pilots: Pilots) -> int:
        budget = _CPU_CHUNK if self.anchor.is_cpu else _GPU_CHUNK
        return max(1, min(frames, budget // self.workspace(pilots, M)))

    def check_grid(self, N: int, subcarrier_spacing: float | None = None) -> None:
        own_N, own_spacing = self.options["N"], self.options["subcarrier_spacing"]
        spacing = subcarrier_spacing or own_spacing
        if own_N != N or abs(spacing / own_spacing - 1) > 1e-6:
            raise TurboMPError(
                f"This {self.kind} serves the grid N={own_N} at {own_spacing:g} Hz, not N={N} at "
                f"{spacing:g} Hz. Use turbo_mp_adaptive, or train one: turbomp-train receiver={self.kind} "
                f"channel=uplink N={N} subcarrier_spacing={spacing:g}"
            )

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        y = torch.view_as_real(problem.y).unflatten(2, (problem.pilots.N, -1))
        y = y.permute(0, 2, 1, 4, 3).flatten(3)
        tables = pilot_tables(problem.pilots, self.anchor)
        given = SideInformation(problem.noise, problem.gain, problem.rate)
        return self._unfold(y, tables, given, problem.symbol_duration, layers, history)

    def find_doubts(self, estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
        tables = pilot_tables(problem.pilots, self.anchor)
        return general_doubts(estimate, problem) | self._doubts(estimate, tables, problem.symbol_duration)

    def forward(self, y: Any, pilots: Any, *given: Any, **options: Any) -> Estimate:
        """As `Receiver.forward`. `torch.compile` captures a call without side information as one graph."""
        if given or options.keys() - _CAPTURED_KEYWORDS or not torch.compiler.is_dynamo_compiling():
            return super().forward(y, pilots, *given, **options)
        y = torch.as_tensor(y)
        parts = (y.real, y.imag) if y.is_complex() else (y, torch.zeros_like(y))
        return self.on_real(torch.stack(parts, -1), captured_tables(pilots, self.anchor), **options)

    def on_real(
        self,
        y: Tensor,
        tables: PilotTables,
        subcarrier_spacing: float | None = None,
        symbol_duration: float | None = None,
        threshold: float | None = None,
        layers: int | None = None,
        history: bool = False,
        diagnose: bool = True,
    ) -> Estimate:
        """`forward` for real y `[frames, M, T, N, 2]`.

        It copies no value to the host and gives no warning.
        """
        N, T = tables.by_subcarrier.shape[0], tables.by_subcarrier.shape[1] // 2
        if y.ndim != 5 or y.shape[2:] != (T, N, 2):
            raise TurboMPError(f"y must have the axes [frames, M, T, N], with the pilots' T={T} and N={N}.")
        self.check_grid(N, subcarrier_spacing)
        # Dividing by the peak first keeps the squares within single precision.
        peak = y.abs().flatten(1).amax(1).clamp_min(torch.finfo(y.dtype).tiny)
        y = (y.permute(0, 3, 1, 4, 2).flatten(3) / peak[:, None, None, None]).to(self.anchor)
        rms = (2 * y.square().flatten(1).mean(1)).sqrt()
        y, scale = y / rms.clamp_min(1e-6)[:, None, None, None], peak.to(rms) * rms

        def for_caller(estimate: Estimate) -> Estimate:
            assert estimate.noise_var is not None and estimate.channel_gain is not None
            return replace(
                estimate.scaled(scale[:, None] / tables.amplitude),
                threshold=self.threshold if threshold is None else threshold,
                noise_var=estimate.noise_var * scale.square(),
                channel_gain=estimate.channel_gain * scale.square() / tables.amplitude.square().mean(),
                history=tuple(for_caller(layer) for layer in estimate.history),
            )

        estimate = self._unfold(y, tables, SideInformation(), symbol_duration, layers, history)
        estimate.doubts = self._doubts(estimate, tables, symbol_duration) if diagnose else {}
        return for_caller(estimate)

    def _extent(self, tables: PilotTables, symbol_duration: float | None) -> tuple[float, float]:
        """The grid's width in Hz and its length in s."""
        spacing, T = self.options["subcarrier_spacing"], tables.by_subcarrier.shape[1] // 2
        return self.options["N"] * spacing, T * (symbol_duration or NORMAL_SYMBOL / spacing)

    def _unfold(
        self,
        y: Tensor,
        tables: PilotTables,
        given: SideInformation,
        duration: float | None,
        layers: int | None,
        history: bool,
    ) -> Estimate:
        depth = self.options["layers"]
        if (layers or depth) > depth:
            raise TurboMPError(
                f"This {self.kind} has {depth} layers, not layers={layers}. Ask for at most {depth}, or "
                f"train a new one: turbomp-train receiver={self.kind} layers={layers}"
            )
        band, duration = self._extent(tables, duration)
        earliest, latest = (1e-6 * band * end for end in self.options["trained_for"]["delay_us"])
        count = max(1, math.ceil((latest - earliest) / _DELAY_STEP))
        delays = (earliest + latest) / 2 + (latest - earliest) * positions(count, y)
        operator = Operator(self.basis, tables, delays)
        iteration = Layers(y, operator, self.denoiser, self.schedule(), given, band, duration)
        return unfold(
            iteration, layers or depth, history, FixedCandidates(iteration, self.options["capacity"], SCANS)
        )

    def _doubts(self, estimate: Estimate, tables: PilotTables, duration: float | None) -> dict[str, Tensor]:
        assert isinstance(estimate, LiteEstimate)
        trained = TrainedFor(**self.options["trained_for"])
        return lite_doubts(estimate, tables, trained, *self._extent(tables, duration))
