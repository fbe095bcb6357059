"""The adaptive receiver with a learned prior over angle and delay.

The prior is fitted to channel draws in white noise. That is far cheaper than training it through the layers.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.interface import Problem, Recipe
from turbomp_nn.interface.sub_bands import other_grid
from turbomp_nn.link import ChannelModel, SampleChannel, Scenario, make_generator
from turbomp_nn.link.ambiguity import PilotAnalysis
from turbomp_nn.link.antennas import Panel, as_panel, panel_of
from turbomp_nn.link.frames import slope_delay
from turbomp_nn.link.seeding import complex_normal, uniform
from turbomp_nn.operators.modes import beam_matrix, centred, delay_columns, wave
from turbomp_nn.priors.adapter import call_denoiser
from turbomp_nn.priors.beams import BeamPrior
from turbomp_nn.receivers.adaptive import AdaptiveReceiver
from turbomp_nn.receivers.adaptive.array import ArrayStep
from turbomp_nn.receivers.adaptive.grid import Grid
from turbomp_nn.receivers.adaptive.profiles import PROFILES
from turbomp_nn.receivers.static.fit import gaussians_of

_PIECE = 500
# Antennas in a batch, over all its devices.
_BATCH = 768
_SHORTEST_LINE = 4
# A device's energy on one antenna over the noise, in dB. At 0 dB SNR, T=4 and N=72 it is about 23.
_ENERGY_DB = (5.0, 42.0)
# The draws from which a file's own delay profiles are fitted. A file has few links, so this share of the
# average covariance is added to each profile.
_PROFILE_DRAWS, _SHRINKAGE = 3000, 0.05
# Adam's rates for the network and the weights, and for the eigenvectors.
_RATE, _SHAPE_RATE = 5e-3, 1e-3


def _aligned(channel: ChannelModel, s: Scenario, draws: int, generator: torch.Generator) -> Iterator[Tensor]:
    """Batches of channels `[draws, M, N]` as the denoiser sees them: mean delay 0, energy 1 per antenna."""
    for start in range(0, draws, _PIECE):
        count = min(_PIECE, draws - start)
        g = channel.draw(count, s.M, s.N, s.subcarrier_spacing, generator, "train").response
        g = g * wave(slope_delay(g, 1.0), centred(s.N, g))[:, None]
        yield g / (s.N * squared(g).mean((1, 2), keepdim=True) + 1e-30).sqrt()


def _profiles(channel: ChannelModel, s: Scenario, rank: int, generator: torch.Generator) -> Tensor:
    """`[J, N, rank]` square roots of a Gaussian mixture's covariances over the band, each of mean power 1."""
    g = torch.cat(list(_aligned(channel, s, min(_PROFILE_DRAWS, 2**25 // rank**2), generator)))
    rows = g.flatten(0, 1)
    basis = torch.linalg.eigh(rows.mT @ rows.conj()).eigenvectors[:, -rank:]
    counts, covariances = gaussians_of(g @ basis.conj(), s, len(PROFILES), steps=30)
    average = (covariances * counts[:, None, None]).sum(0) / counts.sum()
    values, vectors = torch.linalg.eigh(covariances + _SHRINKAGE * average)
    values = values.clamp_min(0) * (s.N / values.sum(1, keepdim=True))
    return basis.to(vectors) @ (vectors * values.sqrt()[:, None])


def _batch(pool: Tensor, panel: Panel | None, generator: torch.Generator) -> Tensor:
    """Random devices of the pool. A linear array is cut to a random length and steered to a random angle."""
    M = length = pool.shape[1]
    if panel is None:
        length = min(M, round(_SHORTEST_LINE * (1.5 * M / _SHORTEST_LINE) ** float(uniform(generator, 0, 1))))
    start = int(torch.randint(M - length + 1, (), generator=generator, device=pool.device))
    devices = torch.randint(len(pool), (max(8, _BATCH // length),), generator=generator, device=pool.device)
    x = pool[devices, start : start + length]
    if panel is None:
        x = x * wave(uniform(generator, 0, 1, len(x)), centred(length, x))[..., None]
    # The layers estimate a device's power with an error of about 1 dB.
    power = squared(x).sum(2, keepdim=True).mean(1, keepdim=True)
    return x * (10 ** uniform(generator, -0.05, 0.05, len(x), 1, 1) * (power + 1e-6).rsqrt())


def _loss(prior: nn.Module, x: Tensor, panel: Panel, generator: torch.Generator) -> Tensor:
    """Each device's error, plus the gap between its reported variance and the divergence (Stein's lemma)."""
    v = 10 ** (-uniform(generator, *_ENERGY_DB, len(x), 1, 1) / 10)
    noise, to_beams = complex_normal(generator, *x.shape) * v.sqrt(), beam_matrix(panel, x)
    answer = call_denoiser(prior, (to_beams @ (x + noise))[None], v[None])
    error = to_beams.mH @ answer.estimate[0] * (x.shape[1] / len(to_beams)) - x
    error_share = squared(error).sum((1, 2)) / (x.shape[1] * v.flatten())
    stated = answer.variance[0].sum(2).mean(1) / v.flatten()
    found = (noise.conj() * error.detach()).real.sum((1, 2)) / (x.shape[1] * v.flatten())
    # Errors count in units of the noise, as they do in a frame's NMSE. The root balances the SNRs.
    gap = (stated - found).square() / (stated.detach() + 0.1)
    return (error_share + 0.1).sqrt().mean() + 0.1 * gap.mean()


def _sizes(channel: ChannelModel, scenario: Scenario) -> dict[str, Any]:
    """Recorded channels get delay profiles of their own, and the receiver then serves only their grid.

    They include effects of their hardware, such as a filter's roll-off, which the standard profiles lack.
    """
    own = [scenario.N, scenario.subcarrier_spacing, min(scenario.N, 16 + scenario.N // 8)]
    return {"own_profiles": own} if isinstance(channel, SampleChannel) else {}


def _fit_prior(
    receiver: Any, channel: ChannelModel, scenario: Scenario, draws: int, steps: int, seed: int
) -> None:
    """Teach the receiver's prior, in `steps` of Adam, to denoise `draws` channels of the scenario."""
    s, generator = scenario, make_generator(seed, "fit", device=receiver.anchor.device)
    step = receiver.layer.array
    panel_of(step.panel, s.M)
    if own := receiver.options["own_profiles"]:
        roots = _profiles(channel, s, int(own[2]), generator)
        receiver.profile_roots = torch.view_as_real(roots).to(receiver.profile_roots).contiguous()
        if isinstance(step.prior, BeamPrior):
            step.prior.start_from(roots)
    columns = delay_columns(torch.ones(s.N, dtype=torch.bool), torch.zeros((), dtype=torch.complex64))
    pieces = _aligned(channel, s, require_integer("draws", draws), generator)
    pool = torch.cat([g @ columns.to(g).mH for g in pieces])
    named = {name: p for name, p in step.prior.named_parameters() if p.requires_grad}
    if not named:
        return
    groups = [
        {"params": [p], "lr": _SHAPE_RATE if "eigenvectors" in name else _RATE} for name, p in named.items()
    ]
    optimizer, steps = torch.optim.Adam(groups), require_integer("steps", steps, 0)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer,
        lambda done: min(1, (done + 1) / 50) * (0.51 + 0.49 * math.cos(math.pi * done / max(steps, 1))),
    )
    with torch.enable_grad():
        for _ in range(steps):
            x = _batch(pool, step.panel, generator)
            _loss(step.prior, x, panel_of(step.panel, x.shape[1]), generator).backward()
            nn.utils.clip_grad_norm_(named.values(), 1.0)
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()


class SpatialReceiver(AdaptiveReceiver):
    """`AdaptiveReceiver` with an `ArrayStep` in its layer.

    Args:
        array: `[rows, columns, polarisations]` as in `link.antennas.Panel`; None is a linear array with
            half-wavelength spacing.
        width: The number of feature channels in the prior's network; 0 leaves the network out.
        prior: Your own module in the place of `BeamPrior`.
        own_profiles: `[N, subcarrier spacing, rank]` of delay profiles that were fitted to recorded channels.
        channel_prior: The `prior` of `AdaptiveReceiver`.
        adaptive: The other options of `AdaptiveReceiver`.
    """

    kind = "turbo_mp_spatial"
    recipe = Recipe(
        frames=400,
        layers=8,
        batch_size=1,
        learning_rate=1e-4,
        T_range=(2, 8),
        snr_db_range=(-10, 15),
        fit={"draws": 20_000, "steps": 16_000},
    )
    initial_options = staticmethod(_sizes)
    initial_fit = _fit_prior
    needs_fit = True
    profile_roots: Tensor

    def __init__(
        self,
        array: Sequence[int] | None = None,
        width: int = 32,
        prior: nn.Module | None = None,
        own_profiles: Sequence[float] | None = None,
        channel_prior: nn.Module | None = None,
        **adaptive: Any,
    ) -> None:
        super().__init__(prior=channel_prior, **adaptive)
        panel = as_panel(array)
        self.layer.array = ArrayStep(BeamPrior(panel, width) if prior is None else prior, panel)
        self.options |= {"array": None if panel is None else list(panel), "width": width}
        self.options["own_profiles"] = None if own_profiles is None else list(own_profiles)
        self.register_load_state_dict_post_hook(_keep_loaded_weights)
        if own_profiles is not None:
            N, _, rank = map(int, own_profiles)
            self.register_buffer("profile_roots", torch.zeros(len(PROFILES), N, rank, 2))

    def fitted_profiles(self) -> bytes | None:
        if self.options["own_profiles"] is None:
            return None
        if not self.profile_roots.any():
            raise TurboMPError("own_profiles are set by training with channel=file. Leave the option out.")
        return self.profile_roots.cpu().double().numpy().tobytes()

    def check_grid(self, N: int, subcarrier_spacing: float | None = None) -> None:
        if own := self.options["own_profiles"]:
            keys = " channel=file channel.path=FILE"
            if message := other_grid(self.kind, (own[0], own[1]), N, subcarrier_spacing, keys):
                raise TurboMPError(message)

    def grid_of(self, problem: Problem) -> tuple[Grid, PilotAnalysis]:
        own = self.options["own_profiles"]
        return super().grid_of(problem if own is None else problem._replace(spacing=own[1]))


def _keep_loaded_weights(receiver: SpatialReceiver, _: Any) -> None:
    receiver.needs_fit = False
