"""Fit a basis and a prior to channel draws."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.link import ChannelModel, Scenario, make_generator
from turbomp_nn.priors.mixture import pack, unpack

# The basis may leave out this share of the estimation error at the highest SNR: about 0.1 dB.
_TRUNCATION = 0.02
_LEAST_VARIANCE = 1e-9
_PIECE = 2000


class _Subspace(NamedTuple):
    basis: Tensor  # [N, R], columns of mean power 1
    variances: Tensor  # [R]
    mismatch: float
    coefficients: Tensor  # [draws, M, R]


def _resolution(s: Scenario) -> float:
    """σ²/(T·N): the error of one coefficient of a single active device."""
    return s.noise_var / (s.T * s.N)


def _fit_basis(
    channel: ChannelModel, s: Scenario, draws: int, max_snr_db: float, rank: Any, seed: int, device: Any
) -> _Subspace:
    require_integer("draws", draws, 2)
    generator = make_generator(seed, "fit", device=device)
    pieces = [
        channel.draw(min(_PIECE, draws - start), s.M, s.N, s.subcarrier_spacing, generator, "train").response
        for start in range(0, draws, _PIECE)
    ]
    rows = (piece.flatten(0, 1).to(torch.complex128) for piece in pieces)
    covariance = sum((row.T @ row.conj() for row in rows), pieces[0].new_zeros(())) / (draws * s.M)
    values, vectors = torch.linalg.eigh(covariance)
    power, vectors = (values.flip(0) / s.N).clamp_min(0), vectors.flip(1)
    left_out = power.sum() - power.cpu().cumsum(0).to(power)  # a GPU has no deterministic cumsum
    if rank is None:
        v = _resolution(channel.operating_point(replace(s, snr_db=max_snr_db)))
        rank = 1 + int((left_out > _TRUNCATION * (power * v / (power + v)).sum()).sum())
    basis = math.sqrt(s.N) * vectors[:, :rank]
    coefficients = torch.cat([piece @ basis.conj().to(piece) / s.N for piece in pieces])
    mismatch = max(float(left_out[rank - 1]), _LEAST_VARIANCE)
    return _Subspace(basis, power[:rank].clamp_min(_LEAST_VARIANCE), mismatch, coefficients)


def _precision(root: Tensor, scenario: Scenario) -> Tensor:
    """Γ, the `[R, R]` precision of the converged layers' observation of x ~ CN(0, I), where g = root·x.

    It is the fixed point of Γ = T·Σ_n ψ_nᴴ ψ_n / S_n and S_n = K·λ·ψ_n (I + Γ)⁻¹ ψ_nᴴ + σ², for rows ψ_n.
    """
    identity = torch.eye(root.shape[1], dtype=root.dtype, device=root.device)
    precision = 0 * identity
    for _ in range(100):
        error = (root * torch.linalg.solve(identity + precision, root.mH).T).real.sum(1)
        level = scenario.K * scenario.activity_rate * error + scenario.noise_var
        precision = scenario.T * root.mH @ (root / level[:, None])
    return precision


def _install(receiver: torch.nn.Module, subspace: _Subspace, rate: float, prior: dict[str, Tensor]) -> None:
    state = {f"layer.priors.0.{name}": value for name, value in prior.items()}
    state["basis.matrix"] = torch.view_as_real(subspace.basis)
    state["log_mismatch"] = torch.tensor(subspace.mismatch).log()
    state["rate_logit"] = torch.tensor(rate).logit()
    # Untied layers that get no weights copy those of the first layer.
    own = {name: x for name, x in receiver.state_dict().items() if not name.startswith("later_layers.")}
    # A prior of the user's keeps its start values.
    receiver.load_state_dict(own | {name: value for name, value in state.items() if name in own})


def has_placeholders(receiver: Any) -> bool:
    """Whether the basis is still the constructor's, which has zeros everywhere but on its diagonal."""
    matrix = receiver.basis.matrix
    return int(matrix.count_nonzero()) == matrix.shape[1]


def sizes(
    channel: ChannelModel,
    scenario: Scenario,
    draws: int,
    max_snr_db: float,
    rank: Any,
    seed: int,
    device: Any = "cpu",
) -> dict[str, int]:
    """The rank. By default it is the lowest that loses only about 0.1 dB at `max_snr_db`."""
    if rank is None:
        rank = len(_fit_basis(channel, scenario, draws, max_snr_db, None, seed, device).variances)
    if require_integer("rank", rank) > scenario.N:
        raise TurboMPError(f"rank={rank} exceeds N={scenario.N}. Lower it, or leave it null.")
    return {"rank": rank}


def subspace(
    receiver: Any, channel: ChannelModel, scenario: Scenario, draws: int, max_snr_db: float, seed: int
) -> None:
    """Give a receiver the leading eigenspace of the draws' frequency covariance.

    The layers carry one variance per column. So within that space the columns are chosen to be
    uncorrelated both under the prior and in Module A's error, which halves the layers needed at high SNR.
    """
    rank, device = receiver.options["rank"], receiver.anchor.device
    space = _fit_basis(channel, scenario, draws, max_snr_db, rank, seed, device)
    root = space.basis * space.variances.sqrt()
    clearest = channel.operating_point(replace(scenario, snr_db=max_snr_db))
    columns = root @ torch.linalg.eigh(_precision(root, clearest)).eigenvectors.flip(1)
    variances = columns.abs().square().mean(0)
    space = space._replace(basis=columns / variances.sqrt())
    _install(receiver, space, scenario.activity_rate, {"log_variance": variances.log()})


def gaussians_of(coefficients: Tensor, s: Scenario, components: int, steps: int) -> tuple[Tensor, Tensor]:
    """EM's counts `[components]` and covariances `[components, R, R]` for draws `[draws, M, R]`.

    A draw enters through its scatter matrix S. Both S/M and each component's covariance get σ²/(T·N) of the
    scenario added in the E-step, so that components are not spent on differences that noise hides.
    """
    R = coefficients.shape[2]
    scatter = torch.cat([pack(x.mT @ x.conj()) / s.M for x in coefficients.split(_PIECE)]).double()
    blur = _resolution(s) * torch.eye(R, dtype=torch.float64, device=scatter.device)
    average = scatter.mean(0)
    # The draws are independent, so the first ones are a random start.
    covariances, weights = scatter[:components] + 0.01 * average, scatter.new_ones(components)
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


def mixture(
    receiver: Any,
    channel: ChannelModel,
    scenario: Scenario,
    draws: int,
    max_snr_db: float,
    steps: int,
    seed: int,
) -> None:
    """Give a receiver the leading eigenspace, and a mixture of zero-mean Gaussians from `steps` EM steps."""
    require_integer("steps", steps)
    if (components := receiver.options["components"]) > draws:
        raise TurboMPError(f"components={components} exceeds draws={draws}. Draw more channels.")
    rank, device = receiver.options["rank"], receiver.anchor.device
    space = _fit_basis(channel, scenario, draws, max_snr_db, rank, seed, device)
    weights, covariances = gaussians_of(
        space.coefficients, channel.operating_point(scenario), components, steps
    )
    values, vectors = torch.linalg.eigh(covariances)
    prior = {
        "log_weight": (weights / weights.sum()).log(),
        "log_eigenvalue": values.clamp_min(_LEAST_VARIANCE).log(),
        "eigenvectors": torch.view_as_real(vectors),
    }
    _install(receiver, space, scenario.activity_rate, prior)
