"""What training minimises. A loss maps an estimate and the simulated frames to one number."""

import math
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_choice, require_integer, require_number
from turbomp_nn.interface import Estimate
from turbomp_nn.interface.trajectories import TrackedEstimate
from turbomp_nn.link import Frames

Term = Callable[[Estimate, Frames], Tensor]
# Added to error and energy alike, so that a batch with no active device has a finite loss.
EPSILON = 1e-6
# A device below this probability adds under 10⁻¹² of one device's energy.
_SILENT = 1e-6
# A probability that has rounded to 0 or 1 costs ln 10¹² and not infinity.
_LEAST_PROBABILITY = 1e-12
# The prior LLR of a bit that the decoder has found.
_CERTAIN = 30.0


def nmse(estimate: Estimate, frames: Frames) -> Tensor:
    """ln(Σ‖Ĝ − G‖² / Σ‖G‖²). The logarithm gives batches of every SNR the same weight."""
    symbols = range(frames.scenario.T) if frames.changes else None
    truth, silent = frames.response_at(symbols) if symbols else frames.response, ~frames.active

    def energy(x: Tensor) -> Tensor:
        return torch.view_as_real(x.resolve_conj()).square().sum() / len(symbols or [0])

    def channels(pairs: Tensor) -> Tensor:
        return estimate.channels_of(pairs[:, 0], pairs[:, 1], symbols)

    error = energy(channels(torch.nonzero_static(frames.active, size=len(truth))) - truth)
    # Then the silent devices. A GPU would have to wait if a shape depended on the estimate.
    if not frames.y.is_cpu and isinstance(estimate, TrackedEstimate):
        pairs = torch.nonzero_static(silent & (estimate.row >= 0), size=len(estimate.trajectories[0]))
        error = error + energy(channels(pairs).flatten(1) * (pairs[:, :1] >= 0))
    elif not frames.y.is_cpu and type(estimate) is Estimate:  # ‖Ψx‖² from the Gram matrix
        x, basis = estimate.coefficients * silent[..., None, None], estimate.basis
        error = error + (x @ (basis.T @ basis.conj()) * x.conj()).real.sum()
    elif len(pairs := (silent & ~(estimate.activity_prob <= _SILENT)).nonzero()):
        error = error + energy(channels(pairs))
    return ((error + EPSILON) / (energy(truth) + EPSILON)).log()


def activity(estimate: Estimate, frames: Frames) -> Tensor:
    """The cross-entropy −ln P(true activity), in nats per device."""
    prob = estimate.activity_prob
    return -(prob.where(frames.active, 1 - prob) + _LEAST_PROBABILITY).log().mean()


def activity_llr(estimate: Estimate, frames: Frames) -> Tensor:
    """The same cross-entropy from the LLRs. It keeps its gradient where a probability rounds to 0 or 1."""
    if (llr := estimate.activity_llr) is None:
        raise TurboMPError("The receiver gives no Estimate.activity_llr. Use loss=activity.")
    return torch.nn.functional.binary_cross_entropy_with_logits(llr, frames.active.to(llr))


@dataclass(frozen=True)
class BitLoss:
    """The cross-entropy of the detector's LLRs, in nats per bit of the active devices.

    The devices send random bits after their pilots, and the detector uses the estimated channels. A missed
    device costs ln 2. The detector works as in a late turbo round: on each resource element at most M/2
    devices are still unknown, and the others are cancelled. Before any is cancelled, the interference in
    an overloaded frame would hide the channels' errors.

    Args:
        symbols: Number of data symbols.
        modulation: "qpsk" or "16qam".
    """

    symbols: int = 6
    modulation: str = "qpsk"

    def __post_init__(self) -> None:
        require_integer("symbols", self.symbols)
        require_choice("modulation", self.modulation, _radio("modulation:BITS_PER_SYMBOL"))

    def __call__(self, estimate: Estimate, frames: Frames) -> Tensor:
        s, (frame, device) = frames.scenario, frames.active.nonzero(as_tuple=True)
        if len(frame) == 0:
            return 0 * estimate.activity_prob.sum()
        shape = (len(frame), self.symbols, s.N, _radio("modulation:BITS_PER_SYMBOL")[self.modulation])
        bits = torch.randint(2, shape, generator=frames.generator("bits"), device=frame.device)
        x = _radio("modulation:modulate")(bits)
        y = frames.transmit(x)
        channel = estimate.channels_of(frame, device, range(s.T, s.T + self.symbols))
        if not channel.isfinite().all():  # the trainer deals with a loss that is not finite
            return channel.abs().sum()
        element = torch.arange(self.symbols * s.N, device=frame.device).view(self.symbols, s.N)
        llrs, bit_llrs = [], _radio("decoding:bit_llrs")
        for index in frame.unique().tolist():
            own = frame == index
            # What remains after cancelling the true symbols is the noise and the channels' errors.
            left = y[index] - (channel[own] * x[own, None]).sum(0)
            noise_var = torch.view_as_real(left).square().sum(3).mean((0, 2))
            place = torch.arange(int(own.sum()), device=frame.device)
            known = (place[:, None, None] + element) % math.ceil(len(place) / max(1, s.M // 2)) > 0
            prior = _CERTAIN * (2 * bits[own] - 1) * known[..., None]
            llrs.append(bit_llrs(y[index], channel[own], noise_var[:, None], self.modulation, prior=prior))
        llr = torch.cat(llrs)
        return torch.nn.functional.binary_cross_entropy_with_logits(llr, bits.to(llr))


def bits(estimate: Estimate, frames: Frames) -> Tensor:
    """`BitLoss` with its defaults."""
    return BitLoss()(estimate, frames)


def _radio(name: str) -> Any:
    """The radio code is loaded only for a user who names this loss."""
    return pkgutil.resolve_name(f"turbomp_nn.radio.{name}")


TERMS: dict[str, Term] = {term.__name__: term for term in (nmse, activity, activity_llr, bits)}


class Loss:
    """A weighted sum of terms.

    Args:
        terms: A name in `TERMS`, such names with their weights, or a function `(estimate, frames)`.
        layers: Taken after the "last" layer, or averaged over "all".
    """

    def __init__(self, terms: str | Mapping[str, float] | Term = "nmse", layers: str = "last") -> None:
        require_choice("loss_layers", layers, ["last", "all"])
        self.given, self.all_layers = terms, layers == "all"
        self.terms: list[tuple[float, Term]] = [(1.0, terms)] if callable(terms) else []
        if callable(terms):
            return
        for name, weight in (terms if isinstance(terms, Mapping) else {str(terms): 1.0}).items():
            require_choice("loss", name, TERMS)
            require_number(f"loss.{name}", weight, 0, ends="[)")
            self.terms += [(weight, TERMS[name])] if weight else []
        if not self.terms:
            raise TurboMPError("The loss needs a positive weight, as in loss={nmse:1,activity:10}.")

    @property
    def scores(self) -> list[str]:
        """The names of a validation's scores. The first chooses the best checkpoint."""
        return ["nmse_db", "pe"] if [term for _, term in self.terms] == [nmse] else ["loss", "nmse_db", "pe"]

    def of(self, estimate: Estimate, frames: Frames) -> Tensor:
        """The loss of one layer's estimate."""
        values = [weight * term(estimate, frames) for weight, term in self.terms]
        if not all(isinstance(x, Tensor) and x.ndim == 0 and not x.is_complex() for x in values):
            raise TurboMPError("A loss must return one real number, as a tensor. Take a mean at its end.")
        return torch.stack(values).sum()

    def __call__(self, estimate: Estimate, frames: Frames) -> Tensor:
        if not self.all_layers:
            return self.of(estimate, frames)
        if not estimate.history:
            raise TurboMPError(
                "loss_layers=all needs the estimate after each layer. Have the receiver fill "
                "Estimate.history when it is called with history=True, or set loss_layers=last."
            )
        return torch.stack([self.of(layer, frames) for layer in estimate.history]).mean()
