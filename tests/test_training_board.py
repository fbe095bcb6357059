"""What TensorBoard and a log file show of a training."""

import re

import own_receivers as own
import pytest
from conftest import ROOT
from quick_training import KEYS, SCALED, no_pictures, quick  # noqa: F401
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

SHORT = [*KEYS, "frames=4", "layers=1"]


def events_in(folder):
    return EventAccumulator(str(folder)).Reload()


def hparams(folder):
    content = events_in(folder).PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    values = metadata.parse_session_start_info_plugin_data(content).hparams
    return {name: value.string_value or value.number_value for name, value in values.items()}


def test_the_loss_the_nmse_and_the_rate_come_first_and_the_manual_explains_each_tag(command, tmp_path):
    command("train", *SHORT, "output_dir=run")
    events = events_in(tmp_path / "run/tensorboard")
    tags = sorted(events.Tags()["scalars"])
    assert tags[:3] == ["overview/learning_rate", "overview/loss", "overview/nmse_db"]
    assert events.Scalars(tags[0])[-1].value == pytest.approx(0.03)
    assert events.Scalars(tags[2])[-1].value == events.Scalars("val/nmse_db")[-1].value
    page = (ROOT / "docs/tensorboard.md").read_text("utf-8")
    assert [tag for tag in tags if f"`{re.sub('^theta/.*', 'theta/*', tag)}`" not in page] == []


def test_the_first_event_is_written_before_the_initial_fit(tmp_path):
    seen = []

    class Slow(own.Scaled):
        def initial_fit(self):
            seen.extend(events_in(tmp_path / "tensorboard").Tags()["scalars"])

    quick(Slow(), frames=1, layers=1, output_dir=tmp_path)
    assert seen == ["overview/learning_rate"]


@pytest.mark.slow
def test_a_sweeps_jobs_are_named_by_their_swept_keys(command, tmp_path):
    sweep = ["-m", *SHORT, SCALED, "snr_db=0,5", "optimizer=adam,sgd", "output_dir=sweep"]
    assert "--logdir sweep/tensorboard" in command("train", *sweep).out
    names = [f"optimizer={name},snr_db={snr}" for name in ("adam", "sgd") for snr in (0, 5)]
    files = sorted(tmp_path.rglob("events.*"))
    assert sorted({file.parent.name for file in files}) == names
    assert hparams(tmp_path / "sweep/tensorboard" / names[3]) == {"optimizer": "sgd", "snr_db": 5}

    command("train", "-m", *SHORT, SCALED, "snr_db=0,5", "output_dir=two")
    (old := tmp_path / "two/tensorboard/snr_db=0/events.old").touch()
    command("train", "-m", *SHORT, SCALED, "snr_db=0,5", "output_dir=two", "overwrite=true")
    assert not old.exists()
    command("train", "-m", *SHORT, SCALED, "snr_db=0,5", "M=3", "output_dir=two")
    assert len(list((tmp_path / "two/tensorboard").iterdir())) == 4


def test_a_file_gets_plain_lines_and_no_bar(command, monkeypatch):
    monkeypatch.setattr("turbomp_nn._internal.progress.SECONDS_BETWEEN_LINES", 1e-9)
    said = command("train", *KEYS, SCALED, "frames=12", "progress=true").err
    assert "3 of 3 steps done" in said and "depth=3/3" in said and not {"\r", "|"} & set(said)


def test_a_validation_without_errors_is_not_reported_as_a_rate_of_zero(command):
    said = command("train", *SHORT, "layers=3", "snr_db=20", "validation_frames=1").out
    assert "no detection error" in said and "0.0e+00" not in said
