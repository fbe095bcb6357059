"""The turbo receiver for one frame: detection, decoding and channel estimation in turn.

`DataAidedChannels` collects the channels that the frames end with into one `Estimate`.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn._internal.memory import COMPLEX_BYTES, require_memory
from turbomp_nn._internal.nested import map_tensors
from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface import Estimate
from turbomp_nn.interface.trajectories import TrackedEstimate, Trajectories, joined
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.radio.decoding.channel_fit import ChannelFit, channels_at, measure_noise, refit
from turbomp_nn.radio.decoding.detector import by_element, equalise, superposed
from turbomp_nn.radio.decoding.ldpc import decoder_for
from turbomp_nn.radio.modulation import demodulate, soft_symbols
from turbomp_nn.radio.packets import PacketFormat, to_bytes

_LDPC_ITERATIONS = 8
# The first rounds keep the receiver's channels, since their soft symbols are too uncertain to improve them.
_PLAIN_ROUNDS = 2
# Channel errors below this share of the interference and noise are not worth the time of a new estimate.
_ERROR_SHARE = 0.25
# The priors and the noise of the channel fit take this many updates to settle.
_LEAST_FITS = 3
# The rounds end after this many without progress. Progress is a delivered packet, or a fall by this much
# in the mean variance of one device's symbols.
_PATIENCE, _LEAST_PROGRESS = 3, 0.02
# These fields are those of the receiver's first run.
_KEPT = "threshold", "converged", "layers", "activity_rate", "residual_share", "doubts", "linear_step"
_PER_DEVICE = "error_var", "frequency_offset", "mean_delay"

Seen = tuple[Estimate, int]


class Words(NamedTuple):
    """What is known of the packets of D devices.

    Attributes:
        devices: `[D]` their numbers.
        position, scrambler: `[D, E]` as from `PacketFormat.bit_map`.
        prior: `[D, S, N, bits]` LLRs of the sent bits, from the decoder.
        mean, variance: `[D, S, N]` soft symbols.
        messages: `[D, edges]` the decoder's state.
        delivered: `[D]` bool, true once the checks have passed.
        payload: `[D, payload_bytes]` uint8, valid where delivered.
        lowest_variance: `[D]` the lowest mean variance at which progress was counted.
    """

    devices: Tensor
    position: Tensor
    scrambler: Tensor
    prior: Tensor
    mean: Tensor
    variance: Tensor
    messages: Tensor
    delivered: Tensor
    payload: Tensor
    lowest_variance: Tensor


class TurboDecoder:
    """The state of one frame. It works in units where y has power 1.

    Args:
        data_aided: Whether to estimate the channels again.
        rounds: The most rounds in one `run`.
        y: `[M, T + S, N]` complex, not all zero.
        seen: An estimate, and the number of this frame in it. Its active devices are listed.

    Attributes:
        scale: The RMS amplitude of the given y.
        words, channels: The packets of the listed devices, and their latest channels.
        seen: From the receiver's last call on this frame.
    """

    def __init__(
        self, packets: PacketFormat, pilots: Pilots, data_aided: bool, rounds: int, y: Tensor, seen: Seen
    ) -> None:
        self.packets, self.pilots, self.data_aided, self.most_rounds = packets, pilots, data_aided, rounds
        self.T, self.N = pilots.T, pilots.N
        self.decoder = decoder_for(packets.code(self.N), y.device)
        self.used = pilots.used.to(y.device)
        self.scale = squared(y.to(torch.complex128)).mean().sqrt()
        self._given = y.dtype
        self.y = (y / self.scale).to(torch.complex64)
        devices, channel, error_var = self._found(seen)
        self.words = self._new_words(devices)
        residual = self.y[:, : self.T] - self._pilot_part(channel, devices)
        self.noise = measure_noise(residual, self.used, error_var.new_zeros(y.shape[1]))
        # A receiver's error is largest in the directions of interferers. Only the remaining part counts.
        error_var = error_var / self.noise.excess.mean()
        self.channels = ChannelFit.start(channel, error_var)
        # For the detector: the channels of the undelivered devices, and y without the delivered ones.
        self._open_channel = by_element(channel[:, :, self.T :])
        self._open_y = self.y[:, self.T :].permute(1, 2, 0)
        self._channel_error = error_var.sum().expand(packets.symbols)
        self._extra_noise = self.noise.extra[self.T :]
        self._rounds = self._fits = self._removed = 0
        self._fresh = False
        self._detect(torch.arange(len(devices), device=y.device))  # only to measure the extra noise

    def _found(self, seen: Seen) -> tuple[Tensor, Tensor, Tensor]:
        """The D active devices, their `[D, M, T + S, N]` channels and their `[D]` error variances."""
        estimate, frame = self.seen = seen
        devices, (M, L, N) = estimate.active[frame].nonzero()[:, 0], self.y.shape
        D, cure = len(devices), "Raise the receiver's threshold, or use fewer antennas."
        require_memory(COMPLEX_BYTES * 6 * L * N * M * (D + M), f"Decoding {D} devices", cure, self.y.device)
        if D == 0:
            return devices, self.y.new_zeros(0, M, L, N), self.y.real.new_zeros(0)
        channel = estimate.channels_of(torch.full_like(devices, frame), devices, range(L))
        error_var = 0 * devices if estimate.error_var is None else estimate.error_var[frame, devices]
        if not (channel.sum() + error_var.sum()).isfinite():
            raise TurboMPError("The receiver's channels or error_var hold NaN or Inf, so nothing is decoded.")
        return devices, (channel / self.scale).to(self.y), (error_var / self.scale.square()).float()

    def _pilot_part(self, channel: Tensor, devices: Tensor) -> Tensor:
        """`[M, T, N]` the devices' part of the pilot symbols, from their `[D, M, T or more, N]` channels."""
        return (channel[:, :, : self.T] * self.pilots.select(devices)[:, None]).sum(0)

    def _new_words(self, devices: Tensor) -> Words:
        packets, D = self.packets, len(devices)
        position, scrambler = packets.bit_map(devices, self.N)
        prior = self.y.real.new_zeros(D, packets.symbols, self.N, packets.bits_per_symbol)
        return Words(
            devices,
            position,
            scrambler,
            prior,
            *soft_symbols(prior),
            self.decoder.start(D).T.contiguous(),
            delivered=prior.new_zeros(D, dtype=torch.bool),
            payload=scrambler.new_zeros(D, packets.payload_bytes),
            lowest_variance=prior.new_ones(D),
        )

    def run(self) -> None:
        """Go on until every listed packet is delivered, progress has ended, or the rounds are used up."""
        idle = 0
        for _ in range(self.most_rounds):
            if self.words.delivered.all() or idle == _PATIENCE:
                break
            if self.data_aided and self._channels_are_due(idle):
                self.estimate_channels()
            idle = 0 if self._detect_and_decode() else idle + 1
            self._rounds += 1
            self._fresh = False

    def _channels_are_due(self, idle: int) -> bool:
        """Whether new channels would help: decoding is stuck, or their errors are near the interference."""
        if self._rounds < _PLAIN_ROUNDS or self._fresh:
            return False
        variance = self.words.variance[~self.words.delivered].mean((1, 2))
        interference = variance @ squared(self._open_channel[0]).mean((0, 2)) + self.noise.level.median()
        errors = (self._channel_error + self._extra_noise).mean()
        return idle > 0 or bool(errors > _ERROR_SHARE * interference)

    def _detect_and_decode(self) -> bool:
        """One round for the packets that are not delivered. Returns whether it made progress."""
        words, rows = self.words, (~self.words.delivered).nonzero()[:, 0]
        position, sign = words.position[rows], 1 - 2 * words.scrambler[rows].float()
        llr = self._detect(rows).reshape(len(rows), -1) * sign
        combined = llr.new_zeros(len(rows), self.decoder.n).scatter_add_(1, position, llr)
        posterior, block, valid, messages = self.decoder(combined, words.messages[rows].T, _LDPC_ITERATIONS)
        words.messages[rows] = messages.T
        prior = ((posterior.gather(1, position) - llr) * sign).view(len(rows), *words.prior.shape[1:])
        words.prior[rows] = prior
        words.mean[rows], words.variance[rows] = soft_symbols(prior)
        if valid.any():
            self._deliver(rows, block, valid)
        variance = words.variance.mean((1, 2))
        improved = variance < words.lowest_variance - _LEAST_PROGRESS
        words.lowest_variance[improved] = variance[improved]
        return bool(improved.any() or words.delivered[rows].any())

    def _detect(self, rows: Tensor) -> Tensor:
        """`[D, S, N, bits]` LLRs of the devices that are not delivered."""
        words, axes = self.words, self.noise.axes
        level = self.noise.level + self._channel_error[:, None]
        white = self._extra_noise[:, None, None, None] * torch.eye(len(self.y)).to(self.y)
        noise = level[:, :, None, None] * ((axes * self.noise.excess) @ axes.mH) + white
        mean, variance = words.mean[rows], words.variance[rows]
        matched, sinr, missing_noise = equalise(self._open_y, self._open_channel, mean, variance, noise)
        self._extra_noise = (self._extra_noise + missing_noise).clamp_min(0)
        return demodulate(matched, sinr, words.prior[rows])

    def _deliver(self, rows: Tensor, block: Tensor, valid: Tensor) -> None:
        """Accept the valid codewords whose CRC holds, and cancel their symbols."""
        words = self.words
        payload = to_bytes(block[:, : -self.packets.crc_bits])
        passed = valid & (self.packets.block(payload, words.devices[rows], self.N) == block).all(1)
        if not passed.any():
            return
        done = rows[passed]
        symbols = self.packets.symbols_of(block[passed], words.position[done], words.scrambler[done], self.N)
        words.delivered[done] = True
        words.payload[done] = payload[passed]
        words.mean[done] = symbols
        words.variance[done] = 0
        self._open_y = self._open_y - superposed(self._open_channel[:, :, passed], symbols)
        self._open_channel = self._open_channel[:, :, ~passed]

    def estimate_channels(self) -> None:
        """Fit all listed devices' channels to the pilots and the soft symbols."""
        words, T = self.words, self.T
        sent = self.pilots.select(words.devices)
        mean = torch.cat([sent, words.mean], 1)
        variance = torch.cat([torch.zeros_like(sent.real), words.variance], 1)
        fit = refit(self.channels, self.noise, self.y, mean, variance, self.used)
        self.channels, self.noise, residual = fit
        self._fresh = True
        self._fits += 1
        self._extra_noise = self.noise.extra[T:]
        self._channel_error = self.channels.error_var[:, T:].sum(0)
        self._open_channel = by_element(self.channels.at(~words.delivered, slice(T, None)))
        open_part = superposed(self._open_channel, words.mean[~words.delivered])
        self._open_y = residual[:, T:].permute(1, 2, 0) + open_part

    @property
    def noise_var(self) -> Tensor:
        """The noise variance on most subcarriers, in the units of the given y."""
        return self.noise.level.median() * self.scale.square()

    @property
    def worth_a_search(self) -> bool:
        """Whether packets were delivered since the pilots were last cleaned."""
        return self.data_aided and int(self.words.delivered.sum()) > self._removed

    def cleaned_pilots(self) -> Tensor:
        """`[M, T, N]` the pilot symbols without the delivered devices, in the units of the given y."""
        for _ in range(max(1, _LEAST_FITS - self._fits)):
            self.estimate_channels()
        delivered = self.words.delivered
        self._removed = int(delivered.sum())
        channel = self.channels.at(delivered, slice(self.T))
        explained = self._pilot_part(channel, self.words.devices[delivered])
        return (self.y[:, : self.T] - explained).to(self._given) * self.scale

    def relist(self, seen: Seen) -> None:
        """List the delivered devices and those `seen` in the cleaned pilots. The rest were false alarms."""
        words, (devices, channel, error_var) = self.words, self._found(seen)
        kept, new = words.delivered | torch.isin(words.devices, devices), ~torch.isin(devices, words.devices)

        def relisted(old: Tensor, *added: Tensor) -> Tensor:
            return torch.cat([old[kept], *added])

        self.words = map_tensors(relisted, words, self._new_words(devices[new]))
        started = [ChannelFit.start(channel[new], error_var[new])] if new.any() else []
        self.channels = map_tensors(relisted, self.channels, *started)
        if not self.words.delivered.all():
            self.estimate_channels()


class DataAidedChannels:
    """Collects each frame's final channels, so that its decoder can be freed.

    Args:
        first: The receiver's estimate of all frames.
        y: `[frames, M, T + S, N]`.
        spacing, duration: Δf in Hz, and the duration of a symbol in s.
    """

    def __init__(self, first: Estimate, y: Tensor, T: int, spacing: float, duration: float) -> None:
        prob, (_, M, L, N) = first.activity_prob, y.shape
        power = y[:, :, :T].abs().square().mean((1, 2, 3))
        self._spacing, self._duration, self._count = spacing, duration, 0
        self._rows: list[Trajectories] = []
        fields = {name: getattr(first, name) for name in _KEPT}
        fields |= {name: power.new_zeros(prob.shape) for name in _PER_DEVICE}
        self._estimate: Any = TrackedEstimate(
            activity_prob=prob.where(prob < first.threshold, 0.0),
            activity_llr=None if first.activity_llr is None else first.activity_llr.clone(),
            basis=torch.eye(N, dtype=y.dtype, device=y.device),
            row=torch.full(prob.shape, -1, device=y.device),
            trajectories=Trajectories(
                y.new_zeros(0, 1, M, N), (y.real.new_zeros(0),), partial(channels_at, L)
            ),
            T=T,
            noise_var=power,
            channel_gain=torch.zeros_like(power),
            **fields,
        )

    def add(self, frame: int, turbo: TurboDecoder) -> None:
        """Take over one frame.

        A delivered device gets the probability 1. Its log-odds are those of the first run, or even odds if
        that had missed it, plus the evidence of its CRC.
        """
        estimate, channels, (last, place) = self._estimate, turbo.channels, turbo.seen
        devices = turbo.words.devices
        modes, delivered = channels.modes.to(estimate.basis) * turbo.scale, devices[turbo.words.delivered]
        estimate.activity_prob[frame] = last.activity_prob[place].index_fill(0, delivered, 1)
        if estimate.activity_llr is not None and last.activity_llr is not None:
            first = estimate.activity_llr[frame, delivered].clamp_min(0)
            checked = first + turbo.packets.crc_bits * math.log(2)
            estimate.activity_llr[frame] = last.activity_llr[place].index_copy(0, delivered, checked)
        estimate.row[frame, devices] = torch.arange(len(devices)).to(devices) + self._count
        self._count += len(devices)
        error_var = channels.error_var[:, : turbo.T].mean(1).to(modes.real) * turbo.scale.square()
        estimate.error_var[frame, devices] = error_var
        estimate.frequency_offset[frame, devices] = channels.offset.to(error_var) / self._duration
        estimate.mean_delay[frame, devices] = channels.delay.to(error_var) / self._spacing
        estimate.noise_var[frame] = turbo.noise_var
        estimate.channel_gain[frame] = modes.abs().square().sum(1).mean()
        self._rows.append(Trajectories(modes, (channels.offset.to(error_var),), estimate.trajectories.expand))

    def result(self) -> Estimate:
        """The estimate of all frames."""
        if self._rows:
            self._estimate.trajectories = joined(self._rows)
        return self._estimate
