"""QPSK and 16-QAM with the bit labels of 3GPP TS 38.211, at mean power 1.

The even bits of a symbol set its real part, and the odd bits its imaginary part. An LLR is ln P(1)/P(0).
"""

import math

import torch
from torch import Tensor

BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4}


def modulate(bits: Tensor) -> Tensor:
    """Complex64 symbols `[...]` from their bits `[..., 2 or 4]`."""
    return _from_signs(1 - 2 * bits.float())


def _from_signs(sign: Tensor) -> Tensor:
    if sign.shape[-1] == 2:
        parts = sign / math.sqrt(2)
    else:
        parts = sign[..., :2] * (2 - sign[..., 2:]) / math.sqrt(10)
    return torch.view_as_complex(parts.contiguous())


def soft_symbols(llr: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance `[...]` of symbols whose independent bits have the LLRs `[..., 2 or 4]`."""
    sign = torch.tanh(-0.5 * llr)
    mean = _from_signs(sign)
    power = 1.0 if llr.shape[-1] == 2 else 1 - 0.4 * (sign[..., 2] + sign[..., 3])
    return mean, (power - mean.real.square() - mean.imag.square()).clamp_min(0)


def demodulate(matched: Tensor, sinr: Tensor, prior: Tensor) -> Tensor:
    """Extrinsic LLRs of symbols x whose log-likelihood is 2·Re(x*·matched) − sinr·|x|².

    Args:
        matched, sinr: `[...]` complex and real.
        prior: `[..., 2 or 4]` LLRs. A bit's result uses the priors of the other bits, and not its own.
    """
    parts = torch.view_as_real(matched)
    if prior.shape[-1] == 2:
        return -math.sqrt(8) * parts

    def likelihood(level: int) -> Tensor:
        return 2 * level / math.sqrt(10) * parts - level**2 / 10 * sinr[..., None]

    # A part is 1, 3, −1 or −3 for the bits (negative, outer) = 00, 01, 10 or 11.
    negative, outer = prior[..., :2], prior[..., 2:]
    of_00, of_01, of_10, of_11 = map(likelihood, (1, 3, -1, -3))
    is_negative = torch.logaddexp(of_10, of_11 + outer) - torch.logaddexp(of_00, of_01 + outer)
    is_outer = torch.logaddexp(of_01, of_11 + negative) - torch.logaddexp(of_00, of_10 + negative)
    return torch.cat([is_negative, is_outer], -1)
