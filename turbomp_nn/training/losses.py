"""What training minimises. A loss maps an estimate and the frames' truth to a scalar."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_choice, require_number
from turbomp_nn.evaluation.metrics import channel_energy, squared_error
from turbomp_nn.interface import Estimate
from turbomp_nn.link import Frames

Term = Callable[[Estimate, Frames], Tensor]
# Added to error and energy alike, so that a batch with no active device has a finite loss.
EPSILON = 1e-6
# A probability that has rounded to 0 or 1 costs ln 10¹² and not infinity.
_LEAST_PROBABILITY = 1e-12


def nmse(estimate: Estimate, frames: Frames) -> Tensor:
    """ln(Σ‖Ĝ − G‖² / Σ‖G‖²). The logarithm gives batches of every SNR the same weight."""
    return (
        (squared_error(estimate, frames).sum() + EPSILON) / (channel_energy(frames).sum() + EPSILON)
    ).log()


def activity(estimate: Estimate, frames: Frames) -> Tensor:
    """The cross-entropy −ln P(true activity), in nats per device."""
    prob = estimate.activity_prob
    return -(prob.where(frames.active, 1 - prob) + _LEAST_PROBABILITY).log().mean()


TERMS: dict[str, Term] = {"nmse": nmse, "activity": activity}


class Loss:
    """A weighted sum of terms.

    Args:
        terms: A name in `TERMS`, such names with their weights, or a function `(estimate, frames)`.
        layers: Taken after the "last" layer, or averaged over "all".
    """

    def __init__(self, terms: str | Mapping[str, float] | Term = "nmse", layers: str = "last") -> None:
        require_choice("loss_layers", layers, ["last", "all"])
        self.all_layers = layers == "all"
        self.terms: list[tuple[float, Term]] = []
        if callable(terms):
            self.terms.append((1.0, terms))
            return
        for name, weight in (terms if isinstance(terms, Mapping) else {str(terms): 1.0}).items():
            require_choice("loss", name, TERMS)
            require_number(f"loss.{name}", weight, 0, ends="[)")
            self.terms += [(weight, TERMS[name])] if weight else []
        if not self.terms:
            raise TurboMPError(
                "The loss needs a term with a positive weight, as in loss={nmse:1,activity:10}."
            )

    @property
    def is_nmse(self) -> bool:
        """Whether NMSE is its only term."""
        return [term for _, term in self.terms] == [nmse]

    def of(self, estimate: Estimate, frames: Frames) -> Tensor:
        """The loss of one layer's estimate."""
        values = [weight * term(estimate, frames) for weight, term in self.terms]
        if not all(
            isinstance(value, Tensor) and value.ndim == 0 and not value.is_complex() for value in values
        ):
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
