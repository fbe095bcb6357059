"""The receivers that Turbo-MP is compared with."""

from turbomp_nn.baselines.amp import FrequencyDomainAmp, TimeDomainAmp
from turbomp_nn.baselines.covariance_ml import CovarianceML
from turbomp_nn.baselines.oracle import Oracle
from turbomp_nn.baselines.time_domain import TimeDomainTurbo

__all__ = ["CovarianceML", "FrequencyDomainAmp", "Oracle", "TimeDomainAmp", "TimeDomainTurbo"]
