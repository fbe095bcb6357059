"""The adaptive receiver: its options and parts, and what it looks for on a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn.errors import TurboMPError, require_integer, require_number
from turbomp_nn.interface import Estimate, Problem, Receiver
from turbomp_nn.interface.diagnosis import general_doubts
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.link.symbols import NORMAL_SYMBOL
from turbomp_nn.receivers.adaptive.dictionary import CovarianceDictionary, Ranges
from turbomp_nn.receivers.adaptive.iteration import AdaptiveIteration
from turbomp_nn.receivers.adaptive.layer import AdaptiveLayer
from turbomp_nn.receivers.adaptive.noise import NoiseEstimator
from turbomp_nn.receivers.adaptive.prior import ChannelPrior
from turbomp_nn.receivers.adaptive.residual_tests import OUT_OF_RANGE, residual_doubts
from turbomp_nn.receivers.adaptive.search import GridSearch
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings, changed_settings, trainable_names
from turbomp_nn.unfolding.loop import unfold

# The defaults of three options: Δf in Hz, and the ranges of offset and Doppler as shares of it.
_SPACING, _OFFSET_SHARE, _DOPPLER_SHARE = 15e3, 1 / 12, 1 / 25
# Complex numbers of workspace per chunk of frames.
_CPU_CHUNK, _GPU_CHUNK = 2**24, 2**28
# Layers after the first whose damping has a trained correction.
_DAMPED_LAYERS = 6


class AdaptiveReceiver(Receiver):
    """AMP on the candidates, with a prior that takes each device's offset, delay and power as parameters.

    Args:
        max_offset_hz, max_doppler_hz: The largest that it looks for; by default Δf/12 and Δf/25.
        delay_range_us: The earliest and the latest mean delay that it looks for.
        damping: Weight of a layer's new estimate against the old one, before the trained correction.
        max_layers, tolerance: As in `Schedule`.
        settings: An `AdaptiveSettings`, or the values of some of its fields by name.
        trainable: Names of settings that training may change. Each gets a parameter, a factor on its value.
        prior, search, noise_estimator: Modules in place of `ChannelPrior`, `GridSearch` and `NoiseEstimator`.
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
        settings: AdaptiveSettings | Mapping[str, Any] | None = None,
        trainable: str | Sequence[str] | None = None,
        prior: nn.Module | None = None,
        search: nn.Module | None = None,
        noise_estimator: nn.Module | None = None,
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
        changed, trainable = changed_settings(settings), trainable_names(trainable)
        self.options |= {
            name: value for name, value in (("settings", changed), ("trainable", trainable)) if value
        }
        self.settings = AdaptiveSettings(**changed)
        self.layer = AdaptiveLayer(
            _part("prior", prior, ChannelPrior), _part("noise_estimator", noise_estimator, NoiseEstimator)
        )
        self.search = _part("search", search, GridSearch)
        self.log_factors = nn.ParameterDict({name: nn.Parameter(torch.zeros(())) for name in trainable})
        self.register_load_state_dict_pre_hook(_start_new_factors)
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
        return 3 * pilots.K + _usual_candidates(pilots) * min(pilots.T, 5) * M * pilots.N

    def workspace(self, pilots: Pilots, M: int) -> int:
        scan = pilots.K * (16 if isinstance(pilots, DftPilots) else pilots.N * (pilots.T + 2))
        return scan + self.graph_size(pilots, M, 1)

    def graph_size(self, pilots: Pilots, M: int, layers: int) -> int:
        R = min(pilots.N, 12 + pilots.N // 5)
        return layers * _usual_candidates(pilots) * pilots.N * (8 * R + 6 * pilots.T + 40 * M)

    def chunk_size(self, frames: int, M: int, pilots: Pilots) -> int:
        budget = _CPU_CHUNK if self.anchor.is_cpu else _GPU_CHUNK
        return max(1, min(frames, budget // self.workspace(pilots, M), 256))

    def theta(self) -> dict[str, float]:
        """The trainable scalars by name, for logs."""
        with torch.no_grad():
            s = self.current_settings()
            values = {name: getattr(s, name) for name in self.log_factors}
            values |= {
                f"damping_{depth + 1:02}": self.damping(depth) for depth in range(1, _DAMPED_LAYERS + 1)
            }
        return {name: float(value) for name, value in values.items()}

    def current_settings(self) -> AdaptiveSettings:
        """The settings, with each trainable one as a tensor: its given value times its trained factor."""
        trained: dict[str, Any] = {
            name: getattr(self.settings, name) * factor.exp() for name, factor in self.log_factors.items()
        }
        return replace(self.settings, **trained) if trained else self.settings

    def dictionary(self, problem: Problem) -> CovarianceDictionary:
        """The tables for these pilots. They are built once, and kept with the pilots."""
        spacing, duration = _timing(problem)
        grid = spacing, duration, self.ranges(spacing, duration), self.settings
        like, fitted = problem.y, self.fitted_profiles()
        return problem.pilots.cached(
            ("dictionary", *grid, fitted, like.device, like.dtype),
            lambda: CovarianceDictionary(problem.pilots, *grid, like, fitted),
        )

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        iteration = AdaptiveIteration(
            problem,
            self.layer,
            self.search,
            self.dictionary(problem),
            self.current_settings(),
            self.damping,
            self.options["max_layers"],
            self.options["tolerance"],
        )
        return unfold(iteration, layers, history, iteration.shortlist)

    def find_doubts(self, estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
        assert estimate.frequency_offset is not None and estimate.mean_delay is not None
        s, (spacing, duration) = self.current_settings(), _timing(problem)
        ranges = self.ranges(spacing, duration)
        middle, half_width = (ranges.earliest + ranges.latest) / 2, (ranges.latest - ranges.earliest) / 2
        beyond = (estimate.frequency_offset * duration).abs() > s.range_tolerance * ranges.offset
        beyond |= (estimate.mean_delay * spacing - middle).abs() > s.range_tolerance * half_width
        doubts = general_doubts(estimate, problem) | residual_doubts(estimate, problem, s)
        doubts[OUT_OF_RANGE] |= (beyond & (estimate.activity_prob > s.sure_prob)).any(1)
        return doubts

    def fitted_profiles(self) -> bytes | None:
        """For `CovarianceDictionary`, if the receiver has delay profiles of its own."""
        return None

    def ranges(self, spacing: float, duration: float) -> Ranges:
        """What it looks for on this grid, but no more than the grid can tell apart."""
        offset = (self.options["max_offset_hz"] or _OFFSET_SHARE * spacing) * duration
        doppler = (self.options["max_doppler_hz"] or _DOPPLER_SHARE * spacing) * duration
        earliest, latest = (1e-6 * spacing * end for end in self.options["delay_range_us"])
        shrink = min(1, 1 / (latest - earliest))
        return Ranges(min(offset, 0.5), min(doppler, 0.5), earliest * shrink, latest * shrink)


def _usual_candidates(pilots: Pilots) -> int:
    """The usual number of candidates, for the memory guard."""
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


def _part(name: str, given: nn.Module | None, default: type[nn.Module]) -> nn.Module:
    if given is not None and not isinstance(given, nn.Module):
        raise TurboMPError(f"{name} must be a torch.nn.Module like {default.__name__}, not {given!r}.")
    return default() if given is None else given


def _start_new_factors(receiver: AdaptiveReceiver, weights: dict[str, Any], prefix: str, *_: Any) -> None:
    """Let a receiver load weights that were trained with fewer trainable settings."""
    for name, factor in receiver.log_factors.items():
        weights.setdefault(f"{prefix}log_factors.{name}", factor.detach())
