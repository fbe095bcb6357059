"""What a receiver returns."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from turbomp_nn._internal.memory import require_memory
from turbomp_nn.errors import TurboMPError
from turbomp_nn.link.scenario import as_symbols


class Detections(NamedTuple):
    """The D detected devices: `[D]` frame and device numbers counted from 0, and `[D, M, N]` channels.

    At S chosen symbols the channels are `[D, M, S, N]`.
    """

    frame: Tensor
    device: Tensor
    channel: Tensor


@dataclass
class Estimate:
    """Activity and channels. The fields that a receiver does not estimate are None.

    Attributes:
        activity_prob: `[frames, K]` posterior probability that a device is active.
        coefficients: `[frames, K, M, R]` complex posterior mean in the basis.
        basis: `[N, R]` complex Ψ.
        threshold: A device counts as active from this probability up.
        error_var: `[frames, K]` predicted mean of |ĝ − g|² over a device's antennas and subcarriers.
        converged: `[frames]` bool, false where the iteration had not converged.
        layers: `[frames]` number of layers that ran.
        noise_var, channel_gain, activity_rate: `[frames]` the values that the receiver used at the end.
            `noise_var` includes model mismatch.
        residual_share: `[frames]` power of the last residual y − A x, divided by the power of y.
        doubts: Maps the key of each doubt to `[frames]` bool, true in the frames that show it. A doubt is a
            sign that the model does not fit the data.
        sub_blocks: Q, if the basis is block-wise linear.
        history: The estimate after each layer, on request.
        frequency_offset: `[frames, K]` carrier offset in Hz.
        mean_delay: `[frames, K]` delay in s, weighted by power.
        linear_step: What made the estimate: "turbo" on all devices, or "amp" or "exact" on the candidates.
            If the frames differ, the names are joined, as in "amp+turbo".
        offset_observable: `[frames, K]` bool, false if a device's pilots cannot show an offset or a Doppler
            shift. Its `frequency_offset` is then 0, and its channel at other symbols is not a prediction.
        activity_llr: `[frames, K]` ln(P(active)/P(silent)). It does not saturate, and it ranks all K devices.
            A method without probabilities gives its own statistic here, which grows with activity.
    """

    activity_prob: Tensor
    coefficients: Tensor
    basis: Tensor
    threshold: float = 0.5
    error_var: Tensor | None = None
    converged: Tensor | None = None
    layers: Tensor | None = None
    noise_var: Tensor | None = None
    channel_gain: Tensor | None = None
    activity_rate: Tensor | None = None
    residual_share: Tensor | None = None
    doubts: dict[str, Tensor] = field(default_factory=dict)
    sub_blocks: int | None = None
    history: tuple["Estimate", ...] = ()
    frequency_offset: Tensor | None = None
    mean_delay: Tensor | None = None
    linear_step: str | None = None
    offset_observable: Tensor | None = None
    activity_llr: Tensor | None = None

    @property
    def active(self) -> Tensor:
        """`[frames, K]` bool."""
        return self.activity_prob >= self.threshold

    @property
    def doubtful(self) -> Tensor | None:
        """`[frames]` bool, true where any of the `doubts` shows."""
        return torch.stack(list(self.doubts.values())).any(0) if self.doubts else None

    @property
    def channel(self) -> Tensor:
        """`[frames, K, M, N]` complex posterior mean at the middle of the pilot symbols, built on demand."""
        x = self.coefficients
        needed = x.element_size() * (x.numel() + math.prod(x.shape[:3]) * len(self.basis))
        require_memory(needed, "The dense channel estimate", "Use `estimate.detected()` instead.", x.device)
        return x @ self.basis.T

    def channel_at(self, symbols: Any) -> Tensor:
        """`[frames, K, M, S, N]` channels at S symbols.

        The pilot symbols are 0 to T−1. At later symbols the channels are predictions.
        """
        return _constant_over(symbols, self.channel)

    def channels_of(self, frame: Tensor, device: Tensor, symbols: Any = None) -> Tensor:
        """`[D, M, N]` channels of D pairs of frame and device, or `[D, M, S, N]` at S `symbols`."""
        channel = self.coefficients[frame, device] @ self.basis.T
        return channel if symbols is None else _constant_over(symbols, channel)

    def detected(self, symbols: Any = None) -> Detections:
        """The detected devices' channels alone, at the middle of the pilots or at the given `symbols`."""
        frame, device = self.active.nonzero(as_tuple=True)
        return Detections(frame, device, self.channels_of(frame, device, symbols))

    def scaled(self, amplitude: Tensor) -> Self:
        """A copy with each device's channel multiplied by its `amplitude`, `[frames, K or 1]` real."""
        error_var = None if self.error_var is None else self.error_var * amplitude.square()
        return replace(self, coefficients=self.coefficients * amplitude[..., None, None], error_var=error_var)

    def reordered(self, subcarriers: Tensor) -> Self:
        """A copy with subcarrier n taken from `subcarriers[n]`."""
        return replace(self, basis=self.basis[subcarriers])

    def completed(self, parts: list[tuple[Tensor | slice, "Estimate"]]) -> Self:
        """A copy with the fields that are not per frame, joined from `parts`.

        Only a subclass has such fields.
        """
        return self

    @property
    def H(self) -> Tensor:
        """`[frames, K, M, Q]` means of the sub-blocks."""
        return self.coefficients[..., : self._Q]

    @property
    def C(self) -> Tensor:
        """`[frames, K, M, Q]` slopes of the sub-blocks, per subcarrier."""
        return self.coefficients[..., self._Q :]

    @property
    def _Q(self) -> int:
        if self.sub_blocks is None:
            raise TurboMPError("Only block-wise linear receivers have H and C. Use `coefficients`.")
        return self.sub_blocks


def _constant_over(symbols: Any, channel: Tensor) -> Tensor:
    return channel[..., None, :].expand(*channel.shape[:-1], len(as_symbols(symbols)), -1)


class Collector:
    """Assembles one estimate from estimates of some of the frames, without holding them all twice."""

    def __init__(self, frames: int) -> None:
        self._frames = frames
        self._whole: Estimate | None = None
        self._history: list[Collector] = []
        self._parts: list[tuple[Tensor | slice, Estimate]] = []

    def put(self, where: Tensor | slice, part: Estimate) -> None:
        """Store `part` as the frames `where`, which ascend. It replaces what was put there before."""
        if len(part.activity_prob) == self._frames:
            self._whole = part
            return
        values = {f.name: getattr(part, f.name) for f in fields(part) if f.init and f.name != "basis"}
        values = {name: value for name, value in values.items() if isinstance(value, Tensor)}
        if self._whole is None:
            empty: Any = {name: x.new_empty(self._frames, *x.shape[1:]) for name, x in values.items()}
            self._whole = replace(part, **empty)
            self._history = [Collector(self._frames) for _ in part.history]
        for name, value in values.items():
            getattr(self._whole, name)[where] = value
        if part.linear_step != self._whole.linear_step:
            steps = f"{part.linear_step}+{self._whole.linear_step}".split("+")
            self._whole.linear_step = "+".join(sorted(set(steps)))
        if type(part) is not Estimate:
            self._parts.append((where, part))
        for collector, layer in zip(self._history, part.history, strict=True):
            collector.put(where, layer)

    def result(self) -> Estimate:
        """The estimate of all frames."""
        assert self._whole is not None
        whole = self._whole.completed(self._parts) if self._parts else self._whole
        return replace(whole, history=tuple(c.result() for c in self._history) or whole.history)
