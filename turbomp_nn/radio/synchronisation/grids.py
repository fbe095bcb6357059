"""The resource grids of a recording's frames, demodulated on demand."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from turbomp_nn.radio.ofdm import Ofdm
from turbomp_nn.radio.synchronisation.stream import SampleStream, refuse_non_finite

# Frames are demodulated in groups of about this many samples, which fit a CPU's cache.
_GROUP_SAMPLES = 2**20
# Samples count as clipped if more than this share, and this number, of I and Q values equal the extremes.
_CLIPPED_SHARE, _CLIPPED_COUNT = 1e-3, 8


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
    return torch.from_numpy(
        np.add.outer(starts.numpy() - ofdm.window_advance, ofdm.body_starts(symbols)).ravel()
    )


def demodulate_windows(ofdm: Ofdm, windows: Tensor, carrier_offset: Tensor, T: int, N: int) -> Tensor:
    """`[frames, M, symbols, N]` from `[frames, symbols, M, fft_size]` windows, which are overwritten.

    The `[frames]` carrier offsets in Hz are removed first. The phase at the middle of the T pilot symbols
    stays as it was received.
    """
    turns = -carrier_offset.numpy()[:, None, None, None] / ofdm.sample_rate  # per sample
    if not turns.any():
        return ofdm.from_windows(windows, N).transpose(1, 2)
    starts = np.array(ofdm.body_starts(windows.shape[1]))
    first = starts - ofdm.window_advance - (starts[:T].mean() + ofdm.fft_size / 2)
    by_symbol = np.exp(2j * np.pi * turns * first[:, None, None]).astype(np.complex64)
    angle = (2 * np.pi * turns * np.arange(ofdm.fft_size)).astype(np.float32)
    by_sample = np.cos(angle) + 1j * np.sin(angle)
    return ofdm.from_windows(windows, N, torch.from_numpy(by_sample), torch.from_numpy(by_symbol)).transpose(
        1, 2
    )


class Grids:
    """Behaves as the array y `[frames, M, symbols, N]` under `len`, `shape` and slices of frames.

    Args:
        T: The number of pilot symbols.
        data_symbols: The number of symbols that follow them.
    """

    def __init__(
        self, stream: SampleStream, ofdm: Ofdm, timing: Timing, T: int, N: int, data_symbols: int = 0
    ) -> None:
        self.stream, self.ofdm, self.timing, self.T = stream, ofdm, timing, T
        self.shape = (len(timing.start), stream.M, T + data_symbols, N)
        self._clipping_reported = False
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
        if len(starts) <= self.group:
            return self._demodulate(starts, offsets)
        return torch.cat(list(map(self._demodulate, starts.split(self.group), offsets.split(self.group))))

    def _demodulate(self, starts: Tensor, carrier_offset: Tensor) -> Tensor:
        _, _, symbols, N = self.shape
        first = window_starts(self.ofdm, starts, symbols)
        windows = self.stream.windows(first, self.ofdm.fft_size, self._buffer[: len(first)])
        by_frame = windows.unflatten(0, (-1, symbols))
        if not self._clipping_reported:
            self._report_clipping(torch.view_as_real(by_frame).numpy(), starts)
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
