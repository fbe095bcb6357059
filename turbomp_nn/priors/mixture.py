"""A Gaussian-mixture prior: each device has one of J kinds of channel, the same on all its antennas."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from turbomp_nn.kernels import reference
from turbomp_nn.kernels.layout import LOGIT_LIMIT
from turbomp_nn.kernels.reference import probability
from turbomp_nn.priors.contract import Gaussian, Posterior, Prior

# A device goes on to the mixture if its energy is this many standard deviations above a silent one's.
_SCREEN = 1.5


def pack(hermitian: Tensor) -> Tensor:
    """Re H + Im H as `[..., R²]` real. It loses nothing, and tr(A B) is the dot product of packed A and B."""
    return (hermitian.real + hermitian.imag).flatten(-2)


def unpack(packed: Tensor) -> Tensor:
    """The inverse of `pack`."""
    square = packed.unflatten(-1, (round(packed.shape[-1] ** 0.5), -1))
    return torch.complex(square + square.mT, square - square.mT) / 2


@dataclass
class _Mixed(Posterior):
    """The posterior of C candidates per frame; all other devices are silent."""

    observed: Tensor
    devices: Tensor  # [frames, C]
    means: Tensor  # [frames, M, R, C], given activity
    variances: Tensor  # [frames, C, R]

    def blend(self, old: Tensor | None, keep: Tensor | float, gain: Tensor, shift: Tensor) -> Tensor:
        out = reference.blend(old, keep, self.observed, torch.zeros_like(shift), self.prob, shift)
        index = self.devices[:, None, None].expand(self.means.shape)
        return out.scatter_add_(
            -1, index, (gain[..., None] * self.prob.gather(1, self.devices)[:, None, None]) * self.means
        )

    def device_variance(self, shares: Tensor) -> Tensor:
        return torch.zeros_like(self.prob).scatter(1, self.devices, self.variances @ shares)


class GaussianMixture(Prior):
    """x[m, :] ~ CN(0, gain·C_j) with probability w_j, where C_j = U_j diag(e_j) U_jᴴ.

    With the message's variance pooled into one v, the Wiener filter of component j is
    W_j = U_j diag(s/(s + v)) U_jᴴ for s = gain·e_j, so nothing is inverted. A device enters through its
    scatter matrix S = Σ_m x_m x_mᴴ alone:

        evidence = ln Σ_j w_j·exp(tr(W_j S)/v − M·Σ_i ln(1 + s_ji/v))
        x_post   = p·Σ_j r_j·W_j·x,    with r_j the share of term j in that sum

    The weights w and the eigenvalues e are trainable.

    Args:
        weights: `[J]`.
        eigenvalues: `[J, R]`, positive.
        eigenvectors: `[J, R, R]` complex, in the columns.
        screen: On the CPU, skip devices that are clearly silent.
    """

    eigenvectors: Tensor
    projectors: Tensor

    def __init__(
        self, weights: Tensor, eigenvalues: Tensor, eigenvectors: Tensor, screen: bool = True
    ) -> None:
        super().__init__()
        self.screen = screen
        self.log_weight = nn.Parameter(weights.float().log())
        self.log_eigenvalue = nn.Parameter(eigenvalues.float().log())
        vectors = eigenvectors.to(torch.complex64).contiguous()
        self.register_buffer("eigenvectors", torch.view_as_real(vectors).clone())
        self.register_buffer("projectors", self._projectors(), persistent=False)
        self.register_load_state_dict_post_hook(GaussianMixture._refresh)

    def _projectors(self) -> Tensor:
        """Packed u uᴴ of every eigenvector, `[J, R, R²]`."""
        vectors = torch.view_as_complex(self.eigenvectors).mT
        return pack(vectors[..., None] * vectors[..., None, :].conj()).contiguous()

    def _refresh(self, _: object) -> None:
        self.projectors = self._projectors()

    def variances(self) -> Tensor:
        diagonals = self.projectors[..., :: self.projectors.shape[1] + 1]
        return torch.einsum("j,ji,jir->r", self.log_weight.softmax(0), self.log_eigenvalue.exp(), diagonals)

    def _candidates(self, message: Gaussian, gain: Tensor) -> tuple[Tensor, Tensor]:
        """`[frames, C]` devices worth a look, and which entries are not padding."""
        x, v = message
        frames, M, _, K = x.shape
        if not (self.screen and type(x) is Tensor and x.is_cpu):  # counting would stall an accelerator
            everyone = torch.arange(K, device=x.device).expand(frames, K)
            return everyone, torch.ones_like(everyone, dtype=torch.bool)
        with torch.no_grad():
            signal = gain[:, None, None] * self.variances()
            weight = (signal / (signal + v)).expand(-1, M, -1)
            bar = weight.sum((1, 2)) + _SCREEN * weight.square().sum((1, 2)).sqrt()
            margin = reference.energy(x, weight / v) - bar[:, None]
            margin, devices = margin.topk(max(1, int((margin > 0).sum(1).max())), sorted=False)
        return devices, margin > 0

    def forward(self, message: Gaussian, gain: Tensor, prior_logit: Tensor) -> Posterior:
        frames, M, R, K = message.mean.shape
        devices, present = self._candidates(message, gain)
        v = message.variance.mean((1, 2))[:, None]
        ratio = (gain[:, None] / v) * self.log_eigenvalue.exp()[:, None]  # [J, frames, R]
        shrink = ratio / (1 + ratio)
        filters = (shrink @ self.projectors).transpose(0, 1)  # [frames, J, R²]
        bias = self.log_weight.log_softmax(0) - M * ratio.log1p().sum(2).T

        chosen = message.mean.gather(-1, devices[:, None, None].expand(-1, M, R, -1))
        real, imag = chosen.real.permute(0, 3, 1, 2), chosen.imag.permute(0, 3, 1, 2)
        # On packed matrices the complex products become real ones with (1+j)x and (1−j)x.
        x = torch.cat([real, imag], 2)
        difference, total = x[:, :, :M] - x[:, :, M:], x[:, :, :M] + x[:, :, M:]
        plus, minus = torch.cat([difference, total], 2), torch.cat([total, -difference], 2)
        scatter = (x.mT @ plus).flatten(2)
        terms = (scatter @ filters.mT) / v[..., None] + bias[:, None]
        peak = terms.detach().amax(2, keepdim=True)
        shares = (terms - peak).clamp_min(-LOGIT_LIMIT).exp()
        mass = shares.sum(2, keepdim=True)
        evidence = (peak + mass.log())[..., 0].where(present, -LOGIT_LIMIT)
        p = probability(evidence + prior_logit.expand(-1, K).gather(1, devices)) * present

        wiener = ((shares / mass) @ filters).unflatten(2, (R, R))
        mean = (plus @ wiener.mT + minus @ wiener) / 2
        spread, strength = v[..., None] * wiener.diagonal(dim1=2, dim2=3), mean.square().sum(2) / M
        variances = p[..., None] * (spread + (1 - p[..., None]) * strength)
        all_devices = v.new_zeros(frames, K)
        return _Mixed(
            evidence=(all_devices - LOGIT_LIMIT).scatter(1, devices, evidence),
            prob=all_devices.scatter(1, devices, p),
            # Rescaled per column, so that its ratio to v_ext is the filter's divergence.
            variance=variances.sum(1, keepdim=True) * message.variance / (K * v[..., None]),
            power=(p[..., None] * (spread + strength)).sum(1),
            observed=message.mean,
            devices=devices,
            means=torch.complex(mean[:, :, :M], mean[:, :, M:]).permute(0, 2, 3, 1),
            variances=variances,
        )
