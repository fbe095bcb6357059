"""One layer for structured pilots: choose each candidate's prior, run the exact linear step, and update.

All of it is after whitening, so the noise has the variance 1 on every antenna.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn._internal.memory import require_memory
from turbomp_nn._internal.nested import map_tensors
from turbomp_nn.operators.modes import centred, wave
from turbomp_nn.receivers.adaptive.exact.conditions import Conditions
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.exact.noise import Fit
from turbomp_nn.receivers.adaptive.exact.offsets import covered, received, update_offsets
from turbomp_nn.receivers.adaptive.exact.prior import Gaussians, choose_priors
from turbomp_nn.receivers.adaptive.exact.state import Candidates, LayerOutput
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings
from turbomp_nn.unfolding.exact import Extrinsic, Fitted, JointPosterior

# The power of rounding errors, over the received power.
_ROUNDING = 1e-9
# The matrices of the frames that are solved together take about this many bytes at most.
_BYTES_AT_ONCE = 2**27


class _Columns(NamedTuple):
    """`[frames, L]` the candidate, the time mode and the frequency mode of each column; False for padding."""

    candidate: Tensor
    time_mode: Tensor
    frequency_mode: Tensor
    valid: Tensor


def most_columns(elements: int, S: int, s: AdaptiveSettings) -> int:
    """The limit on L. S segments share the time of one, and many more columns than elements add nothing."""
    return min(int(s.most_columns / S ** (1 / 3)), 64 + 2 * elements // S)


def matrix_bytes(elements: int, S: int, L: int) -> int:
    """The memory of the exact linear step for one frame: two copies of A, and five of AᴴA."""
    return 16 * L * (2 * elements + 5 * S * L)


class ExactLayer(NamedTuple):
    """The layer. `prior` is the `ChannelPrior` whose trained pseudo-counts it uses."""

    prior: Any
    dictionary: ExactDictionary
    settings: AdaptiveSettings

    def __call__(
        self, y: Tensor, own: Candidates, present: Tensor, prob: Tensor, conditions: Conditions
    ) -> tuple[Candidates, LayerOutput]:
        """One layer on `y`, `[frames, M, U, N]`. `present` and `prob` are those of `ShortlistState`."""
        dictionary, s, noise = self.dictionary, self.settings, conditions.noise

        # 1. Each candidate's prior, from what the last layer's residual says about it.
        y, channel = noise.applied(y), noise.applied(own.channel)
        signals = received(own.pilots[:, :, None] * channel, own.leakage)
        residual = (y - _sum_active(signals, own.active)) * (
            noise.weight[:, None, None] * dictionary.pilot_grid
        )
        priors = choose_priors(residual, channel, own, prob.double(), conditions, self.prior, dictionary, s)
        # A candidate that is far weaker than another new one waits. It may be only that one's side lobe.
        strongest_new = (priors.profile.energy * (present & ~own.active)).amax(1, keepdim=True)
        admitted = present & (own.active | (priors.profile.energy >= s.admission_share * strongest_new))
        if conditions.keep_power:
            priors = priors._replace(power=own.power / noise.level[:, None])
            admitted = present
        columns, counts, left_out = self._strong_modes(priors, own, admitted)

        # The columns hold the inter-carrier interference of a flat channel. The rest of it is cancelled.
        ramp = wave(-priors.profile.delay, centred(dictionary.N, y))[:, :, None]
        phase = ramp * wave(own.offset, dictionary.pilot_times)[..., None]
        pilots = received((own.pilots * phase)[:, :, None], own.leakage)[:, :, 0]
        rest = _sum_active(signals - (pilots * phase.conj())[:, :, None] * channel, own.active)

        needed = matrix_bytes(dictionary.pilot_grid.numel(), dictionary.S, columns.valid.shape[1])
        cure = "Lower the setting most_columns, or pass fewer subcarriers."
        require_memory(needed, "The exact linear step on one frame", cure, y.device)
        arguments, results = (y, rest, pilots, own, priors, columns, counts, left_out, conditions), []
        step = max(1, _BYTES_AT_ONCE // needed)
        for start in range(0, len(y), step):
            results.append(self._solve(*map_tensors(lambda x, at=start: x[at : at + step], arguments)))
        return results[0] if len(results) == 1 else map_tensors(lambda *parts: torch.cat(parts), *results)

    def _solve(
        self,
        y: Tensor,
        rest: Tensor,
        pilots: Tensor,
        own: Candidates,
        priors: Gaussians,
        columns: _Columns,
        counts: Tensor,
        left_out: Tensor,
        conditions: Conditions,
    ) -> tuple[Candidates, LayerOutput]:
        """Steps 2 and 3, for some of the frames."""
        dictionary, s, noise, M = self.dictionary, self.settings, conditions.noise, y.shape[1]
        amplitude, observations = (
            noise.weight.sqrt()[:, None, None] * dictionary.pilot_grid,
            M * dictionary.elements,
        )
        columns = _Columns(*(part[:, : max(1, int(counts.sum(1).max()))] for part in columns))

        # 2. The exact linear step.
        posterior = JointPosterior(
            self._matrix(pilots * amplitude, priors, columns),
            counts,
            dictionary.by_segment((y - rest) * amplitude),
            observations,
            observations * (noise.shortfall + _ROUNDING / noise.level),
            priors.log_occam,
            conditions.log_odds(counts.shape[1], dictionary.K, s),
            conditions.all_active,
        )
        message = posterior.extrinsic()
        coefficients, error, overlap, inflation = self._channels(posterior, message, priors, columns)
        B, rotation = coefficients.shape[2], wave(own.offset, dictionary.pilot_times)[..., None]
        over_time = dictionary.time_roots[priors.doppler_class, :, :B] * rotation
        channel = torch.einsum("fdub,fdbmn->fdmun", over_time, coefficients)
        coefficients = noise.undone(coefficients.transpose(2, 3)).transpose(2, 3)

        # 3. The offsets.
        sent = own.pilots[:, :, None] * channel
        signals = received(sent, own.leakage)
        residual = (y - _sum_active(signals, posterior.active)) * dictionary.pilot_grid
        power = squared(channel).sum((2, 3, 4)) * posterior.active
        own = own._replace(covered=covered(own, power, dictionary), doppler_class=priors.doppler_class)
        offset, leakage, log_occam = update_offsets(
            posterior, sent, signals, residual, own, amplitude, dictionary, s
        )

        of_active = posterior.fit()

        def fit(of: Fitted) -> Fit:
            share = of.residual_energy / (of_active.residual_energy + 1e-30)
            return Fit(share, of.freedom.sum(1), (of.freedom * (columns.time_mode == 0)).sum(1))

        constant = observations * (math.log(observations) - 1)
        llr = (message.llr + log_occam).where(counts > 0, priors.profile.llr) + posterior.prior_log_odds()
        output = LayerOutput(
            log_odds=llr.masked_fill(counts == 0, -math.inf),
            llr=llr,
            coefficients=pad(coefficients, (0, 0, 0, 0, 0, dictionary.time_roots.shape[2] - B)),
            offset=own.offset,
            error=(error + left_out) * noise.level[:, None],
            residual=noise.undone(residual),
            overlap=overlap,
            fits=(fit(of_active), fit(posterior.fit_with_all)),
            log_marginal=posterior.log_marginal + constant - noise.log_determinant(dictionary),
        )
        # On average the other devices cannot take more of the pilots' span than the whole fit does.
        free = 1 - output.fits[0].static_freedom / (M * dictionary.span_size)
        moves = (counts > 0) & ~(own.active & conditions.frozen[:, None]) & ~conditions.all_active[:, None]
        own = own._replace(
            offset=offset.where(moves, own.offset),
            delay=priors.mean_delay,
            power=priors.power * noise.level[:, None],
            leakage=leakage.where(moves, own.leakage) * posterior.active,
            profile=priors.profile.number,
            profile_shares=priors.profile.shares,
            doppler_shares=priors.doppler_shares,
            channel=noise.undone(channel),
            active=posterior.active,
            inflation=inflation.minimum(1 / free.clamp_min(s.least_noise_share)[:, None]),
        )
        return own, output

    def _strong_modes(
        self, priors: Gaussians, own: Candidates, admitted: Tensor
    ) -> tuple[_Columns, Tensor, Tensor]:
        """The modes that get a column. Then `[frames, D]` their number, and the power of the other modes."""
        dictionary, s = self.dictionary, self.settings
        by_time = dictionary.time_variance[priors.doppler_class] / len(dictionary.pilot_times)
        by_frequency = dictionary.variance[priors.profile.number] / dictionary.n
        power = priors.power[..., None, None] * by_time[..., None] * by_frequency[:, :, None]
        energy = dictionary.split(squared(own.pilots).sum(2)).sum(3).amax(2)
        snr = (power.detach() * (energy * admitted)[..., None, None]).flatten(1)
        strong = snr > s.least_mode_snr
        most = most_columns(dictionary.elements, dictionary.S, s)
        if snr.shape[1] > most:
            strong &= snr > snr.topk(most + 1).values[:, -1:]
        order = strong.argsort(dim=1, descending=True, stable=True)[:, : max(1, int(strong.sum(1).max()))]
        B, R = power.shape[2:]
        columns = _Columns(order // (B * R), order // R % B, order % R, strong.gather(1, order))
        strong = strong.view(power.shape)
        return columns, strong.sum((2, 3)), (power * ~strong).sum((2, 3))

    def _matrix(self, pilots: Tensor, priors: Gaussians, columns: _Columns) -> Tensor:
        """A, `[frames, S, U·n, L]`."""
        dictionary, (d, b, r, valid) = self.dictionary, columns
        frame = torch.arange(len(d), device=d.device)[:, None]
        over_time = dictionary.time_roots[priors.doppler_class[frame, d], :, b]
        over_time = over_time * (priors.power.sqrt()[frame, d] * valid)[..., None]
        modes = over_time[..., None] * dictionary.roots[priors.profile.number[frame, d], :, r][:, :, None]
        by_segment = dictionary.split(pilots).movedim(3, 1)
        return (by_segment[frame, :, d].transpose(1, 2) * modes[:, None]).flatten(3).mT

    def _channels(
        self, posterior: JointPosterior, message: Extrinsic, priors: Gaussians, columns: _Columns
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """`[frames, D, B, M, N]` coefficients of the time modes, their error, the overlap, and κ."""
        dictionary, (d, b, r, valid) = self.dictionary, columns
        (frames, D), (S, _, M) = priors.power.shape, message.mean.shape[1:]
        frame, B, R = valid.nonzero()[:, 0], int((b * valid).max()) + 1, int((r * valid).max()) + 1
        x = message.mean.new_zeros(frames, D, B, R, S, M)
        x = x.index_put((frame, d[valid], b[valid], r[valid]), message.mean.transpose(1, 2)[valid])
        roots = dictionary.roots[..., :R][priors.profile.number] * priors.power.sqrt()[..., None, None]
        coefficients = torch.einsum("fdbrsm,fdnr->fdbmsn", x, roots).flatten(4)[..., : dictionary.N]
        coefficients = coefficients * wave(-priors.profile.delay, centred(dictionary.N, x))[:, :, None, None]

        share = dictionary.time_variance[priors.doppler_class.gather(1, d), b] / len(dictionary.pilot_times)
        share = share * dictionary.variance[priors.profile.number.gather(1, d), r] / dictionary.n
        error, error_alone = (
            priors.power * posterior.by_candidate(share * variance.mean(1))
            for variance in (message.variance, posterior.variance_alone())
        )
        overlap = (error * posterior.active).sum(1) / (error_alone.sum(1) + 1e-30)
        # 1/κ is the share of its precision that a mode keeps, as a mean over the modes that y shows well.
        alone = posterior.gram.diagonal(dim1=2, dim2=3).real
        whole, kept = (posterior.by_candidate((x / (1 + alone)).sum(1)) for x in (alone, message.precision))
        return coefficients, error, overlap, ((whole + 1e-9) / (kept.clamp_min(0) + 1e-9)).clamp_min(1)


def _sum_active(signals: Tensor, active: Tensor) -> Tensor:
    """`[frames, M, U, N]` the sum of `[frames, D, M, U, N]` over the `active` candidates."""
    return (active[:, None].to(signals) @ signals.flatten(2)).view(len(active), *signals.shape[2:])
