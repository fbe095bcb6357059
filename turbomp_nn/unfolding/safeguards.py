"""What keeps the iteration stable outside the paper's setting, each constant with its reason.

The paper has none of this. `Schedule` switches the damping, the residual rule and abstention; the limits
are always on. Powers are in units of the received power.
"""

import torch
from torch import Tensor

from turbomp_nn.link.pilots import Pilots

# α = v_post/v_ext above 1 would give the message to Module A a negative variance.
MAX_ALPHA = 0.9
# Where the data determine a column fully, 1/γ − v is only rounding error. It is kept above this share of 1/γ.
LEAST_SHARE = 1e-4
# An unknown noise starts here, and the residual rule raises it. Zero would make Σ singular.
LEAST_NOISE = 1e-8
# A residual counts as white up to this colour (see `layer.measure`).
# Fifty devices on 8 antennas give about 1.13.
WHITE = 1.25
# Beyond this λ, a frame of pure noise could be read as every device being active.
MAX_RATE = 0.45
# A device's least energy over all its pilots, relative to the noise. Below it, EM would fit noise.
LEAST_PILOT_SNR = 1.5
# If the residual keeps this share of the received power, the model explains no more than it would of noise.
NOTHING_EXPLAINED = 0.96
# Log-odds that a false alarm does not reach.
BEYOND_DOUBT = 25.0


def residual_noise(power: Tensor, colour: Tensor, explained: Tensor) -> Tensor:
    """The residual rule: power that the message variances do not explain counts as noise.

    The denoisers assume that the noise is independent between antennas. When a few devices dominate, the
    residual is correlated. Silent devices whose pseudo-observations have the same direction would then be
    taken for active ones. To prevent this, the power is multiplied by colour/`WHITE` where that exceeds 1.
    """
    return torch.addcmul(-explained, power, colour.clamp_min(WHITE), value=1 / WHITE)


def reportable(logit: Tensor, power: Tensor, noise: Tensor, noise_floor: Tensor) -> Tensor:
    """Abstention: `[frames, K]` bool, false for doubtful devices of a frame that the model fails to explain.

    In such a frame the residual keeps its power, and the estimated noise lies nearer to all of the received
    power than to the given noise.
    """
    lost = (power > NOTHING_EXPLAINED) & (noise > (1 + noise_floor) / 2)
    return ~lost[:, None] | (logit > BEYOND_DOUBT)


def feasible_rate(rate: Tensor, K: int) -> Tensor:
    """λ, held within the range from which EM still converges."""
    return rate.clamp(least_rate(K), MAX_RATE)


def least_rate(K: int) -> float:
    """The lowest λ that EM may choose: half a device."""
    return min(0.5 / K, 0.05)


def least_gain(pilots: Pilots, noise: Tensor) -> Tensor:
    """The weakest gain that EM may choose."""
    return LEAST_PILOT_SNR / (pilots.T * pilots.N) * (noise + LEAST_NOISE)


def most_gain(K: int, rate: Tensor) -> Tensor:
    """The strongest gain that EM may choose: K·λ·gain is at most twice the received power."""
    return (K / 2 * rate).reciprocal()
