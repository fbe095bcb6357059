"""The resource grids of a recording's frames, demodulated on demand."""

import warnings
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from turbomp_nn.link.seeding import phasor
from turbomp_nn.radio.ofdm import Ofdm
from turbomp_nn.radio.synchronisation.stream import SampleStream, Segment, finite_windows

# Frames are demodulated in groups of about this many samples.
_GROUP_SAMPLES = 2**20
# Samples count as clipped if more than this share, and this number, of I and Q values equal the extremes.
_CLIPPED_SHARE, _CLIPPED_COUNT = 1e-3, 8
# The DC offset of a segment is measured on one group of samples, but on at least this many blocks of them.
_DC_BLOCKS = 16
# It is removed if its square is this many times its variance. That has the chance exp(−this) without one.
_DC_LEVEL = 12
_DC_CAUSE = "another cause is a DC offset that changes, or that no pause between the frames shows"


class Timing(NamedTuple):
    """Where the frames of a recording are.

    Attributes:
        start: `[frames]` int64, the first sample of each frame's first prefix.
        carrier_offset: `[frames]` float64 in Hz, the offset that all devices of a frame share.
    """

    start: Tensor
    carrier_offset: Tensor


def read_windows(stream: SampleStream, ofdm: Ofdm, starts: Tensor, symbols: int) -> Tensor:
    """`[frames, M, symbols, fft_size]` the FFT windows of the frames that begin at `starts`."""
    first = starts[:, None] - ofdm.window_advance + starts.new_tensor(ofdm.body_starts(symbols))
    return finite_windows(stream, first.flatten(), ofdm.fft_size).unflatten(0, first.shape).transpose(1, 2)


def demodulate_windows(ofdm: Ofdm, windows: Tensor, carrier_offset: Tensor, T: int, N: int) -> Tensor:
    """The grids `[frames, M, symbols, N]` from the result of `read_windows`.

    The `[frames]` carrier offsets in Hz and NR's `symbol_phases` are removed first. An offset's phase at the
    middle of the T pilot symbols stays as it was received.
    """
    centres, size = ofdm.symbol_times(windows.shape[2]), ofdm.fft_size
    within = (torch.arange(size).double() - size / 2 - ofdm.window_advance) / ofdm.sample_rate
    turns = carrier_offset.view(-1, 1, 1, 1) * (centres[:, None] - centres[:T].mean() + within)
    undo = ofdm.symbol_phases(len(centres))[:, None].conj().to(windows)
    return ofdm.from_windows(windows, N, phasor(-turns) * undo)


class Grids:
    """Behaves as the array y `[frames, M, symbols, N]` under `len`, `shape` and slices of frames.

    The radio's DC offset, the common carrier offset and NR's phase of each symbol are removed.

    Args:
        T: The number of pilot symbols.
        data_symbols: The number of symbols that follow them.

    Attributes:
        doubt_texts: The words for those doubts whose usual advice applies only to a demodulated grid.
    """

    doubt_texts: ClassVar = {
        "mid_band_jump": f"the channels jump in mid-band (the pilots must rise in frequency; {_DC_CAUSE})",
        "missing_subcarrier": f"the DC bin fits poorly (if unused, its pilots must be 0; {_DC_CAUSE})",
    }

    def __init__(
        self, stream: SampleStream, ofdm: Ofdm, timing: Timing, T: int, N: int, data_symbols: int = 0
    ) -> None:
        self.stream, self.ofdm, self.timing, self.T = stream, ofdm, timing, T
        self.shape = (len(timing.start), stream.M, T + data_symbols, N)
        self._clipping_reported = False
        self._edges = torch.tensor([segment.start for segment in stream.segments[1:]], dtype=torch.long)
        self._dc = torch.stack([self._dc_offset(segment) for segment in stream.segments])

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
        return torch.cat(list(map(self._demodulate, starts.split(self.group), offsets.split(self.group))))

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
        # Few blocks are read at a time, since the system maps up to 2 MB of the file around each.
        windows = torch.cat([self.stream.windows(some, size) for some in first.split(16)])
        variance, mean = torch.var_mean(windows.to(torch.complex128), 2)
        frames = self.timing.start.sort().values
        in_frame = torch.searchsorted(frames, first + size) > torch.searchsorted(frames + length, first)
        variance = variance * torch.where(in_frame, max(length / step, 1), 1)[:, None] / self.shape[3]
        # Blocks of zeros are padding, and a NaN is reported only if it lies in a frame.
        weight = (1 / (variance + 1e-12 * mean.abs().square())).nan_to_num(0, 0)
        offset = (weight * mean.nan_to_num(0, 0, 0)).sum(0) / weight.sum(0)
        return torch.where(offset.abs().square() * weight.sum(0) > _DC_LEVEL, offset, 0).to(torch.complex64)

    def _demodulate(self, starts: Tensor, carrier_offset: Tensor) -> Tensor:
        windows = read_windows(self.stream, self.ofdm, starts, self.shape[2])
        if not self._clipping_reported:
            self._report_clipping(torch.view_as_real(windows), starts)
        windows -= self._dc[torch.bucketize(starts + self.ofdm.fft_size, self._edges), :, None, None]
        return demodulate_windows(self.ofdm, windows, carrier_offset, self.T, self.shape[3])

    def _report_clipping(self, frames: Tensor, starts: Tensor) -> None:
        """An unclipped signal reaches its extremes once or twice, and a clipped one often.

        Only one of the frames is examined: the one whose first symbol has the highest peak on antenna 0.
        """
        loudest = frames[:, 0, 0].amax((1, 2)).argmax()
        values, (low, high) = frames[loudest], frames[loudest].aminmax()
        count = int(((values == low) | (values == high)).sum())
        if low < high and count > max(_CLIPPED_COUNT, _CLIPPED_SHARE * values.numel()):
            self._clipping_reported = True
            warnings.warn(
                f"The samples are clipped: in the frame at sample {starts[loudest]}, "
                f"{count / values.numel():.1%} of the I and Q values are at the limit. Record at lower gain.",
                stacklevel=4,
            )
