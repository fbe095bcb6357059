"""The posterior variance of a denoiser that gives none.

For a posterior mean η(u) of u = x + CN(0, v), Var(x | u) = v·∂η/∂u. The diagonal of the Jacobian J is read
off one probe b of random phases, as Re(b*·J b) averaged over the antennas.
"""

import math
from collections.abc import Callable
from itertools import chain

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.reference import squared

Denoise = Callable[[Tensor, Tensor], tuple[Tensor, ...]]

# A finite difference's step, in standard deviations of the noise and as a share of the signal. The first is
# small against the denoiser's curvature, and the second large against rounding.
_NOISE_STEP, _SIGNAL_STEP = 1e-2, 1e-3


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
