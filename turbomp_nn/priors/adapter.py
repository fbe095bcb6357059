"""Any `nn.Module` as a prior, in the place of the paper's Module B or C.

The module's `forward(noisy, variance)` sees noisy = x + CN(0, variance) as `[frames, devices, M, R]` complex.
`variance` is real and broadcasts to it. Both are in units where an active device's channel has mean power 1.
It returns two or three tensors:

    estimate   E[x | noisy, active], shaped like `noisy`
    llr        the activity LLR ln p(noisy | active) − ln p(noisy | silent), `[frames, devices]`
    variance   Var(x | noisy, active), which broadcasts to `noisy`; optional

It may also have `variances()`, the `[R]` values of E|x_r|² from which the first layer starts.

On the candidates, a module may keep a state for each device. `initial_state(zeros)` returns the state of new
candidates, where `zeros` is shaped like `noisy`. The state is a tensor or a tuple of tensors, each
`[frames, devices, ...]`. `forward(noisy, variance, state)` then returns the next state as its last value.

If the module gives no variance, it follows from the derivative. For a posterior mean η(u) of
u = x + CN(0, v), Var(x | u) = v·∂η/∂u. The diagonal of the Jacobian J is read off one probe b of random
phases, as Re(b*·J b) averaged over the antennas.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.reference import probability, squared
from turbomp_nn.errors import TurboMPError
from turbomp_nn.priors.contract import Gaussian, Posterior, Prior

Denoise = Callable[[Tensor, Tensor], tuple[Tensor, ...]]

# A finite difference's step, in standard deviations of the noise and as a share of the signal. The first is
# small against the denoiser's curvature, and the second large against rounding.
_NOISE_STEP, _SIGNAL_STEP = 1e-2, 1e-3


class Denoised(NamedTuple):
    """A denoiser's output for an active device. `estimate` and `variance` are `[frames, devices, M, R]`.

    `evidence` is the activity LLR, `[frames, devices]`.
    """

    estimate: Tensor
    evidence: Tensor
    variance: Tensor


def call_denoiser(module: nn.Module, noisy: Tensor, variance: Tensor) -> Denoised:
    """`module(noisy, variance)`, checked. A missing posterior variance is `variance` times the divergence."""
    return _call(module, noisy, variance, None)[0]


def _call(module: nn.Module, noisy: Tensor, variance: Tensor, state: Any) -> tuple[Denoised, Any]:
    if noisy.ndim != 4 or not noisy.is_complex() or not _fits(variance, noisy):
        raise TurboMPError(
            "A denoiser takes complex [frames, devices, M, R] and a real variance that broadcasts to it, "
            f"not {_describe(noisy)} and {_describe(variance)}."
        )

    states = [None] if state is None else []

    def checked(noisy: Tensor, variance: Tensor) -> tuple[Tensor, ...]:
        if state is None:
            return _checked(type(module).__name__, module(noisy, variance), noisy)
        *answer, new_state = module(noisy, variance, state)
        states.append(new_state)
        return _checked(type(module).__name__, answer, noisy)

    estimate, llr, spread = with_divergence(module, checked, noisy, variance)
    # Any later call only probed the divergence.
    return Denoised(estimate, llr, spread.expand(noisy.shape)), states[0]


def _describe(value: Any) -> str:
    return f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__


def _fits(variance: Any, noisy: Tensor) -> bool:
    if not isinstance(variance, Tensor) or variance.is_complex() or variance.ndim > noisy.ndim:
        return False
    return all(own in (1, full) for own, full in zip(variance.shape[::-1], noisy.shape[::-1], strict=False))


def _checked(name: str, answer: Any, noisy: Tensor) -> tuple[Tensor, ...]:
    if not isinstance(answer, tuple | list) or len(answer) not in (2, 3):
        raise TurboMPError(
            f"{name}.forward(noisy, variance) must return (estimate, llr) or (estimate, llr, "
            f"variance), not {_describe(answer)}."
        )
    estimate, llr, spread = (*answer, None)[:3]
    size = list(noisy.shape)
    if not isinstance(estimate, Tensor) or estimate.shape != noisy.shape or not estimate.is_complex():
        wanted = f"complex [frames, devices, M, R] = {size}"
        raise TurboMPError(f"The estimate of {name} must be {wanted}, not {_describe(estimate)}.")
    if not isinstance(llr, Tensor) or llr.shape != noisy.shape[:2] or llr.is_complex():
        raise TurboMPError(
            f"The activity LLR of {name} must be real [frames, devices] = {size[:2]}, not "
            f"{_describe(llr)}. Sum it over the antennas and columns."
        )
    if spread is not None and not _fits(spread, noisy):
        wanted = f"real and broadcast to {size}"
        raise TurboMPError(f"The variance of {name} must be {wanted}, not {_describe(spread)}.")
    real = noisy.dtype.to_real()
    return estimate.to(noisy.dtype), llr.to(real), *(() if spread is None else (spread.to(real),))


@dataclass
class _Dense(Posterior):
    """x_ext, x_post and Var(x), each `[frames, M, R, K]`, and the module's next state."""

    overwrites_old = False

    observed: Tensor
    means: Tensor
    variances: Tensor
    state: Any

    def blend(self, old: Tensor | None, keep: Tensor | float, gain: Tensor, shift: Tensor) -> Tensor:
        new = gain[..., None] * self.means - shift[..., None] * self.observed
        return new if old is None else new + keep * old

    def device_variance(self, shares: Tensor) -> Tensor:
        return shares @ self.variances.mean(1)


class DenoiserPrior(Prior):
    """A module as a prior of the engine. With its estimate μ and variance Φ, and p from its activity LLR:

    x_post = p·μ,    Var = p·Φ + p(1−p)·|μ|²
    """

    def __init__(self, denoiser: nn.Module) -> None:
        super().__init__()
        self.denoiser = denoiser

    @property
    def states_variances(self) -> bool:
        return hasattr(self.denoiser, "variances")

    def variances(self) -> Tensor:
        own = getattr(self.denoiser, "variances", None)
        if own is None:
            raise TurboMPError(f"{type(self.denoiser).__name__} has no method variances(). Give it one.")
        return torch.as_tensor(own() if callable(own) else own)

    def column_variances(self, shares: Tensor) -> Tensor:
        """The module's own, or else equal ones that give the channel the power 1."""
        if self.states_variances:
            return self.variances().to(shares)
        return shares.sum(0, keepdim=True).reciprocal()

    def workspace(self, M: int, R: int, K: int) -> int:
        return 8 * M * R * K  # without the module's own activations

    def initial_state(self, zeros: Tensor) -> Any:
        own = getattr(self.denoiser, "initial_state", None)
        return None if own is None else own(zeros)

    def forward(self, message: Gaussian, gain: Tensor, prior_logit: Tensor, state: Any = None) -> Posterior:
        if state is None and hasattr(self.denoiser, "initial_state"):
            raise TurboMPError(
                f"{type(self.denoiser).__name__} keeps a state for each device, and only the layers on "
                "the candidates support that. Pass shortlist=True to TurboMP."
            )
        gain = gain.view(-1, 1, 1, 1)
        noisy = (message.mean.permute(0, 3, 1, 2) * gain.rsqrt()).contiguous()
        answer, state = _call(self.denoiser, noisy, message.variance[:, None] / gain, state)
        mean = answer.estimate.permute(0, 2, 3, 1) * gain.sqrt()
        spread, strength = answer.variance.permute(0, 2, 3, 1) * gain, squared(mean)
        prob = probability(answer.evidence + prior_logit)
        p = prob[:, None, None]
        variances = p * (spread + (1 - p) * strength)
        return _Dense(
            evidence=answer.evidence,
            prob=prob,
            variance=variances.mean(3),
            power=(p * (spread + strength)).sum(3).mean(1),
            observed=message.mean,
            means=p * mean,
            variances=variances,
            state=state,
        )


def as_prior(module: nn.Module) -> Prior:
    """A `Prior` as it is, and any other module as a `DenoiserPrior`."""
    if not isinstance(module, nn.Module):
        raise TurboMPError(f"A prior must be an nn.Module with forward(noisy, variance), not {module!r}.")
    return module if isinstance(module, Prior) else DenoiserPrior(module)


def with_divergence(
    module: nn.Module, denoise: Denoise, noisy: Tensor, variance: Tensor
) -> tuple[Tensor, ...]:
    """The estimate, llr and variance of `denoise`, which runs `module` and may leave out the last."""
    training = torch.is_grad_enabled()
    answer: tuple[Tensor, ...] = ()
    if not training:  # a module that gives its variance needs no graph
        answer = denoise(noisy, variance)
    if len(answer) == 3:
        return answer
    product = None
    # Autograd cannot save the tensors of a module that was built in inference mode.
    if training or not any(x.is_inference() for x in chain(module.parameters(), module.buffers())):
        with torch.inference_mode(False), torch.enable_grad():
            source = noisy.clone().requires_grad_()
            answer = denoise(source, variance.clone())
            if len(answer) == 2 and answer[0].requires_grad:
                (product,) = torch.autograd.grad(
                    answer[0], source, _probe(noisy), create_graph=training, materialize_grads=True
                )
    if len(answer) == 2:
        probe = _probe(noisy)
        if product is None:
            noise = variance.expand(noisy.shape).mean((2, 3), keepdim=True)
            size = squared(noisy).mean((2, 3), keepdim=True)
            step = (_NOISE_STEP**2 * noise + _SIGNAL_STEP**2 * size).sqrt().detach()
            product = (denoise(noisy + step * probe, variance)[0] - answer[0]) / step
        divergence = (probe.conj() * product).real.mean(2, keepdim=True)
        answer = (*answer, variance * divergence.clamp_min(0))
    learns = any(x.requires_grad for x in (noisy, variance, *module.parameters()))
    return answer if training and learns else tuple(x.detach() for x in answer)


def _probe(noisy: Tensor) -> Tensor:
    """Unit phases, the same in every frame and call.

    Different columns get different DFT rows over the antennas. So where a denoiser filters each antenna
    alike and R ≤ M, the terms that couple two columns cancel exactly.
    """
    _, devices, M, R = noisy.shape
    turns = torch.rand(devices, M + R, generator=torch.Generator().manual_seed(0), device="cpu")
    turns = turns.to(noisy.device, noisy.dtype.to_real())
    rows = torch.outer(torch.arange(M).to(turns), torch.arange(R).to(turns)) / M
    return torch.exp(2j * math.pi * (turns[:, :M, None] + turns[:, None, M:] + rows)).expand(noisy.shape)
