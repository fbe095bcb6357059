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
from turbomp_nn.receivers.adaptive.exact import prior
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.exact.noise import Conditions
from turbomp_nn.receivers.adaptive.exact.prior import Candidates, ProfileFit
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings
from turbomp_nn.unfolding.exact import Extrinsic, Fit, JointPosterior
from turbomp_nn.unfolding.state import take

# The power of rounding errors, over the received power.
_ROUNDING = 1e-9
# The matrices of the frames that are solved together take about this many bytes at most.
_BYTES_AT_ONCE = 2**27


class LayerOutput(NamedTuple):
    """The result of `ExactLayer`. The first five fields belong to the candidates.

    Attributes:
        log_odds: `[frames, D]` posterior log-odds of activity; −∞ for a candidate that got no column.
        llr: The same, but such a candidate has the log-odds that its pseudo-observation gives.
        coefficients, offset: `[frames, D, B, M, N]` of `time_roots`, and the offset that they go with.
        error: `[frames, D]` the posterior variance on one resource element, if the candidate is active.
        residual: `[frames, M, U, N]`.
        overlap: `[frames]` the active candidates' error, over their error if each were alone.
        fits: Of the active candidates, and of all.
        log_marginal: `[frames]` ln of the joint probability of y and the active set, without the term in π.
    """

    log_odds: Tensor
    llr: Tensor
    coefficients: Tensor
    offset: Tensor
    error: Tensor
    residual: Tensor
    overlap: Tensor
    fits: tuple[Fit, Fit]
    log_marginal: Tensor


class _Columns(NamedTuple):
    """The modes that get a column of A.

    Attributes:
        places: `[frames, L]` the candidate, the time mode and the frequency mode of each; False for padding.
        counts: `[frames, D]` their number.
        power: `[frames, D, B, R]` the whitened power of every mode on one resource element.
        left_out: `[frames, D]` that of the modes without a column.
        profile: The fit that they come from.
    """

    places: tuple[Tensor, ...]
    counts: Tensor
    power: Tensor
    left_out: Tensor
    profile: ProfileFit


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
        signals = prior.received(own.pilots[:, :, None] * channel, own.leakage)
        weight = noise.weight[:, None, None] * dictionary.pilot_grid
        residual = (y - _sum_active(signals, own.active)) * weight
        own, profile = prior.choose_priors(
            residual, channel, own, prob, conditions, self.prior, dictionary, s
        )
        columns = self._strong_modes(own, profile, present, conditions)

        # The columns hold the inter-carrier interference of a flat channel. The rest of it is cancelled.
        ramp = wave(-profile.delay, centred(dictionary.N, y))[:, :, None]
        phase = ramp * wave(own.offset, dictionary.pilot_times)[..., None]
        pilots = prior.received((own.pilots * phase)[:, :, None], own.leakage)[:, :, 0]
        rest = _sum_active(signals - (pilots * phase.conj())[:, :, None] * channel, own.active)

        needed = matrix_bytes(dictionary.pilot_grid.numel(), dictionary.S, columns.places[0].shape[1])
        cure = "Lower the setting most_columns, or pass fewer subcarriers."
        require_memory(needed, "The exact linear step on one frame", cure, y.device)
        arguments = (y, y - rest, pilots, weight.sqrt()), own, columns, conditions
        step = max(1, _BYTES_AT_ONCE // needed)
        results = [self._solve(*take(arguments, slice(at, at + step))) for at in range(0, len(y), step)]
        return results[0] if len(results) == 1 else map_tensors(lambda *parts: torch.cat(parts), *results)

    def _solve(
        self, grids: tuple[Tensor, ...], own: Candidates, columns: _Columns, conditions: Conditions
    ) -> tuple[Candidates, LayerOutput]:
        """Steps 2 and 3, for some of the frames.

        Args:
            grids: y, y without the cancelled rest, the pilots of the columns, and the root of the precision.
        """
        (y, cancelled, pilots, amplitude), counts, profile = grids, columns.counts, columns.profile
        dictionary, s, noise, M = self.dictionary, self.settings, conditions.noise, y.shape[1]
        places = tuple(part[:, : max(1, int(counts.sum(1).max()))] for part in columns.places)
        observations, root_power = M * dictionary.elements, (own.power / noise.level[:, None]).sqrt()

        # 2. The exact linear step.
        posterior = JointPosterior(
            self._matrix(pilots * amplitude, own, root_power, places),
            counts,
            dictionary.by_segment(cancelled * amplitude),
            observations,
            observations * (noise.shortfall + _ROUNDING / noise.level),
            profile.log_occam,
            conditions.log_odds(counts.shape[1], dictionary.K, s),
            conditions.all_active,
        )
        message, fits = posterior.extrinsic(), posterior.fits(places[1] == 0)
        error, overlap, inflation = _errors(posterior, message, columns.power, places)
        ramp = root_power[..., None] * wave(-profile.delay, centred(dictionary.N, y))
        coefficients = self._channels(message.mean, own, places) * ramp[:, :, None, None]
        B, rotation = coefficients.shape[2], wave(own.offset, dictionary.pilot_times)[..., None]
        over_time = dictionary.time_roots[own.doppler_class, :, :B] * rotation
        channel = torch.einsum("fdub,fdbmn->fdmun", over_time, coefficients)
        coefficients = noise.undone(coefficients.transpose(2, 3)).transpose(2, 3)

        # 3. The offsets.
        sent = own.pilots[:, :, None] * channel
        signals = prior.received(sent, own.leakage)
        residual = (y - _sum_active(signals, posterior.active)) * dictionary.pilot_grid
        power = squared(channel).sum((2, 3, 4)) * posterior.active
        own = own._replace(covered=prior.covered(own, power, dictionary))
        offset, leakage, log_occam = prior.update_offsets(
            posterior, sent, signals, residual, own, amplitude, dictionary, s
        )

        constant = observations * (math.log(observations) - 1)
        llr = (message.llr + log_occam).where(counts > 0, profile.llr) + posterior.prior_log_odds()
        output = LayerOutput(
            log_odds=llr.masked_fill(counts == 0, -math.inf),
            llr=llr,
            coefficients=pad(coefficients, (0, 0, 0, 0, 0, dictionary.time_roots.shape[2] - B)),
            offset=own.offset,
            error=(error + columns.left_out) * noise.level[:, None],
            residual=noise.undone(residual),
            overlap=overlap,
            fits=fits,
            log_marginal=posterior.log_marginal + constant - noise.log_determinant(dictionary),
        )
        # On average the other devices cannot take more of the pilots' span than the whole fit does.
        free = 1 - fits[0].static_freedom / (M * dictionary.span_size)
        moves = (counts > 0) & ~(own.active & conditions.frozen[:, None]) & ~conditions.all_active[:, None]
        own = own._replace(
            offset=offset.where(moves, own.offset),
            leakage=leakage.where(moves, own.leakage) * posterior.active,
            channel=noise.undone(channel),
            active=posterior.active,
            inflation=inflation.minimum(1 / free.clamp_min(s.least_noise_share)[:, None]),
        )
        return own, output

    def _strong_modes(self, own: Candidates, fit: ProfileFit, present: Tensor, frame: Conditions) -> _Columns:
        dictionary, s, noise = self.dictionary, self.settings, frame.noise.level
        # A candidate that is far weaker than another new one waits. It may be only that one's side lobe.
        strongest_new = (fit.energy * (present & ~own.active)).amax(1, keepdim=True)
        strong_enough = fit.energy >= s.admission_share * strongest_new
        admitted = present & (own.active | frame.keep_power | strong_enough)
        by_time = dictionary.time_variance[own.doppler_class] / len(dictionary.pilot_times)
        by_frequency = dictionary.variance[own.profile] / dictionary.n
        power = (own.power / noise[:, None])[..., None, None] * by_time[..., None] * by_frequency[:, :, None]
        energy = dictionary.split(squared(own.pilots).sum(2)).sum(3).amax(2)
        snr = (power.detach() * (energy * admitted)[..., None, None]).flatten(1)
        strong = snr > s.least_mode_snr
        most = most_columns(dictionary.elements, dictionary.S, s)
        if snr.shape[1] > most:
            strong &= snr > snr.topk(most + 1).values[:, -1:]
        order = strong.argsort(dim=1, descending=True, stable=True)[:, : max(1, int(strong.sum(1).max()))]
        B, R = power.shape[2:]
        places = order // (B * R), order // R % B, order % R, strong.gather(1, order)
        strong = strong.view(power.shape)
        return _Columns(places, strong.sum((2, 3)), power, (power * ~strong).sum((2, 3)), fit)

    def _matrix(
        self, pilots: Tensor, own: Candidates, root_power: Tensor, places: tuple[Tensor, ...]
    ) -> Tensor:
        """A, `[frames, S, U·n, L]`."""
        dictionary, (d, b, r, valid) = self.dictionary, places
        frame = torch.arange(len(d), device=d.device)[:, None]
        over_time = dictionary.time_roots[own.doppler_class[frame, d], :, b]
        over_time = over_time * (root_power[frame, d] * valid)[..., None]
        modes = over_time[..., None] * dictionary.roots[own.profile[frame, d], :, r][:, :, None]
        by_segment = dictionary.split(pilots).movedim(3, 1)
        return (by_segment[frame, :, d].transpose(1, 2) * modes[:, None]).flatten(3).mT

    def _channels(self, mean: Tensor, own: Candidates, places: tuple[Tensor, ...]) -> Tensor:
        """`[frames, D, B, M, N]` roots·x for each time mode, from the columns' `mean` `[frames, S, L, M]`."""
        (d, b, r, valid), (_, S, _, M) = places, mean.shape
        frame, B, R = valid.nonzero()[:, 0], int((b * valid).max()) + 1, int((r * valid).max()) + 1
        x = mean.new_zeros(*own.profile.shape, B, R, S, M)
        x = x.index_put((frame, d[valid], b[valid], r[valid]), mean.transpose(1, 2)[valid])
        roots = self.dictionary.roots[..., :R][own.profile]
        return torch.einsum("fdbrsm,fdnr->fdbmsn", x, roots).flatten(4)[..., : self.dictionary.N]


def _errors(
    posterior: JointPosterior, message: Extrinsic, power: Tensor, places: tuple[Tensor, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """Each candidate's error in its columns, the frame's overlap, and κ."""
    power = power[torch.arange(len(power), device=power.device)[:, None], *places[:3]]
    variances = message.variance, posterior.variance_alone()
    error, error_alone = (posterior.by_candidate(power * variance.mean(1)) for variance in variances)
    overlap = (error * posterior.active).sum(1) / (error_alone.sum(1) + 1e-30)
    # 1/κ is the share of its precision that a mode keeps, as a mean over the modes that y shows well.
    alone = posterior.gram.diagonal(dim1=2, dim2=3).real
    whole, kept = (posterior.by_candidate((x / (1 + alone)).sum(1)) for x in (alone, message.precision))
    return error, overlap, ((whole + 1e-9) / (kept.clamp_min(0) + 1e-9)).clamp_min(1)


def _sum_active(signals: Tensor, active: Tensor) -> Tensor:
    """`[frames, M, U, N]` the sum of `[frames, D, M, U, N]` over the `active` candidates."""
    return (active[:, None].to(signals) @ signals.flatten(2)).view(len(active), *signals.shape[2:])
