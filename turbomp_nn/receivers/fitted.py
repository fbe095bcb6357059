"""Build a receiver and run its initial fit, in one call and with no training through the layers."""

from typing import Any

from turbomp_nn.link import ChannelModel, Scenario
from turbomp_nn.receivers.spatial import SpatialReceiver
from turbomp_nn.receivers.static import fit as static
from turbomp_nn.receivers.static.receiver import MixtureReceiver, SubspaceReceiver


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
    """A receiver on the leading eigenspace of the draws' frequency covariance.

    Args:
        scenario: Gives N, Δf, the antennas per draw, and the T for which the rank is chosen.
        draws: Number of devices drawn from the channel's training split.
        rank: By default the lowest rank that loses only about 0.1 dB at `max_snr_db`.
        damped_layers, options: For the receiver.
    """
    s = scenario or Scenario()
    options |= static.sizes(channel, s, draws, max_snr_db, rank, seed) | {"damped_layers": damped_layers}
    receiver = SubspaceReceiver(s.N, subcarrier_spacing=s.subcarrier_spacing, **options)
    static.subspace(receiver, channel, s, draws, max_snr_db, seed)
    return receiver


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
    s = scenario or Scenario()
    options |= static.sizes(channel, s, draws, max_snr_db, rank, seed) | {"damped_layers": damped_layers}
    receiver = MixtureReceiver(s.N, components=components, subcarrier_spacing=s.subcarrier_spacing, **options)
    static.mixture(receiver, channel, s, draws, max_snr_db, steps, seed)
    return receiver


def fit_spatial(
    channel: ChannelModel,
    scenario: Scenario | None = None,
    draws: int = 20_000,
    steps: int = 4000,
    seed: int = 0,
    **options: Any,
) -> SpatialReceiver:
    """A `SpatialReceiver` with these `options`, whose prior has learned to denoise `draws` channels."""
    s = scenario or Scenario()
    receiver = SpatialReceiver(**SpatialReceiver.initial_options(channel, s), **options)
    receiver.initial_fit(channel, s, draws, steps, seed)
    return receiver
