"""`turbomp-evaluate`."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import asdict, fields
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import torch
from omegaconf import DictConfig, OmegaConf

from turbomp_nn._internal.atomic import digest, read_record, write_record, write_text
from turbomp_nn._internal.devices import choose_device
from turbomp_nn._internal.progress import progress
from turbomp_nn._internal.record import flatten
from turbomp_nn._internal.resources import shipped
from turbomp_nn._internal.version import __version__
from turbomp_nn.cli.app import Settings, given_pilots, key_group, launch, make_channel, make_scenario, plain
from turbomp_nn.cli.arguments import channel_presets
from turbomp_nn.cli.jobs import JOB_FILE, JOB_VERSION, TALLIES_FILE, Job, data_digest
from turbomp_nn.cli.receiver_list import ReceiverSpec, receiver_list, trained_on
from turbomp_nn.cli.sweep import override_key
from turbomp_nn.errors import TurboMPError, construct, require_choice, require_integer
from turbomp_nn.evaluation.channel_model import model_rows, plot_model
from turbomp_nn.evaluation.latex import latex_table
from turbomp_nn.evaluation.monte_carlo import POINT_VERSION, Trial, labelled_rows, radio, run_point
from turbomp_nn.evaluation.plots.curves import plot_curves, usual_axes
from turbomp_nn.evaluation.plots.figures import PlotSettings, save_figure
from turbomp_nn.evaluation.state_evolution import state_evolution
from turbomp_nn.evaluation.table import Row, distinct, format_table, read_rows, write_rows
from turbomp_nn.evaluation.tally import Tally
from turbomp_nn.interface import Receiver
from turbomp_nn.link import ChannelModel, Pilots, Scenario, make_generator


class Point(NamedTuple):
    """One setting of the sweep, checked and ready to run."""

    labels: Row
    settings: Settings
    scenario: Scenario
    channel: ChannelModel
    pilots: Pilots | None
    trial: Trial
    specs: list[ReceiverSpec]


def _grid(config: DictConfig, overrides: list[str]) -> dict[str, list[Any]]:
    """The swept keys and their values. A key that the command line sets is not swept."""
    sweep = plain(config)["sweep"] or {}
    if not isinstance(sweep, dict):
        raise TurboMPError("sweep must map keys to lists, as in +sweep.snr_db=[0,10,20].")
    grid = {key: values for key, values in flatten(sweep).items() if key not in map(override_key, overrides)}
    for key, values in grid.items():
        if not key.startswith("options."):
            require_choice("key to sweep", key, ["channel", *flatten(plain(config))])
        if not isinstance(values, list) or not values:
            raise TurboMPError(f"sweep.{key} must be a list of values, not {values!r}.")
    return grid


def _settings_at(config: DictConfig, values: Settings) -> Settings:
    config = deepcopy(config)
    for key, value in values.items():
        if key == "channel" and isinstance(value, str):
            require_choice("channel", value, channel_presets())
            value = OmegaConf.load(channel_presets()[value])
        OmegaConf.update(config, key, value, merge=False, force_add=True)
    return plain(config)


def _packets(settings: Settings) -> Any:
    """The `PacketSettings`, or None if no key asks for them."""
    keys = key_group(settings, "packets")
    usual = OmegaConf.load(shipped("configs") / "evaluate.yaml").packets
    if settings["measure"] != "packets" and all(key in usual and keys[key] == usual[key] for key in keys):
        return None
    return construct("packets", radio("decoding:PacketSettings"), keys)


def _ofdm(settings: Settings) -> Settings | None:
    keys = key_group(settings, "ofdm")
    return keys if any(value is not None for value in keys.values()) else None


def _points(config: DictConfig, grid: dict[str, list[Any]]) -> Iterator[Point]:
    """The points of the sweep. Each is checked here, so that bad input is refused before any point runs."""
    channels: dict[str, ChannelModel] = {}
    for values in (dict(zip(grid, values, strict=True)) for values in product(*grid.values())):
        settings = _settings_at(config, values)
        s, key = make_scenario(settings), digest(settings["channel"])
        channel = channels[key] = channels.get(key) or make_channel(settings)
        channel.draw(1, s.M, s.N, s.subcarrier_spacing, make_generator(0))
        specs = receiver_list(settings, channel)
        for receiver in (spec.build() for spec in specs):
            if isinstance(receiver, Receiver):
                receiver.check_grid(s.N, s.subcarrier_spacing)
                receiver.coefficient_count(s.N)
        swept = {key: str(v) if isinstance(v, list | dict) else v for key, v in values.items()}
        swept = {key: swept[key] for key in swept if key not in ("receiver", "baseline")}  # a row has its own
        pilots = given_pilots(settings)
        labels = asdict(s) | {"Q": settings["Q"], "seed": settings["seed"]} | swept
        if pilots is not None:
            labels |= {"pilots": "given", "pilots_file": str(settings["pilots_file"])}
        groups: Settings = {"packets": _packets(settings), "ofdm": _ofdm(settings)}
        trial = Trial(**{field.name: settings[field.name] for field in fields(Trial)} | groups)
        if trial.ofdm:
            radio("waveform:evaluation_layout")(trial.ofdm, s)
        if trial.packets:
            trial.packets.packets(s.T).sent_bits(s.N)
            labels = labels | flatten({"packets": asdict(trial.packets)}) | swept
        yield Point(labels, settings, s, channel, pilots, trial, specs)


def _identity(point: Point, spec: ReceiverSpec, device: torch.device) -> Settings:
    """Everything that a tally depends on."""
    channel = point.settings["channel"] | data_digest(point.settings)
    parts = {"receiver": spec.identity, "scenario": asdict(point.scenario), "trial": asdict(point.trial)}
    if point.trial.packets and spec.identity.get("name") == "oracle":  # data_aided does not affect it
        del parts["trial"]["packets"]["data_aided"]
    return parts | {"channel": channel, "device": device.type, "release": __version__}


def _measure(job: Job, points: list[Point], device: torch.device) -> list[Row]:
    if job.release != __version__:
        print(f"Release {job.release} began this job. Its counts are kept, and the points are measured anew.")
        with suppress(FileNotFoundError):
            (job.directory / "results.csv").replace(job.directory / f"results-{job.release}.csv")
    rows: list[Row] = []
    records: dict[str, Settings] = {}
    total = sum(len(point.trial.batches) for point in points)
    with progress(total, "batch", job.settings["progress"]) as bar:
        for point in points:
            receivers = [spec.build() for spec in point.specs]
            receivers = [r.to(device).eval() if isinstance(r, torch.nn.Module) else r for r in receivers]
            identities = [_identity(point, spec, device) for spec in point.specs]
            files = [job.directory / "points" / f"{digest(identity)}.json" for identity in identities]
            tallies = run_point(
                receivers, point.scenario, point.channel, point.trial, files, device, bar.update, point.pilots
            )
            for spec, built, identity, tally in zip(point.specs, receivers, identities, tallies, strict=True):
                labels = {"receiver": spec.label} | point.labels
                if (key := digest([labels, identity])) in records:  # a baseline beside swept receivers
                    continue
                # A receiver with `training_frames` draws its own systems, whatever channel its record names.
                if spec.checkpoint and not getattr(built, "training_frames", None):
                    tally.notes |= {"trained_on": trained_on(spec.checkpoint)}
                own = [labels | row for row in labelled_rows(tally, point.trial.measure)]
                rows += _with_prediction(own, point, spec)
                records[key] = {"labels": labels, "identity": identity, "tally": tally.to_record()}
            write_rows(job.directory / "results.csv", rows)
    write_record(job.directory / TALLIES_FILE, POINT_VERSION, {"points": list(records.values())})
    return rows


def _with_prediction(rows: list[Row], point: Point, spec: ReceiverSpec) -> list[Row]:
    trial, wanted = point.trial, point.settings["state_evolution"]
    if wanted and trial.measure == "layers" and not (trial.blind or trial.ofdm or point.pilots):
        with suppress(TurboMPError):  # where it does not hold, the column stays empty
            curve = state_evolution(spec.build(), point.scenario, point.channel, len(rows), point.trial.seed)
            return [row | {"state_evolution_db": level} for row, level in zip(rows, curve, strict=True)]
    return rows


def _rows_of_another_release(job: Job, identities: list[Settings]) -> list[Row]:
    """The rows of a job that another release finished, unless a file of the user's has changed since."""
    records = read_record(job.directory / TALLIES_FILE, POINT_VERSION)["points"]
    # The shipped checkpoints may change with the release.
    known = {digest(path) for path in shipped("checkpoints").glob("*.ckpt")}
    if not _file_digests(identities) <= known | _file_digests([record["identity"] for record in records]):
        raise job.occupied("another checkpoint, receiver or channel file")
    print(f"Already finished by release {job.release}. Add overwrite=true to measure again.")
    with suppress(TurboMPError):
        return read_rows(job.directory / "results.csv")
    rows = []
    for record in records:
        tally, measure = Tally.from_record(record["tally"]), record["identity"]["trial"]["measure"]
        rows += [record["labels"] | row for row in labelled_rows(tally, measure)]
    write_rows(job.directory / "results.csv", rows)
    return rows


def _file_digests(identities: list[Settings]) -> set[str]:
    keys = ("receiver.checkpoint", "receiver.source", "channel.channel_file", "channel.pilots_content")
    return {flat[key] for flat in map(flatten, identities) for key in keys if flat.get(key)}


def _present(folder: Path, rows: list[Row], swept: list[str], plot: PlotSettings) -> None:
    """Print the table, and write the figure and the LaTeX table."""
    if "tap_power_db" in rows[0]:
        if plot != PlotSettings(size=plot.size):
            warnings.warn("Of the plot keys, only plot.size applies to measure=channel_model.", stacklevel=1)
        figure = plot_model(rows, plot)
    else:
        known = dict.fromkeys([*swept, *asdict(Scenario()), "Q"])
        keys = [key for key in known if key != "receiver" and len(distinct(rows, key)) > 1]
        x, y = usual_axes(rows, keys, plot)
        print(format_table(rows, keys or ["M", "T", "Q", "snr_db"], y))
        figure = plot_curves(rows, x, y, [key for key in keys if key != x], plot)
        write_text(folder / "results.tex", latex_table(rows, keys, y, plot))
        print(f"LaTeX table: {folder / 'results.tex'}")
    save_figure(figure, folder / "results.png", folder / "results.pdf")
    print(f"Results: {folder / 'results.csv'}\nPlot: {folder / 'results.png'}")


def run(config: DictConfig) -> float | None:
    """Evaluate, resume an evaluation, or draw a finished one again. Returns its score."""
    # If the file lacks its header, Hydra puts its keys under `experiment`, where they have no effect.
    if "experiment" in config:
        raise TurboMPError("The experiment file must start with the line '# @package _global_'.")
    require_choice("budget", config.budget, map(str, config.budgets))
    settings = plain(config)
    del settings["budgets"]
    keys = key_group(settings, "plot")  # `launch` has warned of any unknown one
    plot = PlotSettings(**{field.name: keys.get(field.name) for field in fields(PlotSettings)})
    job = Job("evaluate", settings)
    with job.tracked():
        grid = _grid(config, job.overrides)
        if settings["replot"]:
            rows = read_rows(job.directory / "results.csv")
        elif settings["measure"] == "channel_model":
            require_integer("frames", settings["frames"])
            if _ofdm(settings) or _packets(settings) or settings["false_alarm_rate"]:
                raise TurboMPError("measure=channel_model takes no ofdm, packets or false_alarm_rate keys.")
            scenario, channel = make_scenario(settings), make_channel(settings)
            rows = model_rows(channel, scenario, settings["Q"], settings["frames"], settings["seed"])
            job.claim(data_digest(settings))
            write_rows(job.directory / "results.csv", rows)
        else:
            device = choose_device(settings["accelerator"])
            points = list(_points(config, grid))
            inputs = [_identity(point, spec, device) for point in points for spec in point.specs]
            job.claim(within_release={"checkpoints, data, device or release": digest(inputs)})
            if job.release != __version__ and job.finished:
                rows = _rows_of_another_release(job, inputs)
                # That release's experiment may have swept other keys than today's.
                theirs = read_record(job.directory / JOB_FILE, JOB_VERSION)["identity"]
                grid |= {
                    key.removeprefix("sweep."): theirs[key] for key in theirs if key.startswith("sweep.")
                }
            else:
                rows = _measure(job, points, device)
        _present(job.directory, rows, list(grid), plot)
    return job.score(rows)


def main() -> None:
    """Entry point."""
    launch("evaluate", run)
