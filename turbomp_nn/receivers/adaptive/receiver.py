"""The adaptive receiver: its options and parts, and what it looks for on a grid."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn.errors import TurboMPError, require_integer, require_number
from turbomp_nn.interface import Estimate, Footprint, Problem, Receiver, Recipe
from turbomp_nn.link.ambiguity import PilotAnalysis, analyse_pilots
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.receivers.adaptive.dictionary import AmpDictionary
from turbomp_nn.receivers.adaptive.doubts import adaptive_doubts
from turbomp_nn.receivers.adaptive.exact.crowded import with_shared_profiles
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary, segment_count
from turbomp_nn.receivers.adaptive.exact.iteration import ExactIteration
from turbomp_nn.receivers.adaptive.exact.layer import matrix_bytes, most_columns
from turbomp_nn.receivers.adaptive.grid import DELAY_RANGE_US, SPACING, Grid, make_grid
from turbomp_nn.receivers.adaptive.iteration import AdaptiveAmp
from turbomp_nn.receivers.adaptive.layer import AdaptiveLayer
from turbomp_nn.receivers.adaptive.noise import NoiseEstimator
from turbomp_nn.receivers.adaptive.prior import ChannelPrior
from turbomp_nn.receivers.adaptive.profiles import PROFILES
from turbomp_nn.receivers.adaptive.search import GridSearch
from turbomp_nn.receivers.adaptive.settings import AMP, EXACT, AdaptiveSettings, checked_settings, marked
from turbomp_nn.unfolding.loop import unfold

# More subcarriers than this do not fit into a carrier at 15 kHz that NR commonly uses.
_WIDE = 1300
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
    # Each of a layer's many operations takes Python's lock, so threads need larger chunks to run freely.
    _cpu_chunk = 2**25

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
        changed, trainable = checked_settings(settings, trainable)
        self.options |= {name: x for name, x in (("settings", changed), ("trainable", trainable)) if x}
        self.settings = AdaptiveSettings(**changed)
        prior = _part("prior", prior, ChannelPrior)
        self.layer = AdaptiveLayer(prior, _part("noise_estimator", noise_estimator, NoiseEstimator))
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

    def footprint(self, pilots: Pilots, M: int) -> Footprint:
        """The true need depends on the channels. This is the need at the usual delay spread of 300 ns."""
        K, T, N, s = pilots.K, pilots.T, pilots.N, self.settings
        spacing = SPACING if N <= _WIDE else 2 * SPACING  # Δf is not known yet
        if exact := self.takes_exact_step(pilots):  # it solves large frames one at a time
            D, S = min(K, s.small_book // 4), segment_count(N, spacing, s)
            n, elements = N // S, N * int(pilots.used.any(1).sum())
            columns = min(most_columns(elements, S, s), D * (4 + int(n * spacing * 4e-6)))
            tables = 4 * len(PROFILES) * n * min(n, 16 + n // 5) + N * N
            layer, shared = 24 * D * M * elements, tables + matrix_bytes(elements, S, columns) // 8
        else:  # the tables of the profiles grow with N², and are built in double precision
            D, R = min(K, T * N // 4 + 12, 100), min(N, 12 + N // 5)
            shared = 7 * len(PROFILES) * N * min(N, 16 + int(N * spacing * 18e-6)) + N * N
            layer = D * N * (2 * R + 6 * T + 48 * M)
        scan = K * (16 if isinstance(pilots, DftPilots) else N * (T + 2))
        return Footprint(scan + layer, 3 * K + D * min(T, 5) * M * N, 2 * layer + exact * shared, shared)

    @torch.no_grad()
    def theta(self) -> dict[str, float]:
        """The trainable scalars by name, for logs."""
        s = self.current_settings()
        values = {name: getattr(s, name) for name in self.log_factors}
        values |= {f"damping_{depth + 1:02}": self.damping(depth) for depth in range(1, _DAMPED_LAYERS + 1)}
        return {name: float(value) for name, value in values.items()}

    def current_settings(self) -> AdaptiveSettings:
        """The settings, with each trainable one as a tensor: its given value times its trained factor."""
        trained = {name: getattr(self.settings, name) * x.exp() for name, x in self.log_factors.items()}
        return replace(self.settings, **trained) if trained else self.settings

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        grid, analysis = self.grid_of(problem)
        exact = self.takes_exact_step(problem.pilots, grid.times) and self._allows_exact_step(analysis)
        if not exact and (unused := [x for x in self.options.get("settings", ()) if x in marked(EXACT)]):
            message = f"These pilots get AMP, which has no {' and no '.join(unused)}."
            warnings.warn(f"{message} Leave out what only tunes the exact linear step.", stacklevel=2)
        like = problem.y.new_zeros((), dtype=torch.complex128 if exact else None)
        tables, fitted = ExactDictionary if exact else AmpDictionary, self.fitted_profiles()
        dictionary = problem.pilots.cached(
            (tables, grid, self.settings, fitted, like.device, like.dtype),
            lambda: tables(problem.pilots, grid, self.settings, like, fitted),
        )
        iteration: Any = (ExactIteration if exact else AdaptiveAmp)(self, problem, dictionary)
        estimate = unfold(iteration, layers, history, iteration.shortlist())
        return with_shared_profiles(estimate, iteration, layers) if exact else estimate

    def takes_exact_step(self, pilots: Pilots, times: tuple[float, ...] | None = None) -> bool:
        """Whether AMP's assumptions fail: it needs other devices whose pilots look random."""
        return pilots.K == 1 or not analyse_pilots(pilots, times).random_like

    def _allows_exact_step(self, analysis: PilotAnalysis) -> bool:
        """Some options belong to AMP. With one device they keep it, and otherwise they are named."""
        layer, changed = self.layer, (*self.options.get("settings", ()), *self.log_factors)
        own_parts = type(layer.prior) is not ChannelPrior or type(layer.noise_estimator) is not NoiseEstimator
        tuned = [name for name in marked(AMP) if name in changed]
        if self.options["damping"] != _DAMPING:
            tuned.append("damping")
        if analysis.random_like:
            return not (own_parts or tuned or self.log_factors)
        if own_parts:
            raise TurboMPError(
                "Your own prior and noise_estimator run under AMP, which cannot serve these pilots: "
                f"{analysis.structure}. Leave these two options out, or use pilots that look random."
            )
        if tuned:
            warnings.warn(
                f"These pilots need the exact linear step: {analysis.structure}. That step has no "
                f"{' and no '.join(tuned)}. Leave out what only tunes AMP.",
                stacklevel=2,
            )
        return True

    def find_doubts(self, estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
        return adaptive_doubts(estimate, problem, *self.grid_of(problem), self.current_settings())

    def grid_of(self, problem: Problem) -> tuple[Grid, PilotAnalysis]:
        """The units and ranges of this call, and what its pilots can tell apart."""
        return make_grid(problem, self.options)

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
