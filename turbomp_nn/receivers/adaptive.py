"""The receiver for a real uplink: offsets, motion, timing, near-far and interference."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn.errors import TurboMPError, require_integer, require_number
from turbomp_nn.interface import Estimate, Problem, Receiver
from turbomp_nn.interface.diagnosis import general_doubts
from turbomp_nn.interface.trajectories import TrackedEstimate, Trajectories
from turbomp_nn.kernels.reference import squared
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.link.symbols import NORMAL_SYMBOL
from turbomp_nn.operators.modes import centred, wave
from turbomp_nn.priors.repertoire import Ranges, Repertoire
from turbomp_nn.priors.tracking import Track
from turbomp_nn.threads import share_cores
from turbomp_nn.unfolding.calibration import feasible_rate
from turbomp_nn.unfolding.leftovers import OUT_OF_RANGE, leftover_doubts
from turbomp_nn.unfolding.search import search
from turbomp_nn.unfolding.shortlist import Iteration, ListState, iterate
from turbomp_nn.unfolding.tracking import Frame, Listed, TrackingLayer

_SPACING = 15e3
# The default ranges of offset and Doppler, as shares of Δf: 1250 and 600 Hz at 15 kHz.
_OFFSET_SHARE, _DOPPLER_SHARE = 1 / 12, 1 / 25
# Complex numbers of workspace per chunk of frames.
_CPU_CHUNK, _GPU_CHUNK = 2**24, 2**28
# The most that one scan lists. A wider band makes room for more modes, not for more devices. And where DFT
# rows repeat over it, the first scan would take most silent devices for active ones.
_ROOM, _ROOM_PER_SYMBOL = 32, 6
# Layers after the first whose damping has a trained correction.
_DAMPED_LAYERS = 6
# A device that is this surely active is flagged from this multiple of a range on.
_SURE, _LEEWAY = 0.999, 1.3


class AdaptiveReceiver(Receiver):
    """Layers on a shortlist, with a prior that takes each device's offset, delay and power as parameters.

    Args:
        max_offset_hz, max_doppler_hz: The largest that it looks for; by default Δf/12 and Δf/25.
        delay_range_us: The earliest and the latest mean delay that it looks for.
        damping: Weight of a layer's new estimate against the old one, before the trained correction.
        max_layers, tolerance: As in `Schedule`.
    """

    kind = "turbo_mp_adaptive"
    side_information = ()
    serves_sub_bands = True
    short_operations = True

    def __init__(
        self,
        max_offset_hz: float | None = None,
        max_doppler_hz: float | None = None,
        delay_range_us: Sequence[float] = (-5.0, 7.0),
        damping: float = 0.9,
        max_layers: int = 60,
        tolerance: float = 4e-3,
        threshold: float = 0.5,
    ) -> None:
        super().__init__(threshold)
        self.options: dict[str, Any] = {
            "max_offset_hz": _optional("max_offset_hz", max_offset_hz),
            "max_doppler_hz": _optional("max_doppler_hz", max_doppler_hz),
            "delay_range_us": _interval("delay_range_us", delay_range_us),
            "damping": require_number("damping", damping, 0, 1, "(]"),
            "max_layers": require_integer("max_layers", max_layers),
            "tolerance": require_number("tolerance", tolerance, 0, 1, "[)"),
            "threshold": self.threshold,
        }
        self.layer = TrackingLayer()
        self.damping_logit = nn.Parameter(torch.zeros(_DAMPED_LAYERS))

    def damping(self, depth: int) -> Tensor | float:
        """Weight of the new estimate in the layer `depth`, counted from 0. The first has no old one."""
        given = self.options["damping"]
        if not 0 < depth <= _DAMPED_LAYERS or given == 1:
            return given if depth else 1.0
        odds = given / (1 - given) * self.damping_logit[depth - 1].exp()
        return odds / (1 + odds)

    def coefficient_count(self, N: int) -> int:
        return N

    def result_size(self, pilots: Pilots, M: int) -> int:
        return 3 * pilots.K + _listed(pilots) * min(pilots.T, 5) * M * pilots.N

    def workspace(self, pilots: Pilots, M: int) -> int:
        scan = pilots.K * (16 if isinstance(pilots, DftPilots) else pilots.N * (pilots.T + 2))
        return scan + self.graph_size(pilots, M, 1)

    def graph_size(self, pilots: Pilots, M: int, layers: int) -> int:
        R = min(pilots.N, 12 + pilots.N // 5)
        return layers * _listed(pilots) * pilots.N * (8 * R + 6 * pilots.T + 40 * M)

    def chunk_size(self, frames: int, M: int, pilots: Pilots) -> int:
        budget = _CPU_CHUNK if self.anchor.is_cpu else _GPU_CHUNK
        return max(1, min(frames, budget // self.workspace(pilots, M), 256))

    def theta(self) -> dict[str, float]:
        """The trainable scalars by name, for logs."""
        values = {"trust": self.layer.prior.log_trust.exp().item()}
        with torch.no_grad():
            return values | {
                f"damping_{d + 1:02}": float(self.damping(d)) for d in range(1, _DAMPED_LAYERS + 1)
            }

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        share_cores()
        iteration = _Tracking(self, problem)
        return iterate(iteration, iteration.start(problem), layers, history)

    def find_doubts(self, estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
        assert estimate.frequency_offset is not None and estimate.mean_delay is not None
        spacing, duration = _timing(problem)
        ranges, delay = self.ranges(spacing, duration), estimate.mean_delay * spacing
        beyond = (estimate.frequency_offset * duration).abs() > _LEEWAY * ranges.offset
        beyond |= (2 * delay - ranges.earliest - ranges.latest).abs() > _LEEWAY * (
            ranges.latest - ranges.earliest
        )
        doubts = general_doubts(estimate, problem) | leftover_doubts(estimate, problem)
        doubts[OUT_OF_RANGE] |= (beyond & (estimate.activity_prob > _SURE)).any(1)
        return doubts

    def fitted_profiles(self) -> bytes | None:
        """For `Repertoire`, if the receiver has delay profiles of its own."""
        return None

    def ranges(self, spacing: float, duration: float) -> Ranges:
        """What it looks for on this grid, but no more than the grid can tell apart."""
        offset = (self.options["max_offset_hz"] or _OFFSET_SHARE * spacing) * duration
        doppler = (self.options["max_doppler_hz"] or _DOPPLER_SHARE * spacing) * duration
        earliest, latest = (1e-6 * spacing * end for end in self.options["delay_range_us"])
        shrink = min(1, 1 / (latest - earliest))
        return Ranges(min(offset, 0.5), min(doppler, 0.5), earliest * shrink, latest * shrink)


def _listed(pilots: Pilots) -> int:
    """The usual length of a shortlist, for the memory guard."""
    return min(pilots.K, pilots.T * pilots.N // 4 + 12, 100)


def _timing(problem: Problem) -> tuple[float, float]:
    """Δf in Hz and the symbol's duration in s."""
    spacing = problem.spacing or _SPACING
    return spacing, problem.symbol_duration or NORMAL_SYMBOL / spacing


def _optional(name: str, value: Any) -> float | None:
    return None if value is None else require_number(name, value, 0)


def _interval(name: str, value: Any) -> list[float]:
    ends = [require_number(name, end) for end in value] if hasattr(value, "__len__") else []
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise TurboMPError(f"{name} must be [earliest, latest], not {value!r}.")
    return ends


class _Tracking(Iteration):
    hopefuls = 4

    def __init__(self, receiver: AdaptiveReceiver, problem: Problem) -> None:
        self.receiver, self.pilots, like = receiver, problem.pilots, problem.y
        self.spacing, self.duration = _timing(problem)
        settings = self.spacing, receiver.ranges(self.spacing, self.duration)
        fitted = receiver.fitted_profiles()
        self.kinds = self.pilots.cached(
            ("repertoire", *settings, fitted, like.device, like.dtype),
            lambda: Repertoire(self.pilots, *settings, like, fitted),
        )
        self.used = self.pilots.used.T.to(like.device)
        self.half_elements = max(self.hopefuls, int(self.pilots.used.sum()) // 2)
        self.room = min(self.half_elements, _ROOM + _ROOM_PER_SYMBOL * self.pilots.T)
        self.max_layers, self.tolerance = receiver.options["max_layers"], receiver.options["tolerance"]
        self.learns_rate = problem.rate is None

    def start(self, problem: Problem) -> ListState:
        ones = torch.ones_like(problem.power)
        rate = (
            ones * min(0.05, self.half_elements / 2 / self.pilots.K) if problem.rate is None else problem.rate
        )
        floor = 0 * ones if problem.noise is None else problem.noise
        axes = ones[:, None].expand(problem.y.shape[:2]).diag_embed().to(problem.y)
        expected = ones[:, None, None].expand(-1, *self.used.shape)
        return ListState.empty(problem, Frame(axes, expected, 0 * ones, rate, floor, problem.gain))

    def scan(self, state: ListState, frames: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        return search(state, frames, self.pilots, self.kinds, self.used)

    def enter(self, state: ListState, devices: Tensor, *details: Tensor) -> Listed:
        kinds, (N, _, M) = self.kinds, state.y.shape[1:]
        track = Track.start(kinds.support_of(devices), *details)
        elements = kinds.supports[track.support].sum(2) * kinds.symbols.sum()
        boost = (self.used.sum() / elements).to(state.power).sqrt()
        turn = self._ramp(track)[..., None] * wave(track.offset, centred(kinds.T, boost))[:, :, None]
        sent = (turn / boost[..., None, None]) * self.pilots.unit(devices).to(turn).mT
        R = 1 if state.listed is None else state.listed.modes.shape[2]
        known, modes = (
            sent.new_zeros(*devices.shape, kinds.time.shape[1], M, R),
            sent.new_zeros(*devices.shape, R, N),
        )
        return Listed(sent, boost, known, modes, track)

    def _ramp(self, track: Track) -> Tensor:
        return wave(-track.delay, centred(self.pilots.N, track.delay))

    def damping(self, depth: int) -> Tensor | float:
        return self.receiver.damping(depth)

    def step(self, state: ListState, damping: Tensor | float) -> ListState:
        new = self.receiver.layer(state, self.kinds, self.used, damping)
        if self.learns_rate:
            rate = feasible_rate((new.prob.sum(1) + 1) / self.pilots.K, self.pilots.K)
            new = new._replace(frame=new.frame._replace(rate=rate))
        return new

    def estimate(self, state: ListState) -> Estimate:
        answer, track, kinds, boost = state.answer, state.listed.track, self.kinds, state.listed.boost
        modes = state.listed.modes * (self._ramp(track) / boost[..., None])[:, :, None]
        channel = torch.einsum("fam,fdqmr->fdqar", state.frame.axes, answer.mean) @ modes[:, :, None]
        trajectories = Trajectories(
            channel, answer.offset, kinds.doppler[track.motion], kinds.kriging[track.motion]
        )
        symbols = kinds.symbols.sum()

        def of_all(values: Tensor) -> Tensor:
            return values.new_zeros(len(values), self.pilots.K).scatter_add(
                1, state.devices, values * state.present
            )

        rows = torch.arange(state.devices.numel(), device=channel.device).view(state.devices.shape)
        return TrackedEstimate(
            activity_prob=of_all(state.prob),
            basis=torch.eye(kinds.N, device=channel.device, dtype=channel.dtype),
            row=of_all(rows + 1) - 1,
            trajectories=Trajectories(*(part.flatten(0, 1) for part in trajectories)),
            error_var=of_all(answer.error / (symbols * boost.square())),
            frequency_offset=of_all(track.offset / self.duration),
            mean_delay=of_all(track.delay / self.spacing),
            noise_var=answer.noise,
            channel_gain=squared(channel).mean((3, 4)).sum((1, 2)) / (symbols * (state.prob.sum(1) + 1e-6)),
            activity_rate=state.frame.rate,
            residual_share=state.power,
        )
