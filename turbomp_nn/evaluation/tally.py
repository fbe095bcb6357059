"""Running sums over frames, and the 95% intervals that follow from them.

The errors within one frame are correlated, so every interval treats the frame as the independent unit.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from turbomp_nn.evaluation.metrics import (
    channel_energy,
    decibels,
    detection_errors,
    offset_errors,
    squared_error,
)
from turbomp_nn.evaluation.table import Row
from turbomp_nn.interface import Estimate
from turbomp_nn.link import Frames
from turbomp_nn.radio.decoding import Delivered
from turbomp_nn.radio.decoding.counts import count_packets

# What is recorded per frame. The products with the constant "one" are the plain sums.
_COLUMNS = (
    *("one", "error", "energy"),
    *("misses", "false_alarms", "wrong", "active", "inactive", "devices"),
    *("predicted", "layers", "unconverged"),
    # Records of format 1 end here. "examined" is 1 for a frame that has the columns after it.
    *("examined", "frame_error", "offset_error", "offsets"),
    # Records of format 2 end here. The rest is zero unless packets were sent.
    *("packets", "lost_packets", "wrong_packets", "delivered_bits", "resource_elements"),
)
_AT = {name: index for index, name in enumerate(_COLUMNS)}
# Fewer errors than this are too few to estimate how strongly the errors of a frame are correlated.
ENOUGH_ERRORS = 20
# A failed frame is assumed to miss all its active devices, or to give false alarms for this share of all K.
_FALSE_ALARM_BURST = 0.05


def score(
    estimate: Estimate, frames: Frames, thresholds: Tensor | None = None, symbol: int | None = None
) -> Tensor:
    """`[thresholds or 1, frames, columns]` float64, with the channel's error at one `symbol` if given."""
    symbols = None if symbol is None else [symbol]
    active, K = frames.active, frames.scenario.K
    prob = estimate.activity_prob
    decided = estimate.active[None] if thresholds is None else prob >= thresholds.to(prob)[:, None, None]
    misses, false_alarms = detection_errors(decided, active)
    count = active.sum(1)
    none, entries = torch.zeros_like(count), frames.scenario.M * frames.scenario.N
    columns = [
        none + 1,
        squared_error(estimate, frames, symbols),
        channel_energy(frames, symbols),
        misses,
        false_alarms,
        misses + false_alarms,
        count,
        K - count,
        none + K,
        none if estimate.error_var is None or symbols else entries * estimate.error_var.sum(1),
        none if estimate.layers is None else estimate.layers,
        none if estimate.converged is None else ~estimate.converged,
        none + 1,
        misses + false_alarms > 0,
        *offset_errors(estimate, frames),
    ]
    return torch.stack([column.double().expand_as(misses) for column in columns], -1)


def score_packets(got: Delivered, frames: Frames) -> Tensor:
    """`score` of the last estimate, with the packets' columns too."""
    counts, (_, _, symbols, N) = count_packets(got, frames), frames.slot.shape
    bits = 8 * got.payload.shape[1] * (counts.sent - counts.lost)
    columns = torch.stack([*counts, bits, torch.full_like(bits, symbols * N)], 1)
    return torch.cat([score(got.estimate, frames), columns[None].double()], 2)


@dataclass
class Tally:
    """Σ over frames of the products of all recorded quantities; its size does not grow with the frames.

    Attributes:
        products: `[variants, columns, columns]`, with one variant per layer, threshold or symbol.
        batches: Number of batches added.
        notes: Further columns for every row, such as the channel that the receiver was trained on.
    """

    products: Any = field(default_factory=lambda: np.zeros((1, len(_COLUMNS), len(_COLUMNS))))
    batches: int = 0
    notes: Row = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.products = _widened(self.products)

    def add(self, scores: Tensor) -> None:
        """Count one batch, given as from `score`."""
        self.products = self.products + _widened((scores.mT @ scores).cpu().numpy())
        self.batches += 1

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.products + other.products, self.batches + other.batches, self.notes | other.notes)

    def to_record(self) -> dict[str, Any]:
        """The tally as lists and numbers, for JSON."""
        return {
            "columns": list(_COLUMNS),
            "products": self.products.tolist(),
            "batches": self.batches,
            "notes": self.notes,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Tally":
        """The inverse of `to_record`, for records of any format so far."""
        return cls(np.array(record["products"]), record["batches"], record.get("notes", {}))

    @property
    def errors(self) -> int:
        """Misses plus false alarms, in the variant that has fewest. With packets, the lost packets."""
        counted = "lost_packets" if self.products[0, 0, _AT["resource_elements"]] else "wrong"
        return int(self.products[:, 0, _AT[counted]].min())

    def rows(self) -> list[Row]:
        """The results of each variant."""
        return [_summary(products) | self.notes for products in self.products]


def _widened(products: Any) -> Any:
    """With zeros for the columns that an earlier format lacks."""
    missing = len(_COLUMNS) - np.shape(products)[-1]
    return np.pad(products, ((0, 0), (0, missing), (0, missing)))


def _ratio(products: Any, top: str, bottom: str) -> tuple[float, float]:
    """Σa/Σb, and the estimated variance of Σ(a − ratio·b), which is infinite for a single frame."""
    a, b, n = _AT[top], _AT[bottom], products[0, 0]
    if products[0, b] == 0:
        return math.nan, math.inf
    ratio = float(products[0, a] / products[0, b])
    scatter = products[a, a] - 2 * ratio * products[a, b] + ratio**2 * products[b, b]
    return ratio, float(max(scatter, 0) * n / (n - 1)) if n > 1 else math.inf


def _rate(products: Any, name: str, top: str, bottom: str, burst: float) -> Row:
    """An error rate with a Poisson interval, which is widened if the frames vary more than a Poisson count.

    With few errors, the upper end also allows for a failed frame with `burst` errors that was not among the
    samples. This is the gamma interval of Fay and Feuer (1997) for a weighted sum of Poisson counts.
    """
    rate, variance = _ratio(products, top, bottom)
    count, trials, frames = products[0, _AT[top]], products[0, _AT[bottom]], products[0, 0]
    if trials == 0:
        low, high = 0.0, 1.0
    elif count == 0:
        low, high = 0.0, burst * frames * _none_in(frames) / trials
    else:
        cluster = min(max(variance / count, 1), count)
        low = cluster * special.gammaincinv(count / cluster, 0.025) / trials
        unseen = max(cluster, burst) if count < ENOUGH_ERRORS else cluster
        scale = (cluster * count + unseen**2) / (count + unseen)
        high = scale * special.gammaincinv((count + unseen) / scale, 0.975) / trials
    return {name: rate, f"{name}_low": float(low), f"{name}_high": min(float(high), 1.0)}


def _none_in(frames: float) -> float:
    """The upper end of the 95% interval of a probability per frame, if none of the frames had the event."""
    return -math.expm1(math.log(0.025) / frames)


def _frame_errors(bad: int, frames: int) -> Row:
    """The share of frames with a miss or a false alarm, with its exact (Clopper-Pearson) interval."""
    names = ("frame_errors", "frame_error_rate", "frame_error_rate_low", "frame_error_rate_high")
    if frames == 0:
        return dict.fromkeys(names)
    low = float(special.betaincinv(bad, frames - bad + 1, 0.025)) if bad else 0.0
    high = float(special.betaincinv(bad + 1, frames - bad, 0.975)) if bad < frames else 1.0
    return dict(zip(names, (bad, bad / frames, low, high), strict=True))


def _packet_summary(products: Any, total: dict[str, float], burst: float) -> Row:
    if not total["resource_elements"]:
        return {}
    row = {
        **_rate(products, "per", "lost_packets", "packets", burst),
        **{name: int(total[name]) for name in ("packets", "lost_packets", "wrong_packets")},
        "bits_per_resource_element": total["delivered_bits"] / total["resource_elements"],
    }
    # The true channel has no error, and −∞ dB fits no table or plot.
    return row if total["error"] else row | dict.fromkeys(["nmse_db", "nmse_db_low", "nmse_db_high"])


def _summary(products: Any) -> Row:
    total = {name: float(products[0, index]) for name, index in _AT.items()}
    frames = int(total["one"])
    nmse, variance = _ratio(products, "error", "energy")
    margin = math.inf
    if frames > 1 and total["error"] > 0:  # the delta method on the logarithm
        quantile = float(special.stdtrit(frames - 1, 0.975))
        margin = quantile * math.sqrt(variance) / total["error"] * 10 / math.log(10)
    level = decibels(nmse)
    predicted = total["predicted"] and total["energy"]
    lost = max(1, total["active"] / max(frames, 1))
    raised = max(1, _FALSE_ALARM_BURST * total["devices"] / max(frames, 1))
    offset_error = math.sqrt(total["offset_error"] / total["offsets"]) if total["offsets"] else None
    return {
        "frames": frames,
        "nmse_db": level,
        "nmse_db_low": level - margin,
        "nmse_db_high": level + margin,
        **_rate(products, "pe", "wrong", "devices", max(lost, raised)),
        "pe_is_bound": total["wrong"] == 0,
        "misses": int(total["misses"]),
        "false_alarms": int(total["false_alarms"]),
        **_rate(products, "miss_per_active", "misses", "active", lost),
        **_rate(products, "false_alarm_per_inactive", "false_alarms", "inactive", raised),
        **_frame_errors(int(total["frame_error"]), int(total["examined"])),
        "frequency_offset_rmse_hz": offset_error,
        "predicted_nmse_db": decibels(total["predicted"] / total["energy"]) if predicted else None,
        "mean_layers": total["layers"] / frames or None,
        "unconverged_frames": int(total["unconverged"]) if total["layers"] else None,
        **_packet_summary(products, total, lost),
    }
