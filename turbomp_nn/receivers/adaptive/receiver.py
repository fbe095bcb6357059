"""The adaptive receiver: its options and parts, and what it looks for on a grid."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn.errors import TurboMPError, require_integer, require_number
from turbomp_nn.interface import Estimate, Problem, Receiver
from turbomp_nn.interface.recipe import Recipe
from turbomp_nn.link.ambiguity import PilotAnalysis, analyse_pilots
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.receivers.adaptive.dictionary import CovarianceDictionary
from turbomp_nn.receivers.adaptive.doubts import adaptive_doubts
from turbomp_nn.receivers.adaptive.exact.crowded import with_shared_profiles
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.exact.iteration import ExactEstimate, ExactIteration
from turbomp_nn.receivers.adaptive.exact.layer import ExactLayer
from turbomp_nn.receivers.adaptive.grid import DELAY_RANGE_US, Grid, make_grid
from turbomp_nn.receivers.adaptive.iteration import AdaptiveIteration
from turbomp_nn.receivers.adaptive.layer import AdaptiveLayer
from turbomp_nn.receivers.adaptive.noise import NoiseEstimator
from turbomp_nn.receivers.adaptive.prior import ChannelPrior
from turbomp_nn.receivers.adaptive.search import GridSearch
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings, changed_settings, trainable_names
from turbomp_nn.receivers.adaptive.sizes import Sizes, amp_sizes, exact_sizes
from turbomp_nn.unfolding.loop import unfold

# Complex numbers of workspace per chunk of frames.
_CPU_CHUNK, _GPU_CHUNK = 2**24, 2**28
# Layers after the first whose damping has a trained correction.
_DAMPED_LAYERS = 6
_DAMPING = 0.9


class AdaptiveReceiver(Receiver):
    """Layers on the candidates, with a prior that takes each device's offset, delay and power as parameters.

    The linear step is AMP if the pilots look random, and exact LMMSE if they do not. The default ranges are
    fitted to what the pilots can tell apart.

    Args:
        max_offset_hz, max_doppler_hz: The largest that it looks for; by default Δf/12 and Δf/25.
        delay_range_us: The earliest and the latest mean delay that it looks for.
        damping: Under AMP, the weight of a layer's new estimate, before the trained correction.
        max_layers, tolerance: As in `Schedule`.
        settings: An `AdaptiveSettings`, or the values of some of its fields by name.
        trainable: Names of settings that training may change. Each gets a parameter, a factor on its value.
        prior, search, noise_estimator: Modules in place of `ChannelPrior`, `GridSearch` and `NoiseEstimator`.
    """

    kind = "turbo_mp_adaptive"
    recipe = Recipe(frames=800, batch_size=2, learning_rate=0.01, T_range=(3, 12), snr_db_range=(-15, 25))
    learning_rate_groups = ("basis", "damping")
    side_information = ()
    serves_sub_bands = True
    short_operations = True

    def __init__(
        self,
        max_offset_hz: float | None = None,
        max_doppler_hz: float | None = None,
        delay_range_us: Sequence[float] = DELAY_RANGE_US,
        damping: float = _DAMPING,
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

    def sizes(self, pilots: Pilots, M: int) -> Sizes:
        """The memory that a call needs."""
        return (
            exact_sizes(pilots, M, self.settings) if self.takes_exact_step(pilots) else amp_sizes(pilots, M)
        )

    def result_size(self, pilots: Pilots, M: int) -> int:
        return self.sizes(pilots, M).result

    def workspace(self, pilots: Pilots, M: int) -> int:
        sizes = self.sizes(pilots, M)
        return sizes.scan + sizes.layer

    def graph_size(self, pilots: Pilots, M: int, layers: int) -> int:
        sizes = self.sizes(pilots, M)
        return layers * (2 * sizes.layer + sizes.shared * self.takes_exact_step(pilots))

    def shared_size(self, pilots: Pilots, M: int) -> int:
        return self.sizes(pilots, M).shared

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
        """The tables of AMP for these pilots. They are built once, and kept with the pilots."""
        grid, _ = make_grid(problem, self.options)
        arguments = grid.spacing, grid.symbol_duration, grid.ranges, self.settings
        like, fitted = problem.y, self.fitted_profiles()
        return problem.pilots.cached(
            ("dictionary", *arguments, fitted, like.device, like.dtype),
            lambda: CovarianceDictionary(problem.pilots, *arguments, like, fitted),
        )

    def takes_exact_step(self, pilots: Pilots, times: tuple[float, ...] | None = None) -> bool:
        """Whether AMP's assumptions fail: it needs other devices whose pilots look random."""
        return pilots.K == 1 or not analyse_pilots(pilots, times).random_like

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        grid, analysis = make_grid(problem, self.options)
        exact = self.takes_exact_step(problem.pilots, grid.times) and self._allows_exact_step(analysis)
        iteration = self._exact_iteration(problem, grid) if exact else self._amp_iteration(problem)
        estimate = unfold(iteration, layers, history, iteration.shortlist)
        if isinstance(iteration, ExactIteration):
            assert isinstance(estimate, ExactEstimate)
            estimate = with_shared_profiles(estimate, iteration, layers)
        observable = analysis.offset_observable.to(problem.y.device).repeat(len(problem.y), 1)
        for each in (estimate, *estimate.history):
            assert each.frequency_offset is not None
            if each.offset_observable is None:
                each.offset_observable = observable
            each.frequency_offset = each.frequency_offset * each.offset_observable
        return estimate

    def _allows_exact_step(self, analysis: PilotAnalysis) -> bool:
        """Some options belong to AMP. With one device they keep it, and otherwise they are named."""
        own_parts = (
            type(self.layer.prior) is not ChannelPrior
            or type(self.layer.noise_estimator) is not NoiseEstimator
        )
        tuned = self.options["damping"] != _DAMPING or len(self.log_factors) > 0
        if analysis.random_like:
            return not (own_parts or tuned)
        if own_parts:
            raise TurboMPError(
                "Your own prior and noise_estimator run under AMP, which cannot serve these pilots: "
                f"{analysis.structure}. Leave these two options out, or use pilots that look random."
            )
        if tuned:
            warnings.warn(
                "The options damping and trainable tune AMP, but these pilots need the exact linear step: "
                f"{analysis.structure}. That step has no damping, and reads only a few of the settings.",
                stacklevel=2,
            )
        return True

    def _amp_iteration(self, problem: Problem) -> AdaptiveIteration:
        return AdaptiveIteration(
            problem,
            self.layer,
            self.search,
            self.dictionary(problem),
            self.current_settings(),
            self.damping,
            self.options["max_layers"],
            self.options["tolerance"],
        )

    def _exact_iteration(self, problem: Problem, grid: Grid) -> ExactIteration:
        device, fitted = problem.y.device, self.fitted_profiles()
        dictionary = problem.pilots.cached(
            ("exact dictionary", grid, self.settings, fitted, device),
            lambda: ExactDictionary(problem.pilots, grid, self.settings, device, fitted),
        )
        assert isinstance(self.layer.prior, ChannelPrior)
        layer = ExactLayer(self.layer.prior, dictionary, self.current_settings())
        return ExactIteration(
            problem,
            layer,
            self.search,
            self.layer.array,
            self.options["max_layers"],
            self.options["tolerance"],
        )

    def find_doubts(self, estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
        return adaptive_doubts(estimate, problem, *make_grid(problem, self.options), self.current_settings())

    def fitted_profiles(self) -> bytes | None:
        """For `CovarianceDictionary`, if the receiver has delay profiles of its own."""
        return None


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
