"""The exact linear step: LMMSE on the candidates, jointly over all their coefficients.

    y = Σ_d A_d·x_d + w,    x_d ~ CN(0, I) if the candidate d is active,    w ~ CN(0, I)

The columns A_d are the candidate's pilots times a square root of its channel's covariance, in units of the
noise. All M antennas share them. For a set of active candidates, the posterior of x has

    Σ = (I + AᴴA)⁻¹,    x̂ = Σ·Aᴴy,    q = yᴴ(I + AAᴴ)⁻¹y,    ln p(y) = M·ln det Σ − n·ln q + constant

where n counts the observations. In this p(y) a common factor on all variances is integrated out, so the rate
of false alarms does not depend on the estimate of the noise. A candidate's activity LLR is the change of
ln p(y) when it joins the other active candidates. Nothing is assumed about the pilots.

The observations may form S segments with independent coefficients. Then all sums also run over the segments.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared


class Extrinsic(NamedTuple):
    """What y says about each candidate when the other active candidates are integrated out.

    Attributes:
        llr: `[frames, D]` its activity LLR, without the prior odds.
        mean: `[frames, S, L, M]` the posterior mean of each coefficient, if its candidate is active.
        variance: `[frames, S, L]` the posterior variance, likewise.
        precision: `[frames, S, L]` the diagonal of A_dᴴ·C⁻¹·A_d, where C is the covariance of the noise and
            the other active candidates. It is that of A_dᴴ·A_d if the pilots are orthogonal.
    """

    llr: Tensor
    mean: Tensor
    variance: Tensor
    precision: Tensor


class Fit(NamedTuple):
    """What an estimate of the noise needs of a set of candidates, `[frames]`.

    Attributes:
        residual_share: ‖y − A·x̂‖², over that of the active candidates.
        freedom, static_freedom: Σ_l M·(1 − Σ_ll), the number of observations that all columns use up, and
            that those of a static channel do.
    """

    residual_share: Tensor
    freedom: Tensor
    static_freedom: Tensor


@dataclass(eq=False)
class JointPosterior:
    """The posterior of the coefficients, for the set of active candidates that explains y best.

    The candidates should come in the order of falling plausibility. First the best number of leading ones is
    taken. Then the one with the lowest posterior odds is removed, until all odds are above 1.

    Args:
        columns: `[frames, S, E, L]` A on the E elements of each segment: the columns of candidate 0, then
            those of candidate 1, and so on. Columns of zeros pad a frame that has fewer than L.
        counts: `[frames, D]` the number of columns of each candidate. One without columns is never active.
        y: `[frames, S, E, M]`.
        observations: n, the number of values in one frame of y that are not padding.
        added_energy: `[frames]` is added to q. Above 0, it keeps the LLRs finite in a frame without noise.
        log_occam: `[frames, D]` is added to a candidate's LLR, for the parameters that were fitted to it.
        log_odds: `[frames, D + 1]` prior odds of one more active device, if 0, 1, … D are active.
        keep_all: `[frames]` bool, where all candidates are taken as active, whatever their odds.

    Attributes:
        active: `[frames, D]` bool.
        mean, covariance, energy: x̂ `[frames, S, L, M]`, Σ `[frames, S, L, L]` and q `[frames]`. The first two
            are zero for the candidates that are not active.
        log_marginal: `[frames]` the log marginal likelihood ln p(y) of the active candidates, with their
            prior odds and Occam factors.
        residual: `[frames, S, E, M]` y − A·x̂.
    """

    columns: Tensor
    counts: Tensor
    y: Tensor
    observations: int
    added_energy: Tensor
    log_occam: Tensor
    log_odds: Tensor
    keep_all: Tensor

    def __post_init__(self) -> None:
        columns, y, self.ends = self.columns, self.y, self.counts.cumsum(1)
        numbers = torch.arange(columns.shape[3], device=y.device).repeat(len(y), 1)
        # The candidate of each column. Padding has the number D.
        self.owner = torch.searchsorted(self.ends, numbers, right=True)
        self.gram = columns.mH @ columns
        self._take_leading(y)
        while self._remove_least_likely():
            pass
        self.residual = y - columns @ self.mean

    def _take_leading(self, y: Tensor) -> None:
        """One Cholesky factor gives ln p(y) for every number of leading candidates."""
        M, identity = y.shape[3], torch.eye(self.gram.shape[3], device=y.device, dtype=y.dtype)
        factor = torch.linalg.cholesky_ex(self.gram + identity).L
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        whitened = inverse @ (self.columns.mH @ y)
        received = squared(y).sum((1, 2, 3))[:, None]
        explained = self.by_candidate(squared(whitened).sum((1, 3)))
        energy = (received - _cumulative(explained)).clamp_min(0) + self.added_energy[:, None]
        log_det = self.by_candidate(2 * _diagonal(factor).log().sum(1))
        del factor
        present = self.counts > 0
        log_prior = (self.log_occam + self.log_odds.gather(1, _cumulative(present.long())[:, :-1])) * present
        marginals = _cumulative(log_prior - M * log_det) - self.observations * energy.log()
        taken = marginals.argmax(1, True).masked_fill(self.keep_all[:, None], present.shape[1])
        self.log_marginal = marginals.gather(1, taken)[:, 0]

        self._with_all = energy[:, -1], inverse.mH @ whitened, squared(inverse).sum(2)
        self.active = present & (torch.arange(present.shape[1], device=y.device) < taken)
        inverse = inverse * self.by_column(self.active)[:, None, :, None]
        self.covariance = inverse.mH @ inverse
        self.mean = inverse.mH @ whitened
        self.energy = energy.gather(1, taken)[:, 0]

    def _remove_least_likely(self) -> bool:
        """In each frame that has one, set the least likely doubtful candidate's coefficients to zero."""
        self._of_active = self._leave_one_out()
        others = (self.active.sum(1, keepdim=True) - 1).clamp_min(0)
        odds = self._of_active.llr + self.log_odds.gather(1, others)
        lowest, worst = odds.masked_fill(~self.active | self.keep_all[:, None], torch.inf).min(
            1, keepdim=True
        )
        if not (lowest < 0).any():
            return False
        leaves = torch.zeros_like(self.active).scatter(1, worst, lowest < 0)
        places, valid = self._places(leaves, worst)
        # Condition the Gaussian posterior on x_d = 0.
        cross = _rows(self.covariance, places, valid)[:, :, 0]
        own_mean = _rows(self.mean, places, valid)[:, :, 0]
        precision = _inverse(_blocks(self.covariance, places, valid))[0][:, :, 0]
        self.active = self.active & ~leaves
        self.log_marginal = self.log_marginal - lowest[:, 0].clamp_max(0)
        stays = self.by_column(self.active)[:, None, :, None]
        self.energy = self.energy + (own_mean.conj() * (precision @ own_mean)).real.sum((1, 2, 3))
        self.mean = (self.mean - cross.mH @ (precision @ own_mean)) * stays
        self.covariance = (self.covariance - cross.mH @ (precision @ cross)) * (stays & stays.mT)
        return True

    def _leave_one_out(self) -> Extrinsic:
        """Of the active candidates: their posterior divided by their prior."""
        places, valid = self._places(self.active)
        precision, log_det = _inverse(_blocks(self.covariance, places, valid))
        mean = _rows(self.mean, places, valid)
        explained = (mean.conj() * (precision @ mean)).real.sum((1, 3, 4))
        llr = self.observations * (explained / self.energy[:, None]).log1p() + mean.shape[4] * log_det.sum(1)
        diagonal = self._spread(_diagonal(precision) - 1, places, valid)
        return Extrinsic(llr + self.log_occam, self.mean, _diagonal(self.covariance), diagonal)

    def _add_one(self) -> Extrinsic:
        """Of the other candidates, from the Schur complement A_dᴴ·A_d − A_dᴴ·A·Σ·Aᴴ·A_d."""
        places, valid = self._places(~self.active)
        cross = _rows(self.gram, places, valid)
        if places[0].numel() < self.gram.shape[3]:
            known = (cross.flatten(2, 3) @ self.covariance).view(cross.shape) @ cross.mH
        else:  # the same, without the cost of the padding
            known = _rows(self.gram @ self.covariance, places, valid) @ cross.mH
        precision = _blocks(self.gram, places, valid, padding=0) - known
        covariance, log_det = _inverse(precision + torch.eye(places.shape[2], device=places.device))
        matched = _rows(self.columns.mH @ self.residual, places, valid)
        mean = covariance @ matched
        explained = (matched.conj() * mean).real.sum((1, 3, 4)) / self.energy[:, None]
        llr = -self.observations * (-explained.clamp_max(1 - 1e-12)).log1p() - mean.shape[4] * log_det.sum(1)
        parts = mean, *(_diagonal(matrix) for matrix in (covariance, precision))
        return Extrinsic(llr + self.log_occam, *(self._spread(part, places, valid) for part in parts))

    def extrinsic(self) -> Extrinsic:
        """The message to every candidate, active or not."""
        (llr, *ours), (other_llr, *others) = self._of_active, self._add_one()
        return Extrinsic(llr.where(self.active, other_llr), *map(torch.add, ours, others))

    def variance_alone(self) -> Tensor:
        """`[frames, S, L]` the active candidates' posterior variances if each were the only one."""
        places, valid = self._places(self.active)
        identity = torch.eye(places.shape[2], device=places.device)
        covariance, _ = _inverse(_blocks(self.gram, places, valid, padding=0) + identity)
        return self._spread(_diagonal(covariance), places, valid)

    def prior_log_odds(self) -> Tensor:
        """`[frames, D]` of each candidate, given the number of the other active ones."""
        return self.log_odds.gather(1, self.active.sum(1, keepdim=True) - self.active.long())

    def fits(self, static: Tensor) -> tuple[Fit, Fit]:
        """Of the active candidates, and of all. `static`, `[frames, L]` bool, marks the static columns."""

        def fit(energy: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            left = (energy - self.added_energy - squared(mean).sum((1, 2, 3))).clamp_min(0)
            freedom = mean.shape[3] * (1 - variance).sum(1)
            return left, freedom.sum(1), (freedom * static).sum(1)

        variance = _diagonal(self.covariance) + ~self.by_column(self.active)[:, None]
        ours, with_all = fit(self.energy, self.mean, variance), fit(*self._with_all)
        unit = ours[0] + 1e-30
        return Fit(ours[0] / unit, *ours[1:]), Fit(with_all[0] / unit, *with_all[1:])

    def unexplained(self, signals: Tensor) -> Tensor:
        """`[frames, count]` vᴴ(I + AAᴴ)⁻¹v for each column v of `signals`, `[frames, S, E, count]`."""
        matched = self.columns.mH @ signals
        explained = (matched.conj() * (self.covariance @ matched)).real.sum((1, 2))
        return (squared(signals).sum((1, 2)) - explained).clamp_min(0)

    def by_column(self, values: Tensor) -> Tensor:
        """`[frames, L]` from the candidates' `[frames, D]`, with zeros for the padding."""
        return torch.nn.functional.pad(values, (0, 1)).gather(1, self.owner)

    def by_candidate(self, values: Tensor) -> Tensor:
        """`[frames, D]` sums of `[frames, L]` over each candidate's columns."""
        numbers = torch.arange(self.counts.shape[1], device=values.device)
        return (values[:, None] * (self.owner[:, None] == numbers[:, None])).sum(2)

    def _places(self, chosen: Tensor, only: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`[frames, D, R]` the columns of each `chosen` candidate, and False where a place is padding."""
        counts, starts = self.counts * chosen, self.ends - self.counts
        if only is not None:
            counts, starts = counts.gather(1, only), starts.gather(1, only)
        steps = torch.arange(max(1, int(counts.max())), device=counts.device)
        valid = steps < counts[..., None]
        return (starts[..., None] + steps) * valid, valid

    def _spread(self, values: Tensor, places: Tensor, valid: Tensor) -> Tensor:
        """`[frames, S, L, ...]` from `[frames, S, D, R, ...]`: the reverse of `_rows`."""
        frame = valid.nonzero()[:, 0]
        result = values.new_zeros(*self.owner.shape, values.shape[1], *values.shape[4:])
        return result.index_put((frame, places[valid]), values.movedim(1, 3)[valid]).movedim(2, 1)


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real


def _cumulative(values: Tensor) -> Tensor:
    """`[frames, D + 1]` sums of the first 0, 1, … D entries."""
    D = values.shape[1]  # a GPU has no deterministic `cumsum` of floats
    return (values[..., None] * values.new_ones(D, D + 1).triu(1)).sum(1)


def _rows(matrix: Tensor, places: Tensor, valid: Tensor) -> Tensor:
    """`[frames, S, D, R, ·]` the rows of `[frames, S, L, ·]` at each candidate's places, else zeros."""
    frame = torch.arange(len(places), device=places.device)[:, None, None]
    return (matrix[frame, :, places] * valid[..., None, None]).movedim(3, 1)


def _blocks(matrix: Tensor, places: Tensor, valid: Tensor, padding: float = 1) -> Tensor:
    """`[frames, S, D, R, R]` each candidate's diagonal block, with `padding` on the rest of the diagonal."""
    frame = torch.arange(len(places), device=places.device)[:, None, None, None]
    blocks = matrix[frame, :, places[..., None], places[..., None, :]].movedim(4, 1)
    inside = valid[..., None] & valid[..., None, :]
    return blocks * inside[:, None] + (padding * ~valid).diag_embed()[:, None]


def _inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse and ln det of Hermitian positive definite matrices."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed.any():  # rounding has made a nearly singular matrix indefinite, so keep its diagonal
        diagonal = (matrix.diagonal(dim1=-2, dim2=-1).abs() + 1e-30).diag_embed().to(matrix)
        factor = torch.linalg.cholesky_ex(matrix.where(failed[..., None, None] == 0, diagonal)).L
    identity = torch.eye(matrix.shape[-1], device=matrix.device, dtype=matrix.dtype)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverse.mH @ inverse, 2 * _diagonal(factor).log().sum(-1)
