"""From a sweep to a paper's figure and table."""

import re
import shutil
import subprocess
from pathlib import Path

import matplotlib
import pytest
from conftest import RELEASED, python, rows_of
from matplotlib.text import Text

from turbomp_nn import TurboMPError
from turbomp_nn.cli import evaluate, report
from turbomp_nn.evaluation import monte_carlo
from turbomp_nn.evaluation.latex import latex_table
from turbomp_nn.evaluation.plots.curves import plot_curves
from turbomp_nn.evaluation.plots.figures import PlotSettings, save_figure
from turbomp_nn.evaluation.table import format_table

TINY = ["K=60", "M=2", "T=2", "N=24", "frames=2", "progress=false"]
TRAINED_ON = "TDL-A/B/C/D/E at 20 to 1000 ns with timing, offsets, Doppler"
ROWS = [
    {"receiver": name, "M": M, "snr_db": snr, "frames": 100, "trained_on": TRAINED_ON}
    | {"nmse_db": -9.0 - snr, "nmse_db_low": -9.25 - snr, "nmse_db_high": -8.75 - snr}
    | {"pe": pe, "pe_low": pe / 2, "pe_high": pe + 2e-3}
    for name in ("turbo_mp_adaptive", "td_gturbo_mmv", "[my_net] 50% & #1")
    for M in (1, 8)
    for snr, pe in ((-5, 1.2e-3), (5, 0.0))
]


@pytest.fixture
def figures(monkeypatch):
    """The figures that the commands would have saved."""
    saved = []
    for module in (evaluate, report):
        monkeypatch.setattr(module, "save_figure", lambda figure, *paths: saved.append(figure))
    return saved


def entries(figure):
    return [text.get_text() for text in figure.legends[0].texts]


@pytest.mark.parametrize(("size", "inches"), [("column", [3.5]), ("page", [7.16]), ([5, 3], [5, 3])])
def test_a_figure_has_the_size_asked_for_and_text_of_8_points(size, inches, tmp_path):
    figure = plot_curves(ROWS, "snr_db", "pe", ["M"], PlotSettings(size=size))
    with matplotlib.rc_context({"savefig.bbox": "tight"}):
        save_figure(figure, tmp_path / "a.pdf")
    pdf = (tmp_path / "a.pdf").read_bytes()
    points = re.search(rb"/MediaBox \[ 0 0 (\S+) (\S+) \]", pdf).groups()
    assert [float(length) / 72 for length in points[: len(inches)]] == pytest.approx(inches)
    assert b"/Subtype /Image" not in pdf and b"/Type3" not in pdf
    texts = [text for text in figure.findobj(Text) if text.get_text()]
    assert {text.get_fontsize() for text in texts} == {8} and not any("\n" in t.get_text() for t in texts)
    assert [axis.get_title() for axis in figure.axes] == ["M = 1", "M = 8"]
    assert all(
        figure.bbox.padded(1).contains(*corner) for corner in figure.legends[0].get_window_extent().corners()
    )


def test_a_legend_that_does_not_fit_gets_a_warning():
    with pytest.warns(UserWarning, match="plot.labels"):
        plot_curves([ROWS[0] | {"receiver": "long " * 20}], "M", "pe", plot=PlotSettings(size="column"))


@pytest.mark.parametrize("way", ["my.mplstyle", "matplotlibrc"])
def test_the_users_style_is_respected_and_left_as_it_was(way, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = ["font.size: 11", "lines.linewidth: 3", "axes.prop_cycle: cycler(color='rg')", "axes.grid: False"]
    Path(way).write_text("\n".join(lines))
    with matplotlib.rc_context(fname=way):
        before = dict(matplotlib.rcParams)
        plot = PlotSettings(size="page")
        figure = plot_curves(ROWS, "snr_db", "nmse_db", ["M"], plot)
        assert dict(matplotlib.rcParams) == before
    curves, axis = figure.legends[0].legend_handles, figure.axes[0]
    assert [(line.get_color(), line.get_linewidth()) for line in curves] == [("r", 3), ("g", 3), ("r", 3)]
    assert axis.xaxis.label.get_fontsize() == figure.legends[0].texts[0].get_fontsize() == 11
    assert way != "matplotlibrc" or not axis.get_xgridlines()[0].get_visible()


def test_replot_and_report_apply_the_plot_keys_without_measuring(command, figures, monkeypatch):
    keys = [*TINY, "receiver=fd_gmmv_amp", "baseline=oracle", "+sweep.snr_db=[0,10]", "output_dir=out"]
    command("evaluate", *keys)
    monkeypatch.delattr(monte_carlo, "simulate")
    plot = [
        "plot.size=column",
        "plot.order=[oracle]",
        "+plot.labels.fd_gmmv_amp='AMP, theirs'",
        "plot.y=nmse_db",
    ]
    plot += ["plot.xlabel=Level", r"plot.ylabel='$\epsilon$'", "plot.xlim=[-1,12]", "plot.ylim=[-40,null]"]
    command("evaluate", *keys, "replot=true", *plot)
    command("report", "out", *plot)
    assert entries(figures[0]) == ["FD-GMMV-AMP", "Oracle"] and len(figures) == 3
    for figure, table in zip(figures[1:], ("results", "report"), strict=True):
        (axis,) = figure.axes
        assert entries(figure) == ["Oracle", "AMP, theirs"] and figure.get_figwidth() == 3.5
        assert (axis.get_xlabel(), axis.get_ylabel()) == ("Level", r"$\epsilon$")
        assert axis.get_xlim() == (-1, 12) and axis.get_ylim()[0] == -40
        assert (
            re.findall(r"^\{\}(.*?) &", Path(f"out/{table}.tex").read_text(), re.M)
            == ["Oracle"] * 2 + ["AMP, theirs"] * 2
        )
    assert "Did you mean 'plot.size'" in command.refusal("report", "out", "size=page")
    assert "must be above 0" in command.refusal("report", "out", "plot.y=pe", "plot.ylim=[0,1]")


def test_the_help_of_the_report_has_examples(command, capsys):
    with pytest.raises(SystemExit):
        command("report", "--help")
    assert len(re.findall(r"^ +turbomp-report ", capsys.readouterr().out, re.M)) == 3


def test_labels_are_checked_against_the_receivers():
    assert entries(plot_curves(ROWS[::4], "M", "pe", plot=PlotSettings(labels=[1, "b", "c"]))) == [
        "1",
        "b",
        "c",
    ]
    with pytest.raises(TurboMPError, match="one entry for each"):
        plot_curves(ROWS, "M", "pe", plot=PlotSettings(labels=["a"]))
    with pytest.warns(UserWarning, match="orcale"):
        plot_curves(ROWS, "M", "pe", plot=PlotSettings(order="orcale"))


def test_a_report_has_one_row_for_each_receiver_and_setting(command, figures):
    keys = ["-m", *TINY, "receiver=fd_gmmv_amp", "baseline=oracle,td_vector_amp", "output_dir=out"]
    command("evaluate", *keys, "+options.fd_gmmv_amp.max_layers=1,2")
    figures.clear()
    command("report", "out", "plot.y=nmse_db")
    rows = [(row["receiver"], row["options.fd_gmmv_amp.max_layers"]) for row in rows_of("out/report.csv")]
    assert sorted(rows) == [("fd_gmmv_amp", "1"), ("fd_gmmv_amp", "2"), ("oracle", ""), ("td_vector_amp", "")]
    assert len(entries(figures[0])) == 3 and Path("out/report.tex").read_text().count("\n{}") == 4


def test_a_users_checkpoint_says_what_it_was_trained_on(command, figures):
    path = RELEASED / "turbo_mp_nn/checkpoints/best.ckpt"
    table = command("evaluate", *TINY, f"checkpoint={path}").out
    assert "turbo_mp_nn was trained on TDL-C at 300 ns." in table and entries(figures[0]) == ["Turbo-MP-NN"]


def test_a_baseline_beside_swept_receivers_keeps_its_name(command, figures):
    command(
        "evaluate", *TINY, "+sweep.receiver=[fd_gmmv_amp,td_vector_amp]", "baseline=oracle", "output_dir=out"
    )
    assert [row["receiver"] for row in rows_of("out/results.csv")] == [
        "fd_gmmv_amp",
        "oracle",
        "td_vector_amp",
    ]


def test_a_training_without_a_detection_error_is_reported_with_a_bound(command, figures):
    shutil.copytree(RELEASED / "turbo_mp_subspace", "sweep/job")
    table = command("report", "sweep", "plot.y=pe").out
    (row,) = rows_of("sweep/report.csv")
    # Frames with 5% of the devices wrong, at the largest rate that these frames could have missed.
    bound = 0.05 * (1 - 0.025 ** (1 / int(row["frames"])))
    assert float(row["pe"]) == 0 and f"< {bound:.1e}" in table and "0.0e+00" not in table
    assert figures[0].axes[0].texts[0].xyann[1] == pytest.approx(bound)


@pytest.mark.parametrize("key", ["pe", "per", "equal_error_rate", "frame_error_rate"])
def test_no_table_prints_a_rate_of_zero(key):
    row = {"receiver": "a", key: 0.0}
    rows = [row | {f"{key}_low": 0.0, f"{key}_high": 2e-5}, row]
    assert [line.split(maxsplit=1)[1] for line in format_table(rows, []).splitlines()[1:]] == [
        "< 2.0e-05",
        "no error",
    ]
    cells = re.findall(r"^\{\}a & (.*) \\\\", latex_table(rows, [], key, PlotSettings()), re.M)
    assert cells == [r"$< 2.0 \times 10^{-5}$", "no error"]


def test_the_latex_table_holds_the_scores_and_what_was_trained_on():
    table = latex_table(ROWS, ["M", "snr_db"], "pe", PlotSettings())
    assert r"adaptive & 1 & $-$5 & $1.2\,[0.6, 3.2] \times 10^{-3}$ & $-4.00 \pm 0.25$ \\" in table
    assert r"[my\_net] 50\% \& \#1 & 8" in table and table.count(TRAINED_ON) == 3
    assert all(rule in table for rule in (r"\toprule", r"\midrule", r"\bottomrule"))
    assert "NMSE" not in latex_table(ROWS, [], "pe", PlotSettings(size="column"))


def test_the_latex_table_compiles(tmp_path):
    if not shutil.which("kpsewhich") or subprocess.run(["kpsewhich", "booktabs.sty"]).returncode:
        pytest.skip("needs LaTeX with booktabs")
    rows = [
        row | {"known_gains": True, "channel.gain_db": "[-3, 3]", "path": "~/a_b<c>^{d}\\"} for row in ROWS
    ]
    table = latex_table(rows, ["channel.gain_db", "path"], "pe", PlotSettings())
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{table}\end{{document}}", "utf-8"
    )
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "a"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.slow
def test_an_evaluation_loads_only_what_its_keys_name_and_writes_no_bar_to_a_file(tmp_path):
    code = "import sys; from turbomp_nn.cli.evaluate import main; main(); print(*sys.modules)"
    done = python("-c", code, *TINY[:-1], "receiver=turbo_mp_em", cwd=tmp_path, TURBOMP_FUSED="0")
    assert done.returncode == 0 and "%|" not in done.stderr + done.stdout
    assert not re.findall(r"turbomp_nn\.(?:radio|baselines|files|receivers\.(?:adaptive|lite))", done.stdout)
