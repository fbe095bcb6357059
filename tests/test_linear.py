"""Module A and its operator, against dense linear algebra."""

import pytest
import torch
from conftest import randn
from hypothesis import given
from hypothesis import strategies as st

from turbomp_nn import DftPilots, as_pilots, make_pilots
from turbomp_nn.link.pilot_families import FAMILIES
from turbomp_nn.operators import BlockLinearBasis, DelayBasis, LearnedBasis
from turbomp_nn.operators.covariance import clusters
from turbomp_nn.operators.operator import DenseOperator, make_operator
from turbomp_nn.unfolding.linear import LinearModule, System

N, T, M = 10, 3, 2
BASES = {"blocks": BlockLinearBasis(3), "taps": DelayBasis(2, 1), "learned": LearnedBasis(randn(N, 3))}
HOLES = (torch.arange(T * N).view(T, N) % 4 > 0) * randn(T, N)
PILOTS = {family: make_pilots(family, 32, T, N) for family in FAMILIES} | {
    "repeated rows": make_pilots("dft", 13, T, N),
    "one row per symbol": DftPilots(torch.arange(T)[:, None].expand(T, N), 13),
    "dft with holes": DftPilots(make_pilots("dft", 32, T, N).rows, 32, HOLES),
    "gaussian with holes": as_pilots(randn(20, T, N) * HOLES),
    "cut hadamard": make_pilots("hadamard", 24, T, N),
}


def dense_matrix(pilots, basis):
    """Rows n·T + t, columns r·K + k."""
    unit = pilots.unit(torch.arange(pilots.K)).to(basis)
    return torch.einsum("ktn,nr->ntrk", unit, basis).reshape(pilots.N * pilots.T, -1)


@given(
    st.sampled_from(sorted(FAMILIES)),
    st.integers(2, 40),
    st.integers(1, 4),
    st.integers(1, 9),
    st.integers(1, 4),
)
def test_operator_is_the_pilot_matrix_and_has_its_adjoint(family, K, T, N, R):
    pilots, basis = make_pilots(family, K, T, N), randn(N, R, seed=K)
    operator, x, z = make_operator(pilots, basis), randn(2, M, R, K, seed=1), randn(2, M, N * T, seed=2)
    image = operator.forward(x).signal
    torch.testing.assert_close(image, x.flatten(2) @ dense_matrix(pilots, basis).T, atol=1e-4, rtol=1e-5)
    torch.testing.assert_close((z.conj() * image).sum(), (operator.adjoint(z).conj() * x).sum())


def test_per_subcarrier_operator_is_the_identity_basis():
    pilots, x, z = PILOTS["qpsk"], randn(2, M, N, 32), randn(2, M, N * T)
    short, general = DenseOperator(pilots, None, x), make_operator(pilots, torch.eye(N).to(x))
    torch.testing.assert_close(short.forward(x).signal, general.forward(x).signal)
    torch.testing.assert_close(short.adjoint(z), general.adjoint(z))


@pytest.mark.parametrize("antennas", [1, M])
@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("pilots", PILOTS)
def test_module_a_is_the_dense_lmmse_with_its_prior_divided_out(pilots, basis, antennas):
    y, noise = randn(1, M, N * T, seed=3), torch.tensor([0.3]).double()
    system = System(PILOTS[pilots], BASES[basis], y)
    K, R = system.pilots.K, system.basis.shape[1]
    mean, variance = randn(1, M, R, K, seed=4), 0.02 + 0.1 * randn(1, antennas, R, seed=5).abs()
    A = dense_matrix(system.pilots, system.basis.detach())
    residual = y - mean.flatten(2) @ A.T
    for group, columns in enumerate(system.columns):
        image = system.operators[group].forward(mean[:, :, columns])
        message = LinearModule()(system, group, image, residual, variance, noise)
        for m in range(M):
            v = variance[0, m % antennas, :, None]
            precision = v.expand(R, K).flatten().reciprocal()
            covariance = torch.linalg.inv(A.mH @ A / noise + precision.diag())
            x_post = (covariance @ (A.mH @ y[0, m] / noise + precision * mean[0, m].flatten())).view(R, K)
            v_post = covariance.diag().real.view(R, K).mean(1, keepdim=True)
            v_ext = 1 / (1 / v_post - 1 / v)
            x_ext = v_ext * (x_post / v_post - mean[0, m] / v)
            torch.testing.assert_close(
                message.variance[0, m % antennas], v_ext[columns, 0], rtol=1e-4, atol=1e-7
            )
            torch.testing.assert_close(message.mean[0, m], x_ext[columns], rtol=1e-4, atol=1e-4)


def test_diagonal_shortcut_is_used_exactly_where_it_holds():
    whole, quarters = (0, 72), BlockLinearBasis(4).bands(72)
    assert clusters(make_pilots("dft", 1000, 13, 72), whole) is None
    assert clusters(make_pilots("dft", 1000, 14, 72), whole).shape[1] == 2
    assert clusters(make_pilots("dft", 1000, 20, 72), quarters) is None
    assert clusters(make_pilots("hadamard", 256, 2, 72), whole) is None
    assert clusters(make_pilots("qpsk", 256, 2, 72), quarters).shape == (4, 36)


def test_block_basis_is_the_papers():
    means, slopes = BlockLinearBasis(4)(72)
    assert torch.equal(means, torch.kron(torch.eye(4), torch.ones(18, 1)))
    assert torch.equal(slopes, torch.kron(torch.eye(4), torch.arange(-8.0, 10)[:, None]))
    assert BlockLinearBasis(4)(70)[0].sum(0).tolist() == [17, 18, 17, 18]
