"""The one table of the receivers' names. A receiver's module is imported only when its name is used."""

import pkgutil
from functools import partial
from typing import Any

# Each class has the attributes `kind`, which is its name, and `options`, the plain arguments from which it
# builds a receiver that takes the same state dict. All but `lista` are shipped as `checkpoints/<name>.ckpt`.
TRAINED = {
    "turbo_mp_nn": "receivers.paper:TurboMPNN",
    "turbo_mp_subspace": "receivers.static.receiver:SubspaceReceiver",
    "turbo_mp_mixture": "receivers.static.receiver:MixtureReceiver",
    "turbo_mp_adaptive": "receivers.adaptive:AdaptiveReceiver",
    "turbo_mp_spatial": "receivers.spatial:SpatialReceiver",
    "turbo_mp_lite": "receivers.lite:LiteReceiver",
    "turbo_mp_flat": "receivers.flat:FlatReceiver",
    "lista": "baselines.group_lasso:Lista",
}
# These take `statistics`, the channel population that they are told about.
INFORMED = {
    "td_gturbo_mmv": "baselines.time_domain:TimeDomainTurbo",
    "td_gturbo_mmv_flat": "baselines.time_domain:TimeDomainTurbo",
    "td_vector_amp": "baselines.amp:TimeDomainAmp",
    "td_vector_amp_flat": "baselines.amp:TimeDomainAmp",
    "covariance_ml": "baselines.covariance_ml:CovarianceML",
}
UNTRAINED = {
    "turbo_mp_em": "receivers.paper:TurboMPEM",
    "fd_gmmv_amp": "baselines.amp:FrequencyDomainAmp",
    **INFORMED,
    "mmv_amp": "baselines.amp:MmvAmp",
    "somp": "baselines.somp:Somp",
    "group_lasso": "baselines.group_lasso:GroupLasso",
    "oracle": "baselines.oracle:Oracle",
}
NAMES = (*TRAINED, *UNTRAINED)
_OPTIONS = {"td_gturbo_mmv_flat": {"flat": True}, "td_vector_amp_flat": {"flat": True}}


def constructor(name: str) -> Any:
    """The class of the receiver with this name, with the options that the name implies."""
    cls = pkgutil.resolve_name(f"turbomp_nn.{(TRAINED | UNTRAINED)[name]}")
    return partial(cls, **_OPTIONS[name]) if name in _OPTIONS else cls


def name_of(cls: type) -> str | None:
    """The name of exactly this class, or None if it is not one of ours."""
    candidates = (name for name, home in (TRAINED | UNTRAINED).items() if home.endswith(f":{cls.__name__}"))
    return next((name for name in candidates if constructor(name) is cls), None)
