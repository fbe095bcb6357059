"""Result rows, as CSV and as text."""

import csv
import io
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from turbomp_nn._internal.atomic import write_text
from turbomp_nn.errors import TurboMPError

Row = dict[str, Any]
_PER = ("per", "per_low", "per_high", "bits_per_resource_element")
_SCORE_TITLES = ["NMSE (dB)", "95% interval", "Pe", "95% interval"]
_PACKET_TITLES = ["packets", "packet error rate", "95% interval", "wrong", "bits per element", "NMSE (dB)"]
_EXTRAS = {"frame_error_rate": "frame error rate", "frequency_offset_rmse_hz": "offset error (Hz)"}


def write_rows(path: Path, rows: Sequence[Row]) -> None:
    """Replace `path` with a CSV of all columns that any row has."""
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


def parse(text: str) -> Any:
    """The number, truth value or None that a cell stands for. Other text is returned as it is."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"": None, "true": True, "false": False}.get(text.lower(), text)


def read_rows(path: Path) -> list[Row]:
    """The rows of a CSV from `write_rows`."""
    cure = "Run the evaluation again without replot=true; finished points are kept."
    if not path.is_file():
        raise TurboMPError(f"There is no {path}. {cure}")
    try:
        reader = csv.reader(io.StringIO(path.read_text("utf-8-sig")))
        lines = ([cell.strip() for cell in line] for line in reader)
        header, *body = [line for line in lines if any(line)] or [[]]
        if ragged := [line for line in body if len(line) != len(header)]:
            raise ValueError(f"its first line has {len(header)} cells, and a later one {len(ragged[0])}")
        rows = [dict(zip(header, map(parse, line), strict=True)) for line in body]
        if not rows or "receiver" not in header:
            raise ValueError("it has no rows under a column named receiver")
        for key in ("frames", "nmse_db", "nmse_db_low", "nmse_db_high", "pe", "pe_low", "pe_high", *_PER):
            if words := [value for value in distinct(rows, key) if isinstance(value, str)]:
                raise ValueError(f"{key} holds {words[0]!r}, which is not a plain number")
    except (ValueError, csv.Error) as error:
        raise TurboMPError(
            f"{path} is not comma-separated UTF-8 as turbomp_nn writes it ({error}). {cure}"
        ) from error
    return rows


def distinct(rows: Iterable[Row], key: str) -> list[Any]:
    """The values of a column in order of appearance, without the blanks."""
    return list(dict.fromkeys(row[key] for row in rows if row.get(key) is not None))


def is_false_bound(row: Row) -> bool:
    """Whether a row is the oracle's, on a channel where another receiver may beat the oracle."""
    if row.get("oracle_is_bound") is not None:
        return not row["oracle_is_bound"]
    return row["receiver"] == "oracle" and "channel.path" in row  # release 0.1 has no such column


def _scores(row: Row) -> list[str]:
    if row.get("nmse_db") is None:
        return ["", "", "", ""]
    interval = (
        "" if row.get("nmse_db_low") is None else f"[{row['nmse_db_low']:.2f}, {row['nmse_db_high']:.2f}]"
    )
    if "pe" not in row:
        return [f"{row['nmse_db']:.2f}", interval, "", ""]
    if row.get("pe_is_bound"):
        return [f"{row['nmse_db']:.2f}", interval, f"< {row['pe_high']:.1e}", ""]
    spread = "" if row.get("pe_low") is None else f"[{row['pe_low']:.1e}, {row['pe_high']:.1e}]"
    return [f"{row['nmse_db']:.2f}", interval, f"{row['pe']:.1e}", spread]


def _packet_scores(row: Row) -> list[str]:
    nmse = "" if row.get("nmse_db") is None else f"{row['nmse_db']:.2f}"
    if row.get("per") is None:
        return ["", "", "", "", "", nmse]
    return [
        str(row["packets"]),
        f"{row['per']:.4f}",
        f"[{row['per_low']:.4f}, {row['per_high']:.4f}]",
        str(row["wrong_packets"]),
        f"{row['bits_per_resource_element']:.2f}",
        nmse,
    ]


def _extra(row: Row, key: str) -> str:
    if row.get(key) is None:
        return ""
    if key == "frame_error_rate":
        return f"{row[key]:.1e}" if row[key] else f"< {row['frame_error_rate_high']:.1e}"
    return f"{row[key]:.1f}"


def _name(row: Row) -> str:
    if row.get("true_channel"):
        return f"{row['receiver']} (true channel)"
    remark = " (not a bound)" if is_false_bound(row) else " (own pilots)" if row.get("own_pilots") else ""
    return f"{row['receiver']}{remark}"


def format_table(rows: Sequence[Row], keys: Sequence[str]) -> str:
    """Receiver, the settings `keys`, NMSE and Pe with their 95% intervals, in aligned columns.

    The frame error rate and the error of the carrier offsets follow, where any row has them. Rows
    with packets show the packet error rate, the wrong deliveries, the delivered bits and the NMSE instead.
    """
    keys = [*keys, "symbol"] if distinct(rows, "symbol") and "symbol" not in keys else keys
    labels = [*(key for key in keys if key not in ("receiver", "frames")), "frames"]
    extras = {key: title for key, title in _EXTRAS.items() if distinct(rows, key)}
    titles, scores = _SCORE_TITLES, _scores
    if distinct(rows, "per"):
        titles, scores, extras = _PACKET_TITLES, _packet_scores, {}
    lines = [["receiver", *labels, *titles, *extras.values()]]
    for row in rows:
        values = (row.get(key) for key in labels)
        cells = ["" if v is None else f"{v:.6g}" if isinstance(v, float) else str(v) for v in values]
        lines.append([_name(row), *cells, *scores(row), *(_extra(row, key) for key in extras)])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )
