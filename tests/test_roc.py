"""The ROC, the equal-error rate and the misses at a given false-alarm rate."""

import json
import math

import numpy as np
import pytest
import torch
from conftest import SMALL_KEYS, rows_of
from scipy.stats import norm

from turbomp_nn import Estimate, Scenario, TurboMPError, load
from turbomp_nn.evaluation.monte_carlo import Trial, labelled_rows, run_point
from turbomp_nn.evaluation.roc import Roc
from turbomp_nn.evaluation.table import format_table
from turbomp_nn.evaluation.tally import Tally
from turbomp_nn.link import TdlChannel

# Each is increasing, so none changes the ROC.
SCALES = {
    "plain": lambda x: x,
    "llr up to 1e8": lambda x: np.sinh(np.clip(4 * (x - 0.7), -19, 19)),
    "tiny": lambda x: 1e-60 * np.exp(x),
    "offset": lambda x: 1e6 + x,
    "energy of 256 antennas": lambda x: 1 + x / 16 + np.expm1(4 * np.maximum(x - 3, 0)),
}


def roc_of(statistic, active):
    llr = torch.from_numpy(statistic)
    return Roc.of(Estimate(llr.sigmoid(), llr, llr, activity_llr=llr), torch.from_numpy(active))


def gaussians(rng, frames, K, distance):
    active = rng.random((frames, K)) < 0.1
    return rng.standard_normal((frames, K)) + distance * active, active


@pytest.mark.parametrize("scale", SCALES)
def test_the_rates_equal_those_of_the_sorted_statistic_at_any_scale(scale):
    x, active = gaussians(np.random.default_rng(0), 200, 1000, 4)
    alarms = (~active).sum() - (~active).ravel()[x.argsort(None)].cumsum()
    miss, alarm = active.ravel()[x.argsort(None)].cumsum() / active.sum(), alarms / (~active).sum()
    statistic = SCALES[scale](x)
    roc = roc_of(statistic, active)
    row = roc.summary(1e-3)
    assert row["equal_error_rate"] == pytest.approx(np.maximum(miss, alarm).min(), rel=0.01)
    assert row["miss_at_false_alarm"] == pytest.approx(miss[alarm <= 1e-3].min(), rel=0.02)
    assert row["equal_error_rate_low"] < norm.sf(2) < row["equal_error_rate_high"]
    assert len(json.dumps(roc.to_record())) < 40_000
    rows = roc.rows()
    assert 40 < len(rows) < 64 and rows[0]["false_alarm_per_inactive"] == 1 == rows[-1]["miss_per_active"]
    for row in rows:
        decided = statistic >= row["llr_threshold"]
        assert (row["misses"], row["false_alarms"]) == ((active & ~decided).sum(), (decided & ~active).sum())


def test_parts_add_up_to_the_whole_in_any_order_and_through_their_records():
    rng = np.random.default_rng(1)
    x, active = gaussians(rng, 40, 500, 3)
    x[:9] *= 1e5
    x[rng.random(x.shape) < 0.1], x[0, :3] = 0, [math.inf, -math.inf, math.nan]
    parts = [roc_of(*part) for part in zip(*(np.split(a, [1, 9, 30]) for a in (x, active)), strict=True)]
    first, *others = (Roc.from_record(json.loads(json.dumps(parts[i].to_record()))) for i in (2, 0, 3, 1))
    assert sum(others, first).to_record() == roc_of(x, active).to_record()


def test_tied_devices_are_decided_at_random():
    # Half of the active devices share the value 0 with all the inactive ones: miss = (1 − alarm)/2.
    statistic, active = np.array([[0.0] * 8 + [5, 5]]), np.arange(10)[None] >= 6
    row = roc_of(statistic, active).summary(0.1)
    assert (row["equal_error_rate"], row["miss_at_false_alarm"]) == pytest.approx((1 / 3, 0.45))


@pytest.mark.parametrize("bad_share", [0, 0.2])
def test_the_intervals_cover_the_truth_when_errors_come_in_bad_frames(bad_share):
    rng, covered, widths = np.random.default_rng(2), [], []
    rate = (1 - bad_share) * norm.sf(1.5) + bad_share * norm.sf(0.25)
    for _ in range(60):
        distance = np.where(rng.random((60, 1)) < bad_share, 0.5, 3)
        x, active = gaussians(rng, 60, 200, distance)
        x = x.round(1)  # fewer bins, for speed
        row = roc_of(x - distance / 2, active).summary(rate)
        names = ("equal_error_rate", "miss_at_false_alarm")
        covered.append([row[f"{name}_low"] < rate < row[f"{name}_high"] for name in names])
        widths.append([row["equal_error_rate"], row["equal_error_rate_high"] - row["equal_error_rate_low"]])
    estimates, width = np.transpose(widths)
    assert (np.mean(covered, 0) >= 0.9).all() and width.mean() < 2 * 3.92 * estimates.std()


def test_the_statistic_ranks_devices_whose_probability_is_zero():
    inner = load("turbo_mp_em")

    def receiver(y, pilots, hard=False, **told):
        estimate = inner(y, pilots, **told, diagnose=False)
        llr = estimate.activity_prob.double().logit()
        return Estimate(0 * llr, estimate.coefficients, estimate.basis, activity_llr=None if hard else llr)

    def hard(y, pilots, **told):
        return receiver(y, pilots, True, **told)

    scenario, trial = Scenario(K=100, M=2, T=2), Trial(4, measure="roc")
    ranked, tied = run_point([receiver, hard], scenario, TdlChannel(), trial)
    assert ranked.rows()[0]["equal_error_rate"] < 0.05 and tied.rows()[0]["equal_error_rate"] == 0.5
    assert "pe" not in labelled_rows(ranked, "roc")[0]
    assert (
        len(format_table([{"receiver": "a"} | row for row in labelled_rows(ranked, "roc")], []).splitlines())
        == 2
    )
    earlier = Tally.from_record(ranked.to_record() | {"roc": None})
    assert "equal_error_rate" not in (earlier + ranked).rows()[0]


def test_a_sharded_roc_equals_the_unsplit_one(command, tmp_path, monkeypatch):
    for module in ("evaluate", "report"):  # drawn, but not rendered
        monkeypatch.setattr(f"turbomp_nn.cli.{module}.save_figure", lambda *arguments: None)
    keys = [*SMALL_KEYS, "snr_db=-12", "batch_size=4", "frames=12", "measure=roc", "false_alarm_rate=0.01"]
    command("evaluate", *keys, "output_dir=whole")
    command("evaluate", "-m", *keys, "shards=2", "shard=0,1", "output_dir=split")
    command("report", "split")
    whole, merged = rows_of(tmp_path / "whole/results.csv"), rows_of(tmp_path / "split/report.csv")
    names = ("llr_threshold", "misses", "false_alarms", "equal_error_rate", "miss_at_false_alarm_high")
    assert [[row[name] for name in names] for row in merged] == [
        [row[name] for name in names] for row in whole
    ]
    assert (
        len(whole) > 20 and float(whole[0]["miss_at_false_alarm"]) > float(whole[0]["equal_error_rate"]) > 0
    )


def test_a_false_alarm_rate_is_refused_where_it_has_no_effect():
    with pytest.raises(TurboMPError, match="measure=final"):
        Trial(measure="symbols", false_alarm_rate=0.01)
