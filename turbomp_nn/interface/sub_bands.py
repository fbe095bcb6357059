"""Refuse what a receiver cannot serve: another grid, too little of the band, or a structure of pilots."""

import math
from typing import Any

import torch
from torch.nn.functional import max_pool1d

from turbomp_nn.errors import TurboMPError
from turbomp_nn.link import Pilots, Scenario

ONE_CARRIER = "For flat fading on one carrier, use turbo_mp_flat."
# Message passing with one variance for all devices assumes that each device covers most of the band.
MOST_OF_THE_BAND = 0.75
# It also assumes that the devices share their subcarriers. It fails if each uses only this share of them.
_SPARSE_COMB = 1 / 4


def other_grid(kind: str, trained: tuple[int, float], N: int, spacing: float | None, keys: str = "") -> str:
    """The message for a receiver that was `trained` for another N or Δf; empty if the grid is its own.

    `keys` are added to the command that trains it anew.
    """
    own_N, own_spacing = trained
    spacing = spacing or own_spacing
    if own_N == N and math.isclose(spacing, own_spacing, rel_tol=1e-6):
        return ""
    own = f"N={own_N}" * (own_N != N) + f" subcarrier_spacing={own_spacing:g}" * (spacing != own_spacing)
    simulate = f"To simulate its own grid, set {own.strip()}."
    retrain = (
        f"For these data, use turbo_mp_adaptive, or train anew: turbomp-train receiver={kind} N={N} "
        f"subcarrier_spacing={spacing:g}{keys}"
    )
    # With the default grid, the user has most likely left out the keys of the training.
    default = Scenario.N == N and spacing in (Scenario.subcarrier_spacing, own_spacing)
    cure = ONE_CARRIER if N == 1 else f"{simulate} {retrain}" if default else f"{retrain}\n{simulate}"
    return (
        f"This {kind} was trained for N={own_N} subcarriers {own_spacing:g} Hz apart, but the data have "
        f"N={N} at {spacing:g} Hz. {cure}"
    )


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


def require_served(receiver: Any, pilots: Pilots) -> None:
    """Raise if a `Receiver` cannot serve these pilots. One with no limits accepts all pilots."""
    name = getattr(receiver, "kind", None) or type(receiver).__name__
    if not receiver.serves_sub_bands:
        least = receiver.least_band_share if receiver.serves_sub_bands is None else MOST_OF_THE_BAND
        _require_band(name, least, pilots)
    if receiver.refused_structures:
        from turbomp_nn.link.ambiguity import analyse_pilots  # few receivers need it

        for structure in analyse_pilots(pilots).structures:
            if structure in receiver.refused_structures:
                raise TurboMPError(f"{name} cannot serve these pilots: {structure}. Use turbo_mp_adaptive.")


def _require_band(name: str, least: float, pilots: Pilots) -> None:
    share, device = band_share(pilots)
    if share < least:
        also = ", or td_vector_amp, which serves a quarter or more" if share >= 1 / 4 else ""
        raise TurboMPError(
            f"{name} cannot serve sub-band pilots: it needs every device on {least:.0%} of the band, and "
            f"device {device} (counted from 0) covers {share:.0%}. Use turbo_mp_adaptive or covariance_ml, "
            f"which serve any share{also}."
        )

    def comb_share() -> float:
        own = pilots.subcarriers()
        return int(own.sum(1).min()) / int(own.any(0).sum())

    if least > _SPARSE_COMB and (share := pilots.cached("comb share", comb_share)) <= _SPARSE_COMB:
        raise TurboMPError(
            f"{name} cannot serve devices on different sparse combs: one of them has only {share:.0%} of the "
            "subcarriers that carry pilots. Use turbo_mp_adaptive, or pass one comb at a time."
        )
