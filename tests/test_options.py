"""Every option in the manual's table of receivers changes something."""

import re

import pytest
import torch
from conftest import ROOT

from turbomp_nn import NAMES, Scenario, load, simulate
from turbomp_nn.baselines.statistics import ChannelStatistics
from turbomp_nn.catalog.registry import INFORMED
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.link import TdlChannel

pytestmark = pytest.mark.filterwarnings("ignore::turbomp_nn.ModelFitWarning")
SCHEDULE = ["damping", "residual_rule", "max_layers", "tolerance"]
# For each option, a value other than its default.
OTHER = {
    **{"threshold": 0.0, "damping": 0.3, "residual_rule": False, "max_layers": 2, "tolerance": 0.0},
    **{"Q": 2, "h_updates": 2, "theta_every": 1, "noise_update": "full", "abstain": False, "screen": False},
    **{"head": 2, "tail": 2, "sub_bands": 6, "sweeps": 1, "penalty": 0.3, "layers": 2, "known_gains": False},
    **{"max_offset_hz": 300, "max_doppler_hz": 50, "delay_range_us": [-1, 1], "array": [1, 1, 2]},
    **{"shortlist": True, "candidates": 5, "capacity": 5},
    "statistics": ChannelStatistics(TdlChannel(delay_spread_ns=30)),
}


def documented():
    page = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    table = page.partition("| Name | Options beside `threshold` |\n|---|---|\n")[2].partition("\n\n")[0]
    for row in table.splitlines():
        names, options = row.split("|")[1:3]
        options = re.findall(r"`(\w+)`", re.sub(r"\(.*?\)", "", options)) + SCHEDULE * ("schedule" in options)
        for name in re.findall(r"`(\w+)`", names):
            yield name, ["threshold", *options]


DOCUMENTED = dict(documented())


def test_the_table_lists_every_receiver():
    assert DOCUMENTED.keys() == set(NAMES)


@pytest.mark.parametrize("name", [name for name in DOCUMENTED if name not in ("oracle", "lista")])
def test_every_documented_option_changes_something(name):
    T, N = (16, 1) if name == "turbo_mp_flat" else (2, 72)
    frames = simulate(Scenario(K=150, M=2, T=T, N=N, snr_db=0), 2, seed=5)
    y = torch.cat([frames.y, frames.y[:1].flip(2)])  # the last frame fits no pilots, for `abstain`

    def run(**options):
        receiver = load(name, **options)
        told = (
            {"device_gains": torch.linspace(0.5, 2, 150)}
            if "device_gains" in receiver.side_information
            else {}
        )
        told |= {"noise_var": 1.0} if name == "group_lasso" else {}  # it sets the penalty
        estimate = receiver(y, frames.pilots, diagnose=False, **told)
        return estimate.active, estimate.activity_prob, estimate.channel

    usual = run()
    assert all(map(torch.equal, usual, run()))
    idle = [key for key in DOCUMENTED[name] if all(map(torch.equal, usual, run(**{key: OTHER[key]})))]
    assert idle == []


def test_covariance_ml_gives_a_channel_to_every_detection():
    frames = simulate(Scenario(K=150, M=2, T=2, snr_db=-8), 3)
    built = load("covariance_ml", threshold=0.01).on_frames(frames)
    called = load("covariance_ml").on_frames(frames, threshold=0.01)
    assert (built.active & (built.activity_prob < 0.5)).any()
    assert torch.equal(built.channel.flatten(2).any(2), built.active)
    assert torch.equal(built.channel, called.channel)


def test_covariance_ml_leaves_unused_elements_out_of_its_noise():
    frames, used = simulate(Scenario(K=200, M=4, T=4, activity_rate=0.08), 2), torch.arange(72) < 36
    estimate = load("covariance_ml")(frames.y * used, frames.pilots.dense() * used)
    assert (estimate.active != frames.active).sum() <= 2


@pytest.mark.parametrize("name", INFORMED)
def test_informed_baselines_follow_the_subcarrier_spacing(name):
    frames = simulate(Scenario(K=150, M=2, T=2, subcarrier_spacing=6e4), 2)
    told = load(name).on_frames(frames)
    built = load(name, statistics=ChannelStatistics(subcarrier_spacing=6e4))
    torch.testing.assert_close(told.channel, built(frames.y, frames.pilots, 0.1, 1.0, 0.05).channel)
    assert nmse_db(told, frames) != nmse_db(load(name)(frames.y, frames.pilots, 0.1, 1.0, 0.05), frames)
