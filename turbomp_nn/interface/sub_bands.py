"""Refuse pilots that leave a device too little of the band for the receiver at hand."""

import torch
from torch import nn
from torch.nn.functional import max_pool1d

from turbomp_nn.errors import TurboMPError
from turbomp_nn.link.pilots import Pilots

# Message passing with one variance for all devices takes each device to be seen across the band. These are
# the least shares of the band at which each family of receivers still found its devices.
_MOST_OF_THE_BAND = 0.75
_LEAST_SHARE = {
    "TurboMP": _MOST_OF_THE_BAND,
    "TurboMPNN": 7 / 12,
    "TurboMPEM": 1 / 2,
    "TimeDomainTurbo": 7 / 12,
    "TimeDomainAmp": 1 / 4,
    "FrequencyDomainAmp": _MOST_OF_THE_BAND,
}


def band_share(pilots: Pilots) -> tuple[float, int]:
    """The least share of the band that a device covers, and that device.

    A gap narrower than a twelfth of the band counts as covered, as in a comb: the channel is smooth there.
    """

    def find() -> tuple[float, int]:
        reach = max(pilots.N // 24, 1)
        own = pilots.subcarriers().float()
        if own.all():
            return 1.0, 0
        widened = max_pool1d(own, 2 * reach + 1, 1, reach)
        covered = -max_pool1d(-widened, 2 * reach + 1, 1, reach)
        count, device = covered.sum(1).min(0)
        return int(count) / pilots.N, int(device)

    with torch.no_grad():
        return pilots.cached("band share", find)


def require_band(receiver: nn.Module, serves_sub_bands: bool | None, pilots: Pilots) -> None:
    """Raise if the receiver cannot serve these pilots. One that neither says nor is known is let through."""
    if serves_sub_bands:
        return
    known = (_LEAST_SHARE[cls.__name__] for cls in type(receiver).__mro__ if cls.__name__ in _LEAST_SHARE)
    least = next(known, 0.0) if serves_sub_bands is None else _MOST_OF_THE_BAND
    share, device = band_share(pilots)
    if share < least:
        name = getattr(receiver, "kind", None) or type(receiver).__name__
        raise TurboMPError(
            f"{name} cannot serve sub-band pilots: it needs every device on {least:.0%} of the band, and "
            f"device {device} (counted from 0) covers {share:.0%}. Use turbo_mp_adaptive or covariance_ml, "
            "which serve any share, or td_vector_amp, which serves a quarter or more."
        )
