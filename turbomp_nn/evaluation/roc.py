"""The ROC: misses and false alarms at every threshold on `Estimate.activity_llr`.

The statistic is counted in a histogram whose bins are floating-point numbers with a shortened mantissa, so
its scale does not matter. The mantissa is as long as `_BINS` occupied bins allow. That length depends only on
the set of values, so shards add up to exactly the histogram of the unsplit evaluation.

The counts at the bins' edges are exact. Between two edges the curve is a straight line, which is what a
detector reaches that decides the devices of that bin at random. The same holds for devices that are tied.
"""

import base64
import zlib
from bisect import bisect_left
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from turbomp_nn.errors import TurboMPError
from turbomp_nn.evaluation.intervals import failed_frame, rate_interval, unseen_burst, with_interval
from turbomp_nn.evaluation.table import Row
from turbomp_nn.interface import Estimate

_BINS = 4096
# A curve has about this many rows.
_STEPS = 60


@dataclass(frozen=True)
class Roc:
    """The histogram of a receiver's statistic. Two of them are merged with `+`.

    Attributes:
        bins: `[B]` ascending int64. Each is the bit pattern of a float64's magnitude, with the float's sign,
            shifted right by `shift` bits.
        counts: `[4, B]` int64. The first two rows count the active and the inactive devices. The others hold
            what these devices add to Σ misses² and to Σ false alarms², with both sums over the frames.
    """

    bins: Any
    counts: Any
    shift: int
    frames: int

    @classmethod
    def of(cls, estimate: Estimate, active: Tensor) -> "Roc":
        """Of one batch. Without `activity_llr`, the statistic is the logit of the probability."""
        llr = estimate.activity_llr
        if llr is None:
            llr = estimate.activity_prob.double().clamp(0, 1).logit()
        if llr.shape != active.shape:
            raise TurboMPError(f"activity_llr must be [frames, K], not {list(llr.shape)}.")
        # As in `Estimate.active`, a NaN passes no threshold.
        llr, order = llr.detach().double().where(~llr.isnan(), -np.inf).sort(1)
        sent = active.gather(1, order).cpu().numpy()
        bits = llr.abs().cpu().numpy().view(np.int64)
        # The r-th error of a frame raises the square of its count by 2r − 1.
        missed, raised = sent.cumsum(1), (~sent)[:, ::-1].cumsum(1)[:, ::-1]
        counts = np.stack([sent, ~sent, sent * (2 * missed - 1), ~sent * (2 * raised - 1)])
        bins = np.where((llr < 0).cpu().numpy(), -bits, bits)
        return cls._binned(bins.ravel(), counts.reshape(4, -1), 0, len(sent))

    @classmethod
    def _binned(cls, bins: Any, counts: Any, shift: int, frames: int) -> "Roc":
        """From bins in any order, which may repeat and may be too many."""
        order = bins.argsort()
        bins = bins[order]
        more = bisect_left(range(64), True, key=lambda bits: len(np.diff(bins >> bits).nonzero()[0]) < _BINS)
        bins, starts = np.unique(bins >> more, return_index=True)
        return cls(bins, np.add.reduceat(counts[:, order], starts, 1), shift + more, frames)

    def __add__(self, other: "Roc") -> "Roc":
        shift = max(self.shift, other.shift)
        bins = np.concatenate([roc.bins >> (shift - roc.shift) for roc in (self, other)])
        return self._binned(bins, np.hstack([self.counts, other.counts]), shift, self.frames + other.frames)

    def to_record(self) -> dict[str, Any]:
        """For JSON."""
        table = np.vstack([np.diff(self.bins, prepend=0), self.counts]).astype("<i8")
        packed = base64.b64encode(zlib.compress(table.tobytes())).decode()
        return {"table": packed, "shift": self.shift, "frames": self.frames}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Roc":
        """The inverse of `to_record`."""
        table = np.frombuffer(zlib.decompress(base64.b64decode(record["table"])), "<i8").reshape(5, -1)
        return cls(table[0].cumsum(), table[1:], record["shift"], record["frames"])

    @property
    def has_both_classes(self) -> bool:
        """Whether active and inactive devices were seen. Otherwise there is no curve."""
        return bool(self.counts[:2].any(1).all())

    def _errors(self) -> Any:
        """`[4, B + 1]` misses, false alarms and their Σ of squares, at each bin's edge and above all."""
        below = np.pad(self.counts.cumsum(1), ((0, 0), (1, 0))).astype(float)
        below[1::2] = below[1::2, -1:] - below[1::2]
        return below

    def _rates(self, decisive: Any = None) -> Any:
        """`[3, 2, B + 1]` the rates of misses and of false alarms, and the two ends of their intervals.

        An interval allows for a failed frame if the rate stands for few errors. If `decisive` `[2, 1]` is
        given, those two rates decide that for all thresholds.
        """
        (count, squares), n = np.split(self._errors(), 2), self.frames
        trials = self.counts[:2].sum(1, keepdims=True)
        variance = (n * squares - count**2) / (n - 1) if n > 1 else np.inf
        failed = np.array(failed_frame(trials[0, 0], trials.sum(), n))[:, None]
        burst = unseen_burst(count if decisive is None else decisive * trials, failed)
        return np.stack([count / trials, *rate_interval(count, variance, trials, n, burst)])

    def summary(self, false_alarm_rate: float | None = None) -> Row:
        """The equal-error rate, and the misses per active device at `false_alarm_rate` if that is given.

        An interval's ends are the same point on the curves through both rates' lower and upper ends.
        """
        row: Row = {}
        curve = self._errors()[:2] / self.counts[:2].sum(1, keepdims=True)
        targets = {"miss_at_false_alarm": false_alarm_rate} if false_alarm_rate else {}
        for name, target in {"equal_error_rate": None, **targets}.items():
            miss = _miss_rate(curve, target)
            curves = self._rates(np.array([[miss], [target or miss]]))
            row |= with_interval(name, *(_miss_rate(one, target) for one in curves))
        return row

    def rows(self) -> list[Row]:
        """The whole curve, at thresholds that are evenly spread along it on logarithmic axes."""
        (misses, alarms, *_), rates, edges = self._errors(), self._rates(), self.bins << self.shift
        thresholds = np.append(np.sign(edges) * np.abs(edges).view(np.float64), np.inf)
        along = np.log1p(misses) - np.log1p(alarms)
        _, chosen = np.unique(np.floor((along - along[0]) / np.ptp(along) * _STEPS), return_index=True)
        return [
            {"llr_threshold": float(thresholds[i]), "misses": int(misses[i]), "false_alarms": int(alarms[i])}
            | with_interval("miss_per_active", *rates[:, 0, i])
            | with_interval("false_alarm_per_inactive", *rates[:, 1, i])
            for i in chosen
        ]


def _miss_rate(curve: Any, false_alarm_rate: float | None) -> float:
    """Where the false alarms of a `[2, thresholds]` curve fall to the given rate, or to the miss rate."""
    miss, excess = curve[0], curve[1] - (false_alarm_rate or curve[0])
    after = np.argmax(excess <= 0) if (excess <= 0).any() else len(excess) - 1
    pair = [after, max(after - 1, 0)]
    return float(np.interp(0, excess[pair], miss[pair]) if excess[after] < 0 else miss[after])
