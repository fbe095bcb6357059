"""`turbomp-report`: gather the jobs of a sweep."""

import argparse
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from turbomp_nn._internal.atomic import digest, read_record, write_text
from turbomp_nn._internal.record import differences, flatten
from turbomp_nn.cli.app import Settings, friendly_errors
from turbomp_nn.cli.jobs import JOB_FILE, JOB_VERSION, TALLIES_FILE
from turbomp_nn.errors import TurboMPError, require_choice
from turbomp_nn.evaluation.intervals import pe_bound
from turbomp_nn.evaluation.latex import latex_table
from turbomp_nn.evaluation.monte_carlo import POINT_VERSION, labelled_rows
from turbomp_nn.evaluation.plots.curves import panel_settings, plot_curves, usual_axes
from turbomp_nn.evaluation.plots.figures import save_figure
from turbomp_nn.evaluation.plots.settings import PlotSettings
from turbomp_nn.evaluation.table import INNER_KEYS, Row, distinct, format_table, parse, read_rows, write_rows
from turbomp_nn.evaluation.tally import Tally

_TROUBLE = {
    "pending": "missing (never started)",
    "running": "unfinished (running or killed)",
    "failed": "failed",
}
# More than this many panels make an unreadable figure.
_MAX_PANELS = 24
# Overrides that are no setting of a row: they split the frames, or choose which rows there are.
_NO_SETTING = ("shard", "shards", "receiver", "baseline")


@dataclass
class _Point:
    """One receiver at one setting. `identity` leaves out the shard.

    `overrides` holds those of the jobs' keys on which the result depends.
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
    pairs = (override.partition("=") for override in job["overrides"])
    values = {key: parse(text.strip("'\"")) for key, _, text in pairs}
    return {key: values[key] for key in values if key not in _NO_SETTING and not key.startswith("sweep")}


def _finished_jobs(root: Path, trouble: list[str]) -> dict[Path, Settings]:
    """The record in each finished job's directory. The other jobs are added to `trouble`."""
    paths = sorted(root.rglob(JOB_FILE))
    if not paths:
        raise TurboMPError(
            f"There is no job under {root}. Name the output_dir of a training or evaluation sweep."
        )
    jobs = {}
    for path in paths:
        with _noting(trouble, path.parent.relative_to(root)):
            job = read_record(path, JOB_VERSION)
            if job["state"] == "finished":
                jobs[path.parent] = job
            else:
                state = f"{_TROUBLE[job['state']]} {job.get('error', '')}".strip()
                trouble.append(f"{path.parent.relative_to(root)}: {state}")
    return jobs


@contextmanager
def _noting(trouble: list[str], job: Path) -> Iterator[None]:
    try:
        yield
    except TurboMPError as error:
        trouble.append(f"{job}: unreadable. {error}")


def gather(root: Path) -> tuple[list[Row], list[str], list[str]]:
    """One row per receiver and setting with shards merged, the keys that may vary, and what went wrong."""
    rows: list[Row] = []
    trouble: list[str] = []
    points: dict[str, _Point] = {}
    jobs = _finished_jobs(root, trouble)
    typed = {key: None for job in jobs.values() for key in _overrides(job)}
    for folder, job in jobs.items():
        # A job that left out another job's key had its default.
        own = {
            key: parse(str(job["identity"].get(key, "default")).replace("None", "null")) for key in typed
        } | _overrides(job)
        with _noting(trouble, folder.relative_to(root)):
            if job["command"] == "train" or job["identity"].get("measure") == "channel_model":
                for row in read_rows(folder / "results.csv"):
                    rows.append({"job": str(folder.relative_to(root))} | _bounded(row) | _extra(own, row))
                continue
            for record in read_record(folder / TALLIES_FILE, POINT_VERSION)["points"]:
                identity, labels = record["identity"], record["labels"]
                shard = identity["trial"].pop("shard")
                point = points.setdefault(digest([labels, identity]), _Point(own, labels, identity))
                # Several jobs measure the same point if they differ in another receiver's keys.
                point.overrides = {key: value for key, value in point.overrides.items() if own[key] == value}
                point.shards[shard] = Tally.from_record(record["tally"])
    for whole in _joined_across_releases(list(points.values())):
        trial, shards = whole.identity["trial"], whole.shards
        if absent := sorted(set(range(trial["shards"])) - shards.keys()):
            trouble.append(
                f"shards {absent} of {trial['shards']} are missing, so their frames are not counted"
            )
        merged = sum((shards[shard] for shard in sorted(shards)), Tally())
        labels = whole.labels | _extra(whole.overrides, whole.labels)
        rows += [labels | row for row in labelled_rows(merged, trial["measure"])]
    keys = dict.fromkeys([*_extra(typed, {}), *(key for point in points.values() for key in point.labels)])
    return rows, [key for key in keys if key != "receiver"], list(dict.fromkeys(trouble))


def _extra(overrides: Row, row: Row) -> Row:
    """Overrides that the row lacks. A result's `frames` counts what was scored, so the setting is renamed."""
    renamed = {"frames_setting" if key == "frames" else key: value for key, value in overrides.items()}
    return {key: value for key, value in renamed.items() if key not in row}


def _bounded(row: Row) -> Row:
    """A training's row, with an upper bound on Pe if its validation had no detection error."""
    if row.get("pe") == 0 and all(row.get(key) for key in ("frames", "K", "activity_rate")):
        return row | pe_bound(row["frames"], row["K"], row["activity_rate"])
    return row


def _plot_settings(words: list[str]) -> PlotSettings:
    """From words such as plot.size=column, in the grammar of `turbomp-evaluate`."""
    keys: Settings = {}
    for override in OverridesParser.create().parse_overrides(words):
        key, _, name = override.key_or_group.partition(".labels.")
        key += ".labels" * bool(name)
        require_choice("key", key, [f"plot.{field.name}" for field in fields(PlotSettings)])
        if override.is_sweep_override():
            raise TurboMPError(
                f"{key} takes one value. Put a list in brackets, and a text with commas in quotes."
            )
        key = key.removeprefix("plot.")
        keys[key] = dict(keys.get(key) or {}, **{name: override.value()}) if name else override.value()
    return PlotSettings(**keys)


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
        with plot.applied():
            figure = plot_curves(rows, x, y, split, plot)
            save_figure(figure, path.with_suffix(".png"), path.with_suffix(".pdf"))
        print(f"Plot: {path.with_suffix('.png')}")


def main(arguments: Any = None) -> None:
    """Entry point. The exit status is 1 if any job failed or is missing."""
    parser = argparse.ArgumentParser(
        description="Gather a sweep into report.csv, a LaTeX table and plots.",
        epilog="Example: turbomp-report sweep plot.size=column plot.x=snr_db plot.y=pe",
    )
    parser.add_argument("directory", type=Path, help="the sweep's output_dir")
    names = ", ".join(field.name for field in fields(PlotSettings))
    parser.add_argument("keys", nargs="*", metavar="plot.KEY=VALUE", help=f"as in turbomp-evaluate: {names}")
    given = parser.parse_args(arguments)
    root = given.directory.expanduser()
    with friendly_errors():
        plot = _plot_settings(given.keys)
        rows, keys, trouble = gather(root)
        if rows:
            keys = [key for key in keys if len(distinct(rows, key)) > 1]
            shown, y = (
                keys + [key for key in INNER_KEYS if distinct(rows, key)],
                usual_axes(rows, keys, plot)[1],
            )
            write_rows(root / "report.csv", rows)
            print(format_table(rows, shown, y), f"Results: {root / 'report.csv'}", sep="\n")
            _draw(root, rows, keys, plot)
            if distinct(rows, y) or plot.y:
                write_text(root / "report.tex", latex_table(rows, shown, y, plot))
                print(f"LaTeX table: {root / 'report.tex'}")
    if trouble:
        sys.exit("\n  ".join(["The sweep is incomplete. Run its command again to finish it.", *trouble]))
