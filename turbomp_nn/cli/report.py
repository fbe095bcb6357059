"""`turbomp-report`: gather the jobs of a sweep."""

import argparse
import re
import sys
import warnings
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir

from turbomp_nn._internal.atomic import digest, read_record, write_text
from turbomp_nn._internal.record import differences, flatten
from turbomp_nn._internal.resources import shipped
from turbomp_nn.cli.app import Settings, friendly_errors, plain
from turbomp_nn.cli.jobs import JOB_FILE, JOB_VERSION, TALLIES_FILE
from turbomp_nn.cli.sweep import override_key
from turbomp_nn.errors import TurboMPError, require_choice
from turbomp_nn.evaluation.intervals import bounded
from turbomp_nn.evaluation.latex import latex_table
from turbomp_nn.evaluation.monte_carlo import POINT_VERSION, labelled_rows
from turbomp_nn.evaluation.plots.curves import panel_settings, plot_curves, usual_axes
from turbomp_nn.evaluation.plots.figures import PlotSettings, save_figure
from turbomp_nn.evaluation.table import Row, distinct, format_table, parse, read_rows, write_rows
from turbomp_nn.evaluation.tally import Tally

_TROUBLE = {"pending": "missing (never started)", "running": "unfinished (running or killed)"}
# More than this many panels make an unreadable figure.
_MAX_PANELS = 24
# Overrides that are no setting of a row: they split the frames, or choose which rows there are.
_NO_SETTING = ("shard", "shards", "receiver", "baseline")


@dataclass
class _Point:
    """One receiver at one setting. `identity` leaves out the shard.

    `overrides` holds the jobs' keys, with None for those on which the result does not depend.
    """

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
                and not differences(point.labels, other.labels)
                and list(differences(flatten(point.identity), flatten(other.identity))) == ["release"]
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
    """A job's keys as columns. A result's `frames` counts what was scored, so the setting is renamed."""
    pairs = (override.partition("=") for override in job["overrides"])
    values = {"frames_setting" if key == "frames" else key: parse(v.strip("'\"")) for key, _, v in pairs}
    return {key: values[key] for key in values if key not in _NO_SETTING and not key.startswith("sweep")}


def gather(root: Path) -> tuple[list[Row], list[str], list[str]]:
    """One row per receiver and setting with shards merged, the keys that may vary, and what went wrong."""
    paths = sorted(root.rglob(JOB_FILE))
    if not paths:
        raise TurboMPError(f"There is no job under {root}. Name the output_dir of a sweep.")
    found: list[tuple[Row, Row]] = []
    typed: Row = {}
    trouble = []
    points: dict[str, _Point] = {}
    for path in paths:
        name = path.parent.relative_to(root)
        try:
            job = read_record(path, JOB_VERSION)
            if job["state"] != "finished":
                trouble.append(f"{name}: " + _TROUBLE.get(job["state"], f"failed {job.get('error', '')}"))
                continue
            own = _overrides(job)
            typed |= dict.fromkeys(own, "default")  # what a job had that left the key out
            if job["command"] == "train" or job["identity"].get("measure") == "channel_model":
                rows = read_rows(path.with_name("results.csv"))
                found += [({"job": str(name)} | bounded(row), own) for row in rows]
                continue
            for record in read_record(path.with_name(TALLIES_FILE), POINT_VERSION)["points"]:
                identity, labels = record["identity"], record["labels"]
                shard = identity["trial"].pop("shard")
                point = points.setdefault(digest([labels, identity]), _Point(own, labels, identity))
                # Several jobs measure the same point if they differ in another receiver's keys.
                point.overrides = point.overrides | dict.fromkeys(differences(point.overrides, own))
                point.shards[shard] = Tally.from_record(record["tally"])
        except TurboMPError as error:
            trouble.append(f"{name}: unreadable. {error}")
    for whole in _joined_across_releases(list(points.values())):
        trial, shards = whole.identity["trial"], whole.shards
        if absent := sorted(set(range(trial["shards"])) - shards.keys()):
            trouble.append(f"shards {absent} of {trial['shards']} are missing; their frames are not counted")
        merged = sum((shards[shard] for shard in sorted(shards)), Tally())
        found += [(whole.labels | row, whole.overrides) for row in labelled_rows(merged, trial["measure"])]
    rows = [row | typed | own | row for row, own in found]  # a row's own columns come first, and prevail
    keys = dict.fromkeys([*typed, *(key for point in points.values() for key in point.labels)])
    return rows, [key for key in keys if key != "receiver"], list(dict.fromkeys(trouble))


def _plot_settings(words: list[str]) -> PlotSettings:
    """From words such as plot.size=column, in the grammar of `turbomp-evaluate`."""
    for key in map(override_key, words):
        require_choice("key", ".".join(key.split(".")[:2]), [f"plot.{f.name}" for f in fields(PlotSettings)])
    with initialize_config_dir(str(shipped("configs")), version_base="1.3"):
        return PlotSettings(**plain(compose("evaluate", words).plot))


def _draw(root: Path, rows: list[Row], keys: list[str], plot: PlotSettings) -> None:
    """Each score against each swept key, unless `plot` chooses one."""
    usual = [y for y in ("nmse_db", "pe", "per", "equal_error_rate") if distinct(rows, y)]
    scores = [plot.y] if plot.y else [None] if distinct(rows, "llr_threshold") else usual
    pairs = (usual_axes(rows, [key], replace(plot, y=y)) for key in keys or ["receiver"] for y in scores)
    for x, y in dict.fromkeys(pairs):
        split, path = [key for key in keys if key != x], root / re.sub(r"\W+", "_", f"report_{y}_vs_{x}")
        if (count := len(panel_settings(rows, split))) > _MAX_PANELS:
            print(f"No plot of {y} against {x}: it would have {count} panels.")
            continue
        save_figure(plot_curves(rows, x, y, split, plot), path.with_suffix(".png"), path.with_suffix(".pdf"))
        print(f"Plot: {path.with_suffix('.png')}")


def main(arguments: Any = None) -> None:
    """Entry point. The exit status is 1 if any job failed or is missing."""
    parser = argparse.ArgumentParser(prog="turbomp-report")
    parser.format_help = partial((shipped("configs") / "help/report.txt").read_text, "utf-8")  # type: ignore[method-assign]
    parser.add_argument("directory", type=Path)
    parser.add_argument("keys", nargs="*")
    given = parser.parse_args(arguments)
    root = given.directory.expanduser()
    with friendly_errors():
        plot = _plot_settings(given.keys)
        rows, keys, trouble = gather(root)
        if rows:
            keys = [key for key in keys if len(distinct(rows, key)) > 1]
            y = usual_axes(rows, keys, plot)[1]
            write_rows(root / "report.csv", rows)
            print(format_table(rows, keys, y), f"Results: {root / 'report.csv'}", sep="\n")
            _draw(root, rows, keys, plot)
            write_text(root / "report.tex", latex_table(rows, keys, y, plot))
            print(f"LaTeX table: {root / 'report.tex'}")
    if trouble:
        sys.exit("\n  ".join(["The sweep is incomplete. Run its command again to finish it.", *trouble]))
