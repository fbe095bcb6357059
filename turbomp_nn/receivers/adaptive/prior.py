"""The prior of a device that has its own carrier offset f, delay τ, power β and motion:

    g[n, t, m] = √β · exp(j2π(f·t − τ·n)) · h[n, t, m],    h ~ CN(0, Profile(j) ⊗ Jakes(c) ⊗ I)

Here t and n count from the middle of the grid. The denoiser takes the place of the paper's Modules B and C.
It takes f and τ as known, chooses the delay profile j with the power β and then the Doppler class c, and
applies their Wiener filter. Last it updates f and τ for the next layer.

A component is a delay profile, a power level and a Doppler class. The noise is independent along M axes over
the antennas, with the ascending variances `noise`, `[frames, M]`. The likelihoods are taken on the whitened
signal, as if every axis had the same SNR. A coefficient x of the SNR s adds |x|²·s/(1 + s) − ln(1 + s) to a
component's log-likelihood ratio against noise.
"""

import math
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.layout import LEAST_EXPONENT
from turbomp_nn._internal.kernels.reference import squared, summed_squares
from turbomp_nn.receivers.adaptive import empirical_bayes as bayes
from turbomp_nn.receivers.adaptive.dictionary import AmpDictionary
from turbomp_nn.receivers.adaptive.empirical_bayes import Measurement
from turbomp_nn.receivers.adaptive.grid import Ranges
from turbomp_nn.receivers.adaptive.noise import harmonic_mean
from turbomp_nn.receivers.adaptive.profiles import DOPPLER_SHARES, PROFILES
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings


class DeviceState(NamedTuple):
    """What the denoiser keeps of each candidate from layer to layer. Every tensor starts with `[frames, D]`.

    Another prior may keep other fields, but the layer reads the first four.

    Attributes:
        support: Which of `CovarianceDictionary.supports` the device sends on.
        offset, delay: f in cycles per symbol, and τ in cycles per subcarrier.
        doppler_class, profile: c and j; −1 before the first choice.
        doppler_shares, profile_shares: Their posteriors, over the C classes and the J profiles.
        measured_offset, measured_delay, measured_power: f, τ and ln β from the device's own signal alone.
    """

    support: Tensor
    offset: Tensor
    delay: Tensor
    doppler_class: Tensor
    profile: Tensor
    doppler_shares: Tensor
    profile_shares: Tensor
    measured_offset: Measurement
    measured_delay: Measurement
    measured_power: Measurement


class PseudoObservation(NamedTuple):
    """u = ĝ + correction: each candidate's channel in Gaussian noise, with f and τ taken out.

    Time is in the B polynomials `AmpDictionary.time`, and m counts the axes of the noise.

    Attributes:
        correction: `[frames, D, B, M, N]` weight·(g − ĝ), plus noise of the variance weight·`noise`.
        previous, modes: `[frames, D, B, M, R]` and `[frames, D, R, N]`. Their product is the estimate ĝ.
        weight: `[frames, N]` the precision of each subcarrier, 1 on average.
        noise: `[frames, M]`, rising.
        mean_divergence: `[frames]` the previous layer's summed divergence over the number of observations.
    """

    correction: Tensor
    previous: Tensor
    modes: Tensor
    weight: Tensor
    noise: Tensor
    mean_divergence: Tensor


class ChannelPosterior(NamedTuple):
    """The posterior of an active device, in R frequency modes of its own.

    Attributes:
        mean, variance: `[frames, D, B, M, R]` of the coefficients.
        llr: `[frames, D]` the activity LLR.
        modes, squared_modes: `[frames, D, R, N]`, and their squared magnitudes.
        noisy, previous: The pseudo-observation and the previous estimate in these modes, like `mean`.
        weight: `[frames, D, N]`. A response g has the coefficients (weight·g)·modesᴴ.
        static: `[frames, D, M, N]` the whitened pseudo-observation of the first time polynomial.
        energy, outside_energy: `[frames, D]` per antenna and subcarrier: of the first time polynomial, and of
            all that lies outside the modes.
    """

    mean: Tensor
    variance: Tensor
    llr: Tensor
    modes: Tensor
    squared_modes: Tensor
    noisy: Tensor
    previous: Tensor
    weight: Tensor
    static: Tensor
    energy: Tensor
    outside_energy: Tensor


class ChannelPrior(nn.Module):
    """The denoiser. Its parameters are logarithms of pseudo-counts, in devices, for `empirical_bayes`.

    Attributes:
        log_profile_count, log_doppler_count: Of each delay profile and each Doppler class.
        log_pseudo_count: Of devices at any offset, at any delay and of any power.
        log_sample_count: The weight, in samples, that `_rescaled` gives to the chosen component.
    """

    #: The names of the parameters in release 0.2.
    renamed_parameters: ClassVar = {
        "log_motion_count": "log_doppler_count",
        "log_strangers": "log_pseudo_count",
        "log_trust": "log_sample_count",
    }

    def __init__(self) -> None:
        super().__init__()
        self.log_profile_count = nn.Parameter(torch.full((len(PROFILES),), math.log(0.13)))
        self.log_doppler_count = nn.Parameter(torch.full((len(DOPPLER_SHARES),), math.log(0.25)))
        self.log_pseudo_count = nn.Parameter(torch.full((3,), math.log(2)))
        self.log_sample_count = nn.Parameter(torch.tensor(math.log(3)))
        self.register_load_state_dict_pre_hook(_rename_parameters)

    def initial_state(self, support: Tensor, offset: Tensor, delay: Tensor) -> DeviceState:
        """For the `[frames, D]` devices that a scan has just found at this offset and delay."""
        none = torch.full_like(support, -1)
        unknown = Measurement(torch.zeros_like(offset), torch.ones_like(offset))
        classes = offset.new_zeros(*offset.shape, len(DOPPLER_SHARES))
        profiles = offset.new_zeros(*offset.shape, len(PROFILES))
        return DeviceState(support, offset, delay, none, none, classes, profiles, unknown, unknown, unknown)

    def forward(
        self,
        u: PseudoObservation,
        state: DeviceState,
        prob: Tensor,
        gain: Tensor | None,
        dictionary: AmpDictionary,
        s: AdaptiveSettings,
    ) -> tuple[ChannelPosterior, DeviceState]:
        """The posterior, and the state for the next layer.

        Args:
            prob: `[frames, D]` the candidates' probabilities of activity so far.
            gain: `[frames]` mean power of an active device, if the caller gave it.
        """
        v, mean_noise = u.noise[:, None, None, :, None], harmonic_mean(u.noise)
        shape = (*u.previous.shape[:4], -1)

        # 1. The delay profile and the power, from the mean over the symbols.
        static = (u.previous[:, :, 0] @ u.modes + u.correction[:, :, 0]) * v[:, 0].rsqrt()
        log_power = (dictionary.levels * mean_noise / (dictionary.T * dictionary.N)).log()[:, None]
        profile_weights = bayes.prior_weights(self.log_profile_count.exp(), state.profile_shares, prob)
        level_weights = self._level_weights(log_power, state.measured_power, prob, gain, s)
        weights = profile_weights, level_weights
        static_llr, by_profile, by_level = dictionary.posterior(static, u.noise, state.support, weights, s)
        profile = bayes.likeliest(by_profile, state.profile, s.hysteresis)
        mean_log_power = (by_level * log_power).sum(2)
        spread = (by_level * (log_power - mean_log_power[..., None]).square()).sum(2)
        energy = mean_log_power.exp() * dictionary.T

        # 2. The pseudo-observation in the Karhunen-Loève modes of that profile.
        least = s.least_mode_snr * mean_noise / energy
        modes, squared_modes, mode_variance = dictionary.modes(state.support, profile, least, u.weight)
        used, to_modes = dictionary.supports[state.support], modes.conj_physical().mT
        weight = u.weight[:, None] * used
        previous = _chained(u.previous.flatten(2, 3), u.modes * weight[:, :, None], to_modes).view(shape)
        noisy = previous + (u.correction.flatten(2, 3) @ to_modes).view(shape)
        if s.unwhitened_power:
            energy = energy.maximum(_least_energy(noisy[:, :, 0], mode_variance, u.noise))
        signal, whitened = energy[..., None] * mode_variance, noisy * v.rsqrt()

        # 3. The Doppler class.
        doppler_weights = bayes.prior_weights(self.log_doppler_count.exp(), state.doppler_shares, prob)
        mode_snr = signal / mean_noise[..., None]
        dopplers = _doppler_log_posterior(whitened, mode_snr, doppler_weights, dictionary)
        doppler_shares = dopplers.softmax(2)
        doppler_class = bayes.likeliest(doppler_shares, state.doppler_class, s.hysteresis)

        # 4. The Wiener filter snr/(1 + snr), along the eigenvectors of that class.
        axes = dictionary.doppler_axes[doppler_class]
        axis_variance = dictionary.doppler_variance[doppler_class]
        x = (axes.mT.to(noisy) @ whitened.flatten(3)).view(shape)
        snr = self._rescaled((axis_variance[..., None] * signal[:, :, None])[:, :, :, None] / v, x, s)
        shrink = snr / (1 + snr)
        mean = (axes.to(noisy) @ (shrink * x).flatten(3)).view(shape)
        variance = (axes.square() @ shrink.flatten(3)).view(shape)
        outside_share = (1 - (mode_variance * squared_modes.mean(3)).sum(2)).clamp_min(0)

        # 5. The next offset and delay.
        offset = _offset_error(whitened, mean, doppler_class, dictionary, s)
        delay = bayes.delay_error(static, mean[:, :, 0] @ modes, used, dictionary.ranges.delay_span)
        state, log_occam = self._moved(state, [offset, delay], prob, dictionary.ranges, s)

        # 6. The activity LLR, with f and τ integrated out. Inflating the noise lowers its quadratic term.
        inflation = s.variance_inflation * u.mean_divergence[:, None]
        quadratic = torch.linalg.vecdot(mean[:, :, 0].flatten(2), whitened[:, :, 0].flatten(2)).real
        llr = static_llr + dopplers.logsumexp(2) + log_occam - quadratic * inflation / (1 + inflation)

        posterior = ChannelPosterior(
            mean=mean * v.sqrt(),
            variance=variance * v,
            llr=llr,
            modes=modes,
            squared_modes=squared_modes,
            noisy=noisy,
            previous=previous,
            weight=weight,
            static=static,
            energy=energy,
            outside_energy=energy * axis_variance.sum(2) * outside_share,
        )
        return posterior, state._replace(
            doppler_class=doppler_class,
            profile=profile,
            doppler_shares=doppler_shares,
            profile_shares=by_profile,
            measured_power=Measurement(mean_log_power, spread),
        )

    def _level_weights(
        self, log_power: Tensor, measured: Measurement, prob: Tensor, gain: Tensor | None, s: AdaptiveSettings
    ) -> Tensor:
        """`[frames, D, L]` prior weights of the power levels, from the candidates' `measured` ln β."""
        log_ratio = 0 * log_power if gain is None else log_power - gain.log()[:, None, None]
        anywhere = bayes.log_gain_prior(log_ratio, s).softmax(2)
        shares = bayes.on_grid(measured, log_power, s.level_step_db * math.log(10) / 10 / 2)
        return bayes.prior_weights(self.log_pseudo_count[2].exp() * anywhere, shares, prob)

    def _rescaled(self, snr: Tensor, x: Tensor, s: AdaptiveSettings) -> Tensor:
        """The prior `snr` of the whitened x, `[frames, D, B, M, R]`, moved towards the energy that x shows.

        A real delay profile has peaks and gaps, so each mode of a device gets a factor on its variance. The
        factor is one step of Fisher scoring from 1.
        """
        shrink = snr / (1 + snr)
        score = (shrink * (squared(x) / (1 + snr) - 1)).sum((2, 3), keepdim=True)
        information = shrink.square().sum((2, 3), keepdim=True)
        step = s.mode_step * score / (information + s.mode_step * self.log_sample_count.exp() + 1e-30)
        return snr * (1 + step).clamp_min(s.least_variance_share)

    def _moved(
        self, state: DeviceState, errors: list[Measurement], prob: Tensor, ranges: Ranges, s: AdaptiveSettings
    ) -> tuple[DeviceState, Tensor]:
        """The state with the `errors` of f and τ taken out, and what their integral adds to the LLR."""
        counts, offset_span, delay_span = self.log_pseudo_count.exp(), 2 * ranges.offset, ranges.delay_span
        measured_offset = Measurement(state.offset + errors[0].value, errors[0].variance)
        measured_delay = Measurement(state.delay + errors[1].value, errors[1].variance)
        variance = state.measured_offset.variance
        variance = variance.where(state.doppler_class < 2, s.pooled_offset_variance * variance)
        others = Measurement(state.offset, variance)
        offset, offset_occam = bayes.posterior_mean(measured_offset, others, prob, offset_span, counts[0])
        others = state.measured_delay
        delay, delay_occam = bayes.posterior_mean(measured_delay, others, prob, delay_span, counts[1])
        # The likelihood was taken at the old f and τ, which lie this far below its peak.
        below_peak = sum((e.value.square() / (2 * e.variance)).clamp_max(s.most_newton_gain) for e in errors)
        most_offset, delay_margin = ranges.offset + s.range_margin * offset_span, s.range_margin * delay_span
        state = state._replace(
            offset=offset.clamp(-most_offset, most_offset),
            delay=delay.clamp(ranges.earliest - delay_margin, ranges.latest + delay_margin),
            measured_offset=measured_offset,
            measured_delay=measured_delay,
        )
        return state, offset_occam + delay_occam + below_peak


def _doppler_log_posterior(x: Tensor, snr: Tensor, weights: Tensor, dictionary: AmpDictionary) -> Tensor:
    """`[frames, D, C]` ln(weight · likelihood) of each Doppler class, less a static channel's ln likelihood.

    Args:
        x: `[frames, D, B, M, R]` whitened coefficients.
        snr: `[frames, D, R]` of the first time polynomial.
    """
    # |aᵀx|² = Σ a_b·a_b'·Re(x_b·x_b'*), so one set of products serves every class.
    parts = torch.view_as_real(x)
    scatter = torch.add(*(parts[:, :, :, None] * parts[:, :, None]).sum(4).unbind(-1)).flatten(2, 3)
    axes = dictionary.doppler_axes
    products = (axes[:, :, None] * axes[:, None]).flatten(1, 2).mT.flatten(0, 1)
    energy = (products @ scatter).unflatten(2, dictionary.doppler_variance.shape)
    snr = dictionary.doppler_variance[..., None] * snr[:, :, None, None]
    likelihood = (energy * snr / (1 + snr) - x.shape[3] * snr.log1p()).sum((3, 4))
    terms = likelihood - likelihood[..., :1] + weights.log()
    return terms.maximum(terms.detach().amax(2, keepdim=True) + LEAST_EXPONENT)


def _least_energy(x: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """`[frames, D]` a lower bound on the energy of the unwhitened x, `[frames, D, M, R]`.

    The energy is a factor on the modes' `variance`.

    It is the least-squares fit to the energies above the noise, less two standard deviations.
    """
    excess = ((summed_squares(x, 2) - noise.sum(1)[:, None, None]) * variance).sum(2)
    weight = variance.square().sum(2) + 1e-12
    return (excess - 2 * (noise.square().sum(1, keepdim=True) * weight).sqrt()) / (x.shape[2] * weight)


def _offset_error(
    noisy: Tensor, mean: Tensor, doppler_class: Tensor, dictionary: AmpDictionary, s: AdaptiveSettings
) -> Measurement:
    """The correction to f, from `[frames, D, B, M, R]` whitened coefficients and their filtered form."""
    time, noisy, rows = dictionary.time.to(mean), noisy.flatten(3), mean.flatten(3)
    match = (noisy @ rows.mH).flatten(2) @ (time[:, :, None] * time[:, None]).flatten(1).T
    lagged = (rows @ rows.mH).flatten(2) @ (time[1:].T @ time[:-1]).flatten()
    slope = bayes.phase_slope(match, lagged, dictionary.symbols, 2 * dictionary.ranges.offset)
    fading = s.doppler_blur * dictionary.doppler[doppler_class].square().to(slope.variance)
    return Measurement(slope.value, slope.variance + fading / mean.shape[3])


def _chained(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """a·b·c for a wide b and a tall c, in the cheaper order."""
    return (a @ b) @ c if 2 * a.shape[-2] < b.shape[-2] else a @ (b @ c)


def _rename_parameters(prior: ChannelPrior, weights: dict[str, Any], prefix: str, *_: Any) -> None:
    for old, new in prior.renamed_parameters.items():
        if prefix + old in weights:
            weights[prefix + new] = weights.pop(prefix + old)
