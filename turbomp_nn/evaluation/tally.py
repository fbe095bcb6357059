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

from turbomp_nn.evaluation import metrics
from turbomp_nn.evaluation.intervals import failed_frame, rate_interval, unseen_burst, with_interval
from turbomp_nn.evaluation.roc import Roc
from turbomp_nn.evaluation.table import Row
from turbomp_nn.interface import Estimate
from turbomp_nn.link import Frames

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


def score(
    estimate: Estimate, frames: Frames, thresholds: Tensor | None = None, symbol: int | None = None
) -> Tensor:
    """`[thresholds or 1, frames, columns]` float64, with the channel's error at one `symbol` if given."""
    symbols = None if symbol is None else [symbol]
    active, K = frames.active, frames.scenario.K
    prob = estimate.activity_prob
    decided = estimate.active[None] if thresholds is None else prob >= thresholds.to(prob)[:, None, None]
    misses, false_alarms = metrics.detection_errors(decided, active)
    count = active.sum(1)
    none, entries = torch.zeros_like(count), frames.scenario.M * frames.scenario.N
    columns = [
        none + 1,
        metrics.squared_error(estimate, frames, symbols),
        metrics.channel_energy(frames, symbols),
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
        *metrics.offset_errors(estimate, frames),
    ]
    return torch.stack([column.double().expand_as(misses) for column in columns], -1)


@dataclass
class Tally:
    """Σ over frames of the products of all recorded quantities; its size does not grow with the frames.

    Attributes:
        products: `[variants, columns, columns]`, with one variant per layer, threshold or symbol.
        batches: Number of batches added.
        notes: Further columns for every row, such as the channel that the receiver was trained on.
            A `false_alarm_rate` among them asks for the misses at that rate.
        roc: The histogram of the activity statistic, if the measure keeps one.
    """

    products: Any = field(default_factory=lambda: np.zeros((1, len(_COLUMNS), len(_COLUMNS))))
    batches: int = 0
    notes: Row = field(default_factory=dict)
    roc: Roc | None = None

    def __post_init__(self) -> None:
        self.products = _widened(self.products)

    def add(self, scores: Tensor, roc: Roc | None = None) -> None:
        """Count one batch, given as from `score`."""
        self.products = self.products + _widened((scores.mT @ scores).cpu().numpy())
        self.batches += 1
        self.roc = _merged(self.roc, roc)

    def __add__(self, other: "Tally") -> "Tally":
        notes, roc = self.notes | other.notes, _merged(self.roc, other.roc)
        return Tally(self.products + other.products, self.batches + other.batches, notes, roc)

    def to_record(self) -> dict[str, Any]:
        """The tally as lists and numbers, for JSON."""
        return {
            "columns": list(_COLUMNS),
            "products": self.products.tolist(),
            "batches": self.batches,
            "notes": self.notes,
            "roc": self.roc and self.roc.to_record(),
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Tally":
        """The inverse of `to_record`, for records of any format so far."""
        roc = Roc.from_record(record["roc"]) if record.get("roc") else None
        return cls(np.array(record["products"]), record["batches"], record.get("notes", {}), roc)

    @property
    def errors(self) -> int:
        """Misses plus false alarms, in the variant that has fewest. With packets, the lost packets."""
        counted = "lost_packets" if self.products[0, 0, _AT["resource_elements"]] else "wrong"
        return int(self.products[:, 0, _AT[counted]].min())

    def rows(self) -> list[Row]:
        """The results of each variant."""
        roc, ranking = self.roc, {}
        # Frames that a release before 0.4 counted are not in the histogram.
        if roc and roc.has_both_classes and roc.frames == self.products[0, 0, 0]:
            ranking = roc.summary(self.notes.get("false_alarm_rate"))
        return [_summary(products) | ranking | self.notes for products in self.products]


def _merged(first: Roc | None, second: Roc | None) -> Roc | None:
    return first + second if first and second else first or second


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
    """An error rate with its interval. A failed frame would have `burst` errors."""
    rate, variance = _ratio(products, top, bottom)
    count, trials, frames = products[0, _AT[top]], products[0, _AT[bottom]], products[0, 0]
    ends = rate_interval(count, variance, trials, frames, unseen_burst(count, burst)) if trials else (0, 1)
    return with_interval(name, rate, *ends)


def _frame_errors(bad: int, frames: int) -> Row:
    """The share of frames with a miss or a false alarm, with its exact (Clopper-Pearson) interval."""
    if frames == 0:
        return dict.fromkeys(["frame_errors", *with_interval("frame_error_rate", 0, 0, 0)])
    low = float(special.betaincinv(bad, frames - bad + 1, 0.025)) if bad else 0.0
    high = float(special.betaincinv(bad + 1, frames - bad, 0.975)) if bad < frames else 1.0
    return {"frame_errors": bad} | with_interval("frame_error_rate", bad / frames, low, high)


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
        margin = special.stdtrit(frames - 1, 0.975) * math.sqrt(variance) / total["error"] * 10 / math.log(10)
    level = metrics.decibels(nmse)
    predicted = total["energy"] and total["predicted"] / total["energy"]
    lost, raised = failed_frame(total["active"], total["devices"], frames)
    offset_error = math.sqrt(total["offset_error"] / total["offsets"]) if total["offsets"] else None
    return {
        "frames": frames,
        **with_interval("nmse_db", level, level - margin, level + margin),
        **_rate(products, "pe", "wrong", "devices", max(lost, raised)),
        "pe_is_bound": total["wrong"] == 0,
        "misses": int(total["misses"]),
        "false_alarms": int(total["false_alarms"]),
        **_rate(products, "miss_per_active", "misses", "active", lost),
        **_rate(products, "false_alarm_per_inactive", "false_alarms", "inactive", raised),
        **_frame_errors(int(total["frame_error"]), int(total["examined"])),
        "frequency_offset_rmse_hz": offset_error,
        "predicted_nmse_db": metrics.decibels(predicted) if predicted else None,
        "mean_layers": total["layers"] / frames or None,
        "unconverged_frames": int(total["unconverged"]) if total["layers"] else None,
        **_packet_summary(products, total, lost),
    }
