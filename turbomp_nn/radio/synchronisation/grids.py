"""The resource grids of a recording's frames, demodulated on demand."""

import warnings
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from turbomp_nn.radio.ofdm import Ofdm
from turbomp_nn.radio.synchronisation.stream import SampleStream, Segment, refuse_non_finite

# Frames are demodulated in groups of about this many samples, which fit a CPU's cache.
_GROUP_SAMPLES = 2**20
# Samples count as clipped if more than this share, and this number, of I and Q values equal the extremes.
_CLIPPED_SHARE, _CLIPPED_COUNT = 1e-3, 8
# The DC offset of a segment is measured on one group of samples, but on at least this many blocks of them.
_DC_BLOCKS = 16
# It is removed if its square is this many times its variance. That has the chance exp(−this) without one.
_DC_LEVEL = 12
_DOUBT_TEXTS = {
    "mid_band_jump": "the channels jump in the middle of the band (check that the pilots start at the lowest "
    "subcarrier; another cause is a DC offset that changes, or that no pause between the frames shows)",
    "missing_subcarrier": "the middle of the band does not fit (the pilots need zeros on an unused DC "
    "subcarrier; another cause is a DC offset that changes, or that no pause between the frames shows)",
}


class Timing(NamedTuple):
    """Where the frames of a recording are.

    Attributes:
        start: `[frames]` int64, the first sample of each frame's first prefix.
        carrier_offset: `[frames]` float64 in Hz, the offset that all devices of a frame share.
    """

    start: Tensor
    carrier_offset: Tensor


def window_starts(ofdm: Ofdm, starts: Tensor, symbols: int) -> Tensor:
    """`[frames · symbols]` the first sample of each FFT window of the frames that begin at `starts`."""
    return (starts[:, None] - ofdm.window_advance + starts.new_tensor(ofdm.body_starts(symbols))).flatten()


def demodulate_windows(ofdm: Ofdm, windows: Tensor, carrier_offset: Tensor, T: int, N: int) -> Tensor:
    """`[frames, M, symbols, N]` from `[frames, symbols, M, fft_size]` windows, which are overwritten.

    The `[frames]` carrier offsets in Hz and NR's `symbol_phases` are removed first. An offset's phase at the
    middle of the T pilot symbols stays as it was received.
    """
    turns = -carrier_offset.numpy()[:, None, None, None] / ofdm.sample_rate  # per sample
    rotations = [ofdm.symbol_phases(windows.shape[1]).numpy().conj()[:, None, None]]
    if turns.any():
        starts = np.array(ofdm.body_starts(windows.shape[1]))
        first = starts - ofdm.window_advance - (starts[:T].mean() + ofdm.fft_size / 2)
        angle = (2 * np.pi * turns * np.arange(ofdm.fft_size)).astype(np.float32)
        by_symbol = rotations[0] * np.exp(2j * np.pi * turns * first[:, None, None])
        rotations = [np.cos(angle) + 1j * np.sin(angle), by_symbol]
    factors = (torch.from_numpy(rotation).to(windows) for rotation in rotations)
    return ofdm.from_windows(windows, N, *factors).transpose(1, 2)


class Grids:
    """Behaves as the array y `[frames, M, symbols, N]` under `len`, `shape` and slices of frames.

    The radio's DC offset, the common carrier offset and NR's phase of each symbol are removed.

    Args:
        T: The number of pilot symbols.
        data_symbols: The number of symbols that follow them.

    Attributes:
        doubt_texts: The words for those doubts whose usual advice applies only to a demodulated grid.
    """

    doubt_texts = MappingProxyType(_DOUBT_TEXTS)

    def __init__(
        self, stream: SampleStream, ofdm: Ofdm, timing: Timing, T: int, N: int, data_symbols: int = 0
    ) -> None:
        self.stream, self.ofdm, self.timing, self.T = stream, ofdm, timing, T
        self.shape = (len(timing.start), stream.M, T + data_symbols, N)
        self._clipping_reported = False
        self._edges = torch.tensor([segment.start for segment in stream.segments[1:]], dtype=torch.long)
        self._dc = torch.stack([self._dc_offset(segment) for segment in stream.segments])
        # The buffer is reused, since allocating memory for each group would take longer than the FFTs.
        windows = min(self.group, len(self)) * self.shape[2]
        self._buffer = torch.empty(windows, stream.M, ofdm.fft_size, dtype=torch.complex64)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def group(self) -> int:
        """The number of frames that are demodulated at once."""
        return max(1, _GROUP_SAMPLES // (self.stream.M * self.shape[2] * self.ofdm.fft_size))

    def __getitem__(self, frames: slice) -> Tensor:
        starts, offsets = self.timing.start[frames], self.timing.carrier_offset[frames]
        if len(starts) == 0:
            return torch.zeros(0, *self.shape[1:], dtype=torch.complex64)
        parts = list(map(self._demodulate, starts.split(self.group), offsets.split(self.group)))
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _dc_offset(self, segment: Segment) -> Tensor:
        """`[M]` the mean of blocks all over a segment, or 0 where noise and signal could have caused it.

        A block of the power P has a mean of the variance P/N, as one subcarrier has. Each block is weighted
        by the inverse of that, so the pauses decide, and a signal on the DC subcarrier is kept. The symbols
        of a frame may repeat one value there, so its blocks together count as one.
        """
        size, length = self.ofdm.fft_size, self.ofdm.length(self.shape[2])
        blocks = max(_GROUP_SAMPLES // (size * self.stream.M), _DC_BLOCKS)
        step = max(size, (segment.stop - segment.start) // blocks)
        first = torch.arange(segment.start, max(segment.stop - size, segment.start) + 1, step)
        variance, mean = torch.var_mean(self.stream.windows(first, size).to(torch.complex128), 2)
        frames = self.timing.start.sort().values
        in_frame = torch.searchsorted(frames, first + size) > torch.searchsorted(frames + length, first)
        variance = variance * torch.where(in_frame, max(length / step, 1), 1)[:, None] / self.shape[3]
        # Blocks of zeros are padding, and a NaN is reported only if it lies in a frame.
        weight = (1 / (variance + 1e-12 * mean.abs().square())).nan_to_num(0, 0)
        offset = (weight * mean.nan_to_num(0, 0, 0)).sum(0) / weight.sum(0)
        return torch.where(offset.abs().square() * weight.sum(0) > _DC_LEVEL, offset, 0).to(torch.complex64)

    def _demodulate(self, starts: Tensor, carrier_offset: Tensor) -> Tensor:
        _, _, symbols, N = self.shape
        first = window_starts(self.ofdm, starts, symbols)
        windows = self.stream.windows(first, self.ofdm.fft_size, self._buffer[: len(first)])
        by_frame = windows.unflatten(0, (-1, symbols))
        if not self._clipping_reported:
            self._report_clipping(torch.view_as_real(by_frame).numpy(), starts)
        if self._dc.any():
            by_frame -= self._dc[torch.bucketize(starts + self.ofdm.fft_size, self._edges), None, :, None]
        y = demodulate_windows(self.ofdm, by_frame, carrier_offset, self.T, N)
        if not np.isfinite(y.numpy()[..., 0]).all():  # the FFT spreads a NaN or Inf over all subcarriers
            refuse_non_finite(windows, first)
        return y

    def _report_clipping(self, frames: Any, starts: Tensor) -> None:
        """An unclipped signal reaches its extremes once or twice, and a clipped one often.

        Only one of the frames is examined: the one whose first symbol has the highest peak on antenna 0.
        """
        loudest = frames[:, 0, 0].max((1, 2)).argmax()
        values = frames[loudest]
        low, high = values.min(), values.max()
        count = np.count_nonzero(values == low) + np.count_nonzero(values == high)
        if low < high and count > max(_CLIPPED_COUNT, _CLIPPED_SHARE * values.size):
            self._clipping_reported = True
            warnings.warn(
                f"The samples are clipped: in the frame at sample {int(starts[loudest])}, "
                f"{count / values.size:.1%} of the I and Q values are at the limit. Clipping adds "
                "distortion. Record with a lower gain.",
                stacklevel=4,
            )
