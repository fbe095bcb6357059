import numpy as np
import pytest
import torch

import turbomp_nn
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.link import TdlChannel, make_generator
from turbomp_nn.link.sionna import CdlChannel, UmaChannel

phy = pytest.importorskip("sionna.phy")


@pytest.mark.parametrize("name", "ABCDE")
def test_our_tdl_matches_sionnas(name):
    phy.config.seed = 1
    gain, delay = phy.channel.tr38901.TDL(name, 600e-9, 3.5e9, device="cpu")(10000, 1, 1.0)
    frequencies = phy.channel.subcarrier_frequencies(72, 15e3)
    theirs = phy.channel.cir_to_ofdm_channel(frequencies.cpu(), gain, delay).reshape(-1, 72)
    ours = TdlChannel(name, 600).draw(10000, 1, 72, 15e3, make_generator(1)).response[:, 0]
    np.testing.assert_allclose(ours.T @ ours.conj() / 1e4, theirs.T @ theirs.conj() / 1e4, atol=0.05)
    assert (ours.abs() ** 4).mean().item() == pytest.approx((theirs.abs() ** 4).mean().item(), rel=0.07)


@pytest.mark.parametrize("model", [CdlChannel, UmaChannel])
def test_sources_are_reproducible_with_unit_power(model):
    channel, state = model(), torch.get_rng_state()
    first, again, other = (channel.draw(5, 4, 72, 15e3, make_generator(seed)).response for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(first.abs().square().mean((1, 2)), torch.ones(5))
    assert channel.draw(0, 4, 72, 15e3, make_generator(1)).response.shape == (0, 4, 72)


@pytest.mark.parametrize(("model", "limit"), [(CdlChannel, -24), (UmaChannel, -25.5)])
def test_mixture_generalises(model, limit):
    frames = turbomp_nn.simulate(frames=24, channel=model(), seed=11)
    mixture, em = (
        nmse_db(turbomp_nn.load(n).on_frames(frames), frames) for n in ("turbo_mp_mixture", "turbo_mp_em")
    )
    assert mixture < min(limit, em - 10)
