"""The receivers that Turbo-MP is compared with."""

from turbomp_nn.baselines.amp import FrequencyDomainAmp, MmvAmp, TimeDomainAmp
from turbomp_nn.baselines.covariance_ml import CovarianceML
from turbomp_nn.baselines.group_lasso import GroupLasso, Lista
from turbomp_nn.baselines.oracle import Oracle
from turbomp_nn.baselines.somp import Somp
from turbomp_nn.baselines.time_domain import TimeDomainTurbo

__all__ = [
    "CovarianceML",
    "FrequencyDomainAmp",
    "GroupLasso",
    "Lista",
    "MmvAmp",
    "Oracle",
    "Somp",
    "TimeDomainAmp",
    "TimeDomainTurbo",
]
