"""A Gaussian mixture in the place of the paper's Module B: each device has one of J covariances."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels import reference
from turbomp_nn._internal.kernels.backend import is_readable
from turbomp_nn._internal.kernels.layout import LOGIT_LIMIT
from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.priors.contract import Gaussian, Posterior, Prior

# A device goes on to the mixture if its energy is this many standard deviations above a silent one's.
_SCREEN = 1.5
# Counting those devices would stall a GPU, so a GPU takes this many of the strongest. That is about the
# number of resource elements in the reference setting, which is more devices than can be resolved.
_CANDIDATES = 512
# On all devices, pooling v_ext overstates the strongest columns' noise by about this factor, which keeps
# false alarms down. On a shortlist the columns' variances are alike, so the factor is applied explicitly.
VARIANCE_INFLATION = 1.05


@dataclass
class _Mixed(Posterior):
    """The posterior of C candidates per frame; all other devices are silent."""

    overwrites_old = False

    observed: Tensor
    devices: Tensor  # [frames, C]
    p: Tensor  # [frames, C, 1]
    means: Tensor  # [frames, C, M, R], x_post/p
    variances: Tensor  # [frames, C, R], Var(x)/p
    screen_llr: Tensor | None  # [frames, K]

    def blend(self, old: Tensor | None, keep: Tensor | float, gain: Tensor, shift: Tensor) -> Tensor:
        new = self.observed * -shift[..., None]
        new = new if old is None else reference.add_product(new, keep, old)
        means = gain.unsqueeze(1) * self.p.unsqueeze(3) * self.means
        new.permute(0, 3, 1, 2).scatter_add_(1, self.devices[..., None, None].expand_as(means), means)
        return new

    def ranked(self, llr: Tensor) -> Tensor:
        if self.screen_llr is None:
            return llr
        return llr.where(self.evidence != -LOGIT_LIMIT, llr - self.evidence + self.screen_llr)

    def device_variance(self, shares: Tensor) -> Tensor:
        return torch.zeros_like(self.prob).scatter(1, self.devices, (self.p * self.variances) @ shares)


class GaussianMixture(Prior):
    """x[m, :] ~ CN(0, gain·C_j) with probability w_j on all antennas m, where C_j = U_j diag(e_j) U_jᴴ.

    With the message's variance pooled into one v, the Wiener filter of component j is
    W_j = U_j diag(s/(s + v)) U_jᴴ for s = gain·e_j, so nothing is inverted. A device enters through its
    scatter matrix S = Σ_m x_m x_mᴴ alone:

        llr = ln Σ_j w_j·exp(tr(W_j S)/v − M·Σ_i ln(1 + s_ji/v))
        x_post   = p·Σ_j r_j·W_j·x,    with r_j the share of term j in that sum

    Hermitian matrices are held as real vectors (`pack`), whose dot product is tr(A B). The weights w and
    the eigenvalues e are trainable.

    Args:
        weights: `[J]`.
        eigenvalues: `[J, R]`, positive.
        eigenvectors: `[J, R, R]` complex, in the columns.
        screen: Skip devices that are clearly silent.
        candidates: Apply the mixture to this many of the strongest devices per frame. By default, a CPU takes
            all that are not clearly silent, and a GPU takes 512.
    """

    eigenvectors: Tensor
    projectors: Tensor

    def __init__(
        self,
        weights: Tensor,
        eigenvalues: Tensor,
        eigenvectors: Tensor,
        screen: bool = True,
        candidates: int | None = None,
    ) -> None:
        super().__init__()
        if candidates is not None and not screen:
            raise TurboMPError(
                "screen=False keeps every device, so it excludes candidates. Leave out one of them."
            )
        self.screen = bool(screen)
        self.candidates = None if candidates is None else require_integer("candidates", candidates)
        real = torch.get_default_dtype()
        self.log_weight = nn.Parameter(weights.to(real).log())
        self.log_eigenvalue = nn.Parameter(eigenvalues.to(real).log())
        vectors = eigenvectors.to(real.to_complex()).resolve_conj().contiguous()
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
        diagonals = self.projectors[..., :: self.projectors.shape[1] + 1].flatten(0, 1)
        return (self.log_weight.softmax(0)[:, None] * self.log_eigenvalue.exp()).flatten() @ diagonals

    def limit(self, K: int) -> int | None:
        """How many of K devices the mixture is applied to, or None if that depends on the frame."""
        if not self.screen:
            return K
        if self.candidates is None and is_readable(self.projectors):
            return None
        return min(K, self.candidates or _CANDIDATES)

    def workspace(self, M: int, R: int, K: int) -> int:
        # The screen passes the active devices, and about a tenth of the silent ones.
        candidates, J = self.limit(K) or min(K, _CANDIDATES + K // 5), len(self.log_weight)
        return candidates * (2 * J + 4 * R**2 + 4 * M * R) + J * R**2

    @torch.no_grad()
    def _screen(self, message: Gaussian, gain: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """`[frames, C]` devices that may be active, a mask that is false for padding, and all devices' LLRs.

        These LLRs are those of one Gaussian with the mixture's variances.
        """
        x, v = message
        _, M, _, K = x.shape
        if (limit := self.limit(K)) == K:
            return _everyone(x), None, None
        s = self.signal_variances(gain)
        weight = s / (s + v)
        energy = reference.energy(x, weight / v)
        llr = energy - M * (s / v).log1p().sum(2).mean(1, keepdim=True)
        if limit:
            return energy.topk(limit, sorted=False).indices, None, llr
        weight = weight.expand(-1, M, -1)
        margin = energy - (weight.sum((1, 2)) + _SCREEN * weight.square().sum((1, 2)).sqrt())[:, None]
        margin, devices = margin.topk(max(1, int((margin > 0).sum(1).max())), sorted=False)
        return devices, margin > 0, llr

    def _filters(self, shrink: Tensor) -> Tensor:
        """Packed U_j diag(shrink_j) U_jᴴ, `[frames, J, R²]`, from `[J, frames, R]`."""
        return shrink.bmm(self.projectors).transpose(0, 1)

    def forward(self, message: Gaussian, gain: Tensor, prior_logit: Tensor, amp: bool = False) -> Posterior:
        """With `amp`, the spread between the components' means counts too, as the Onsager term needs it."""
        if not amp:
            return self._weigh(message, gain, prior_logit, *self._screen(message, gain))
        inflated = Gaussian(message.mean, VARIANCE_INFLATION * message.variance)
        posterior = self._weigh(inflated, gain, prior_logit, _everyone(message.mean), between=True)
        return replace(posterior, variance=posterior.variance / VARIANCE_INFLATION)

    def on_shortlist(self, message: Gaussian, gain: Tensor, prior_logit: Tensor, *state: Any) -> Posterior:
        return self(message, gain, prior_logit, amp=True)

    def _weigh(
        self,
        message: Gaussian,
        gain: Tensor,
        prior_logit: Tensor,
        devices: Tensor,
        present: Tensor | None = None,
        screen_llr: Tensor | None = None,
        between: bool = False,
    ) -> Posterior:
        frames, M, R, K = message.mean.shape
        x = message.mean.permute(0, 3, 1, 2).gather(1, devices[..., None, None].expand(-1, -1, M, R))
        v = message.variance.mean((1, 2), keepdim=True)
        ratio = self.log_eigenvalue.exp()[:, None] * (gain[:, None] / v[:, 0])  # s/v, [J, frames, R]
        shrink = ratio / (1 + ratio)
        filters = self._filters(shrink)
        constants = torch.sub(self.log_weight.log_softmax(0), ratio.log1p().sum(2).T, alpha=M)[:, None]

        scatter = pack(x.mT @ x.conj_physical())
        exponents = torch.addcdiv(constants, scatter.bmm(filters.mT), v)
        llr, shares = reference.shares_of(exponents)
        prior_logit = prior_logit if prior_logit.shape[1] == 1 else prior_logit.gather(1, devices)
        prob = reference.probability(llr + prior_logit)
        if present is not None:
            llr, prob = llr.where(present, -LOGIT_LIMIT), prob * present

        wiener = shares.bmm(filters)  # Σ_j r_j·W_j
        means = x @ unpack(wiener).mT
        energy = reference.summed_squares(means, 2)
        p, spread = prob.unsqueeze(2), v * wiener[..., :: R + 1]
        if between:  # Σ_j r_j·|W_j x|² − |Σ_j r_j·W_j x|², shared out like the variance within a component
            squares = self._filters(shrink.square())
            more = (shares * scatter.bmm(squares.mT)).sum(2, keepdim=True) - energy.sum(2, keepdim=True)
            spread = spread * (1 + more.clamp_min(0) / (M * spread.sum(2, keepdim=True) + 1e-30))
        variances = torch.addcmul(spread, 1 - p, energy, value=1 / M)
        mean_variance = torch.baddbmm(v, p.mT, variances, beta=0, alpha=1 / K)  # Σ_k Var(x_k) / K
        return _Mixed(
            evidence=llr.new_full((frames, K), -LOGIT_LIMIT).scatter(1, devices, llr),
            prob=prob.new_zeros(frames, K).scatter(1, devices, prob),
            # Rescaled per column, so that its ratio to v_ext is the filter's divergence.
            variance=mean_variance * message.variance / v,
            power=(p * spread.add(energy, alpha=1 / M)).sum(1),
            observed=message.mean,
            devices=devices,
            p=p,
            means=means,
            variances=variances,
            screen_llr=screen_llr,
        )


def _everyone(x: Tensor) -> Tensor:
    return torch.arange(x.shape[3], device=x.device).expand(len(x), -1)


def pack(hermitian: Tensor) -> Tensor:
    """Re H + Im H as `[..., R²]` real. It loses nothing, and tr(A B) is the dot product of packed A and B."""
    real, imag = torch.view_as_real(hermitian.resolve_conj()).unbind(-1)
    return (real + imag).flatten(-2)


def unpack(packed: Tensor) -> Tensor:
    """The inverse of `pack`."""
    square = packed.unflatten(-1, (round(packed.shape[-1] ** 0.5), -1))
    return torch.complex(square + square.mT, square - square.mT) / 2
