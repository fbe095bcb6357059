"""The one table of the receivers' names."""

from collections.abc import Callable
from functools import partial

from turbomp_nn.baselines import CovarianceML, FrequencyDomainAmp, Oracle, TimeDomainAmp, TimeDomainTurbo
from turbomp_nn.interface import Receiver
from turbomp_nn.receivers import MixtureReceiver, SubspaceReceiver, TurboMPEM, TurboMPNN
from turbomp_nn.receivers.trained import TrainedReceiver

KINDS: dict[str, type[TrainedReceiver]] = {
    cls.kind: cls for cls in (TurboMPNN, SubspaceReceiver, MixtureReceiver)
}


# These take `statistics`, the channel population that they are told about.
INFORMED: dict[str, Callable[..., Receiver]] = {
    "td_gturbo_mmv": TimeDomainTurbo,
    "td_gturbo_mmv_flat": partial(TimeDomainTurbo, flat=True),
    "td_vector_amp": TimeDomainAmp,
    "td_vector_amp_flat": partial(TimeDomainAmp, flat=True),
    "covariance_ml": CovarianceML,
}
UNTRAINED: dict[str, Callable[..., Receiver]] = {
    "turbo_mp_em": TurboMPEM,
    "fd_gmmv_amp": FrequencyDomainAmp,
    **INFORMED,
    "oracle": Oracle,
}
NAMES = (*KINDS, *UNTRAINED)
