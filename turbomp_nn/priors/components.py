"""Bayes' rule over Gaussian components that lie on a grid: J covariances, each at L power levels."""

from torch import Tensor

from turbomp_nn._internal.kernels.layout import LEAST_EXPONENT


def component_posterior(
    energy: Tensor, shrink: Tensor, cost: Tensor, by_covariance: Tensor, by_level: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For n observations: the LLR `[n]` against noise, the weights `[J, L, n]`, and their sum `[n]`.

        ln weight[j, l] = Σ_r energy[j, r]·shrink[j, l, r] − cost[j, l] + by_covariance[j] + by_level[l] + c

    Args:
        energy: `[J, R, n]` |x|² of the whitened observations, along the eigenvectors of each covariance.
        shrink, cost: `[J, L, R]` s/(1 + s) and `[J, L]` Σ_r ln(1 + s), for the SNRs s along them.
        by_covariance, by_level: `[J, n]` and `[L, n]` logs of the prior weights.
    """
    # The steps are in place, since passes over this large array take most of the time.
    terms = (by_level - cost[..., None]).add_(by_covariance[:, None]).baddbmm_(shrink, energy)
    peak = terms.detach().flatten(0, 1).amax(0)
    weights = terms.sub_(peak).clamp_min_(LEAST_EXPONENT).exp_()
    mass = weights.flatten(0, 1).sum(0)
    return peak + mass.log(), weights, mass
