"""Fit a basis and a prior to channel draws."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.link.channel import ChannelModel
from turbomp_nn.link.scenario import Scenario
from turbomp_nn.link.seeding import make_generator
from turbomp_nn.priors.mixture import pack, unpack
from turbomp_nn.receivers.static.receiver import MixtureReceiver, SubspaceReceiver

# The basis may leave out this share of the estimation error at the highest SNR: about 0.1 dB.
_TRUNCATION = 0.02
_LEAST_VARIANCE = 1e-9
_PIECE = 2000


class _Subspace(NamedTuple):
    basis: Tensor  # [N, R], columns of mean power 1
    variances: Tensor  # [R]
    mismatch: float
    coefficients: Tensor  # [draws, M, R]


def _resolution(scenario: Scenario, snr_db: float) -> float:
    """σ²/(T·N): the error of one coefficient of a single active device."""
    return 10 ** (-snr_db / 10) / (scenario.T * scenario.N)


def _fit_basis(
    channel: ChannelModel, scenario: Scenario, draws: int, max_snr_db: float, rank: int | None, seed: int
) -> _Subspace:
    require_integer("draws", draws, 2)
    s, generator = scenario, make_generator(seed, "fit")
    pieces = [
        channel.draw(min(_PIECE, draws - start), s.M, s.N, s.subcarrier_spacing, generator, "train").response
        for start in range(0, draws, _PIECE)
    ]
    rows = (piece.flatten(0, 1).to(torch.complex128) for piece in pieces)
    covariance = sum((row.T @ row.conj() for row in rows), torch.zeros(())) / (draws * s.M)
    values, vectors = torch.linalg.eigh(covariance)
    power, vectors = (values.flip(0) / s.N).clamp_min(0), vectors.flip(1)
    left_out = power.sum() - power.cumsum(0)
    if rank is None:
        v = _resolution(s, max_snr_db)
        rank = 1 + int((left_out > _TRUNCATION * (power * v / (power + v)).sum()).sum())
    require_integer("rank", rank)
    if rank > s.N:
        raise TurboMPError(
            f"rank={rank} exceeds N={s.N}. Lower it, or leave it null to follow from the data."
        )
    basis = math.sqrt(s.N) * vectors[:, :rank]
    coefficients = torch.cat([piece @ basis.conj().to(piece) / s.N for piece in pieces])
    mismatch = max(float(left_out[rank - 1]), _LEAST_VARIANCE)
    return _Subspace(basis, power[:rank].clamp_min(_LEAST_VARIANCE), mismatch, coefficients)


def _precision(root: Tensor, scenario: Scenario, snr_db: float) -> Tensor:
    """Γ, the `[R, R]` precision of the converged layers' observation of x ~ CN(0, I), where g = root·x.

    It is the fixed point of Γ = T·Σ_n ψ_nᴴ ψ_n / S_n and S_n = K·λ·ψ_n (I + Γ)⁻¹ ψ_nᴴ + σ², for rows ψ_n.
    """
    identity = torch.eye(root.shape[1], dtype=root.dtype)
    precision = 0 * identity
    for _ in range(100):
        error = (root * torch.linalg.solve(identity + precision, root.mH).T).real.sum(1)
        level = scenario.K * scenario.activity_rate * error + 10 ** (-snr_db / 10)
        precision = scenario.T * root.mH @ (root / level[:, None])
    return precision


def _install(receiver: torch.nn.Module, subspace: _Subspace, rate: float, prior: dict[str, Tensor]) -> None:
    state = {f"layer.priors.0.{name}": value for name, value in prior.items()}
    state["basis.matrix"] = torch.view_as_real(subspace.basis)
    state["log_mismatch"] = torch.tensor(subspace.mismatch).log()
    state["rate_logit"] = torch.tensor(rate).logit()
    receiver.load_state_dict(receiver.state_dict() | state)


def fit_subspace(
    channel: ChannelModel,
    scenario: Scenario | None = None,
    draws: int = 20_000,
    max_snr_db: float = 30.0,
    rank: int | None = None,
    seed: int = 0,
    *,
    damped_layers: int = 8,
    **options: Any,
) -> SubspaceReceiver:
    """The leading eigenspace of the draws' frequency covariance.

    The layers carry one variance per column. So within that space the columns are chosen to be
    uncorrelated both under the prior and in Module A's error, which halves the layers needed at high SNR.

    Args:
        scenario: Gives N, Δf, the antennas per draw, and the T for which the rank is chosen.
        draws: Number of devices drawn from the channel's training split.
        rank: By default the lowest rank that loses only about 0.1 dB at `max_snr_db`.
        damped_layers, options: For the receiver.
    """
    s = scenario or Scenario()
    subspace = _fit_basis(channel, s, draws, max_snr_db, rank, seed)
    receiver = SubspaceReceiver(
        s.N,
        len(subspace.variances),
        subcarrier_spacing=s.subcarrier_spacing,
        damped_layers=damped_layers,
        **options,
    )
    root = subspace.basis * subspace.variances.sqrt()
    columns = root @ torch.linalg.eigh(_precision(root, s, max_snr_db)).eigenvectors.flip(1)
    variances = columns.abs().square().mean(0)
    subspace = subspace._replace(basis=columns / variances.sqrt())
    _install(receiver, subspace, s.activity_rate, {"log_variance": variances.log()})
    return receiver


def gaussians_of(coefficients: Tensor, s: Scenario, components: int, steps: int) -> tuple[Tensor, Tensor]:
    """EM's counts `[components]` and covariances `[components, R, R]` for draws `[draws, M, R]`.

    A draw enters through its scatter matrix S. Both S/M and each component's covariance get σ²/(T·N) of the
    scenario added in the E-step, so that components are not spent on differences that noise hides.
    """
    R = coefficients.shape[2]
    scatter = torch.cat([pack(x.mT @ x.conj()) / s.M for x in coefficients.split(_PIECE)]).double()
    blur = _resolution(s, s.snr_db) * torch.eye(R, dtype=torch.float64)
    average = scatter.mean(0)
    # The draws are independent, so the first ones are a random start.
    covariances, weights = scatter[:components] + 0.01 * average, torch.ones(components).double()
    for _ in range(steps):
        factor = torch.linalg.cholesky(unpack(covariances) + blur)
        precision = pack(torch.cholesky_inverse(factor))
        log_det = 2 * factor.diagonal(dim1=1, dim2=2).real.log().sum(1)
        bias = weights.log() - s.M * (log_det + precision @ blur.flatten())
        # A small share of the average keeps a component defined when it has lost all its draws.
        weights, covariances = torch.full_like(weights, 1e-3), 1e-3 * average.expand(components, -1)
        for piece in scatter.split(_PIECE):
            terms = bias - s.M * piece @ precision.T
            share = (terms - terms.amax(1, keepdim=True)).clamp_min(-100).softmax(1)
            weights, covariances = weights + share.sum(0), covariances + share.T @ piece
        covariances = covariances / weights[:, None]
    return weights, unpack(covariances)


def fit_mixture(
    channel: ChannelModel,
    scenario: Scenario | None = None,
    draws: int = 20_000,
    max_snr_db: float = 20.0,
    rank: int | None = None,
    components: int = 64,
    steps: int = 40,
    seed: int = 0,
    *,
    damped_layers: int = 8,
    **options: Any,
) -> MixtureReceiver:
    """A basis as in `fit_subspace`, then `steps` EM steps for a mixture of zero-mean Gaussians over it."""
    require_integer("components", components)
    require_integer("steps", steps)
    if components > draws:
        raise TurboMPError(f"components={components} exceeds draws={draws}. Draw more channels.")
    s = scenario or Scenario()
    subspace = _fit_basis(channel, s, draws, max_snr_db, rank, seed)
    R = len(subspace.variances)
    weights, covariances = gaussians_of(subspace.coefficients, s, components, steps)
    values, vectors = torch.linalg.eigh(covariances)
    receiver = MixtureReceiver(
        s.N, R, components, subcarrier_spacing=s.subcarrier_spacing, damped_layers=damped_layers, **options
    )
    prior = {
        "log_weight": (weights / weights.sum()).log(),
        "log_eigenvalue": values.clamp_min(_LEAST_VARIANCE).log(),
        "eigenvectors": torch.view_as_real(vectors),
    }
    _install(receiver, subspace, s.activity_rate, prior)
    return receiver
