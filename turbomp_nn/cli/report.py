"""`turbomp-report`: gather the jobs of a sweep."""

import argparse
import re
import sys
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from turbomp_nn._internal.atomic import digest, read_record
from turbomp_nn.cli.app import Settings, friendly_errors
from turbomp_nn.cli.evaluate import INNER_KEYS
from turbomp_nn.cli.identity import shared_differences
from turbomp_nn.cli.jobs import JOB_FILE, JOB_VERSION, TALLIES_FILE
from turbomp_nn.errors import TurboMPError
from turbomp_nn.evaluation.monte_carlo import POINT_VERSION, labelled_rows
from turbomp_nn.evaluation.plots.curves import plot_curves
from turbomp_nn.evaluation.plots.figures import save_figure
from turbomp_nn.evaluation.table import Row, distinct, format_table, parse, read_rows, write_rows
from turbomp_nn.evaluation.tally import Tally

_TROUBLE = {
    "pending": "missing (never started)",
    "running": "unfinished (running or killed)",
    "failed": "failed",
}
# More than this many panels make an unreadable figure.
_MAX_PANELS = 24


@dataclass
class _Point:
    """One receiver at one setting. `identity` leaves out the shard."""

    overrides: Row
    labels: Row
    identity: Settings
    shards: dict[int, Tally] = field(default_factory=dict)


def _joined_across_releases(points: list[_Point]) -> list[_Point]:
    """Join the shards of a point that the same command ran partly before and partly after an upgrade."""
    joined: list[_Point] = []
    for point in points:
        for other in joined if point.identity["trial"]["shards"] > 1 else ():
            if (
                point.overrides == other.overrides
                and not shared_differences(point.labels, other.labels)
                and shared_differences(point.identity, other.identity) == ["release"]
                and point.shards.keys().isdisjoint(other.shards)
            ):
                other.shards |= point.shards
                releases = " and ".join(sorted(p.identity["release"] for p in (point, other)))
                warnings.warn(f"Shards from releases {releases} are counted together.", stacklevel=2)
                break
        else:
            joined.append(point)
    return joined


def _overrides(job: Settings) -> Row:
    pairs = (override.partition("=") for override in job["overrides"])
    return {key: parse(value.strip("'\"")) for key, _, value in pairs if key not in ("shard", "shards")}


def gather(root: Path) -> tuple[list[Row], list[str], list[str]]:
    """The rows of all finished jobs with shards merged, the keys that may vary, and what went wrong."""
    paths = sorted(root.rglob(JOB_FILE))
    if not paths:
        raise TurboMPError(
            f"There is no job under {root}. Name the output_dir of a training or evaluation sweep."
        )
    rows: list[Row] = []
    keys: dict[str, None] = {}
    trouble = []
    points: dict[str, _Point] = {}
    for path in paths:
        name = path.parent.relative_to(root)
        try:
            job = read_record(path, JOB_VERSION)
            if job["state"] != "finished":
                trouble.append(f"{name}: {_TROUBLE[job['state']]} {job.get('error', '')}".strip())
                continue
            own = _overrides(job)
            keys |= dict.fromkeys(own)
            if job["command"] == "train" or job["identity"].get("measure") == "channel_model":
                rows += [
                    {"job": str(name)} | row | _extra(own, row)
                    for row in read_rows(path.with_name("results.csv"))
                ]
                continue
            for point in read_record(path.with_name(TALLIES_FILE), POINT_VERSION)["points"]:
                identity, labels = point["identity"], point["labels"] | _extra(own, point["labels"])
                keys |= dict.fromkeys(point["labels"])
                shard = identity["trial"].pop("shard")
                shards = points.setdefault(digest([labels, identity]), _Point(own, labels, identity)).shards
                shards[shard] = Tally.from_record(point["tally"])
        except TurboMPError as error:
            trouble.append(f"{name}: unreadable. {error}")
    for whole in _joined_across_releases(list(points.values())):
        labels, trial, shards = whole.labels, whole.identity["trial"], whole.shards
        if absent := sorted(set(range(trial["shards"])) - shards.keys()):
            trouble.append(
                f"shards {absent} of {trial['shards']} are missing, so their frames are not counted"
            )
        merged = sum((shards[shard] for shard in sorted(shards)), Tally())
        rows += [labels | row for row in labelled_rows(merged, trial["measure"])]
    return rows, list(keys), list(dict.fromkeys(trouble))


def _extra(overrides: Row, row: Row) -> Row:
    """Overrides that the row lacks. A result's `frames` counts what was scored, so the setting is renamed."""
    renamed = {"frames_setting" if key == "frames" else key: value for key, value in overrides.items()}
    return {key: value for key, value in renamed.items() if key not in row}


def _plot(root: Path, rows: list[Row], keys: list[str]) -> list[Path]:
    written = []
    inner = [key for key in INNER_KEYS if distinct(rows, key)]
    for x in inner or keys or ["receiver"]:
        split, count = [key for key in keys if key != x], 1
        for key in split:
            count *= len(distinct(rows, key))
        for y in ("nmse_db", "pe", "per") if count <= _MAX_PANELS else ():
            # A training's Pe has no interval, so a zero has no place on the logarithmic axis.
            shown = [row for row in rows if y != "pe" or row.get("pe") or row.get("pe_high")]
            if distinct(shown, y):
                stem = f"report_{y}_vs_{re.sub(r'[^A-Za-z0-9]+', '_', x)}"
                save_figure(plot_curves(shown, x, y, split), root / f"{stem}.png", root / f"{stem}.pdf")
                written.append(root / f"{stem}.png")
    return written


def main(arguments: Any = None) -> None:
    """Entry point. The exit status is 1 if any job failed or is missing."""
    parser = argparse.ArgumentParser(description="Gather a sweep into report.csv, a table and plots.")
    parser.add_argument("directory", type=Path, help="the sweep's output_dir")
    root = parser.parse_args(arguments).directory.expanduser()
    with friendly_errors():
        rows, keys, trouble = gather(root)
        if rows:
            hidden = ("receiver", "frames", "baseline")
            keys = [k for k in [*keys, "frames_setting"] if k not in hidden and len(distinct(rows, k)) > 1]
            write_rows(root / "report.csv", rows)
            print(format_table(rows, keys + [key for key in INNER_KEYS if distinct(rows, key)]))
            print(
                f"Results: {root / 'report.csv'}",
                *(f"Plot: {path}" for path in _plot(root, rows, keys)),
                sep="\n",
            )
    if trouble:
        sys.exit("\n  ".join(["The sweep is incomplete. Run its command again to finish it.", *trouble]))
