"""Result rows, as CSV and as text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from turbomp_nn._internal.atomic import write_text
from turbomp_nn.errors import TurboMPError

Row = dict[str, Any]
RATES: tuple[str, ...] = ("pe", "per", "equal_error_rate", "miss_at_false_alarm", "frame_error_rate")
RATES += ("miss_per_active", "false_alarm_per_inactive")
# The scores of the printed table, with their titles.
_SCORES = {"nmse_db": "NMSE (dB)", "pe": "Pe", "equal_error_rate": "equal-error rate"}
_SCORES |= {"miss_at_false_alarm": "misses at false_alarm_rate", "frame_error_rate": "frame error rate"}
_SCORES |= {"frequency_offset_rmse_hz": "offset error (Hz)"}
_PACKET_SCORES = {"packets": "packets", "per": "packet error rate", "wrong_packets": "wrong"}
_PACKET_SCORES |= {"bits_per_resource_element": "bits per element", "nmse_db": "NMSE (dB)"}


def write_rows(path: Path, rows: Sequence[Row]) -> None:
    """Replace `path` with a CSV of all columns that any row has."""
    text = io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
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
        numeric = [key for key in header if re.sub("_low$|_high$", "", key) in ("frames", "nmse_db", *RATES)]
        for key in numeric:
            if words := [value for value in distinct(rows, key) if isinstance(value, str)]:
                raise ValueError(f"{key} holds {words[0]!r}, which is not a plain number")
    except (ValueError, csv.Error) as error:
        raise TurboMPError(f"{path} is not comma-separated UTF-8 results ({error}). {cure}") from error
    return rows


def distinct(rows: Iterable[Row], key: str) -> list[Any]:
    """The values of a column in order of appearance, without the blanks."""
    return list(dict.fromkeys(row[key] for row in rows if row.get(key) is not None))


def is_false_bound(row: Row) -> bool:
    """Whether a row is the oracle's, on a channel where another receiver may beat the oracle."""
    if row.get("oracle_is_bound") is not None:
        return not row["oracle_is_bound"]
    return row["receiver"] == "oracle" and "channel.path" in row  # release 0.1 has no such column


def is_bound(row: Row, key: str) -> bool:
    """Whether `key` is an error rate of which no error was seen. Only its upper bound is then known."""
    return key in RATES and row.get(key) == 0


def setting_keys(rows: Sequence[Row], keys: Sequence[str]) -> list[str]:
    """The columns that tell a receiver's rows apart: `keys`, and then the layer, threshold or symbol."""
    inner = [key for key in ("layer", "threshold", "symbol") if distinct(rows, key)]
    return [key for key in dict.fromkeys([*keys, *inner]) if key != "receiver"]


def per_setting(rows: Sequence[Row]) -> list[Row]:
    """The rows with only the last of each ROC, since a table shows what its thresholds have in common."""
    last = {"miss_per_active": 1, "false_alarms": 0}.items()
    return [row for row in rows if row.get("llr_threshold") is None or last <= row.items()]


def _setting(value: Any) -> str:
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _number(key: str, value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.1e}" if key in RATES else f"{value:.2f}"
    return "" if value is None else str(value)


def _cells(row: Row, key: str) -> tuple[str, str]:
    """A score and its interval."""
    value, low, high = (_number(key, row.get(key + end)) for end in ("", "_low", "_high"))
    if is_bound(row, key):
        return f"< {high}" if high else "no error", ""
    return value, f"[{low}, {high}]" if low else ""


def _name(row: Row) -> str:
    if row.get("true_channel"):
        return f"{row['receiver']} (true channel)"
    remarks = {"not a bound": is_false_bound(row), "own pilots": row.get("own_pilots")}
    remarks["known gains"] = row.get("known_gains")
    return str(row["receiver"]) + "".join(f" ({remark})" for remark, holds in remarks.items() if holds)


def format_table(rows: Sequence[Row], keys: Sequence[str], main: str | None = None) -> str:
    """Receiver, the settings `keys` and the scores that the rows have, in aligned columns.

    NMSE, Pe, the packet error rate and the score `main` have their 95% intervals. The last lines say what the
    receivers were trained on.
    """
    rows = per_setting(rows)
    columns = [["receiver", *map(_name, rows)]]
    for key in dict.fromkeys([*setting_keys(rows, keys), "frames"]):
        columns.append([key, *(_setting(row.get(key)) for row in rows)])
    packets = bool(distinct(rows, "per"))
    for key, title in (_PACKET_SCORES if packets else _SCORES).items():
        scores, intervals = zip((title, "95% interval"), *(_cells(row, key) for row in rows), strict=True)
        wanted = key in ("pe", "per", "miss_at_false_alarm", main) or (key == "nmse_db" and not packets)
        columns += [list(cells) for cells in (scores, intervals)[: 1 + wanted] if any(cells[1:])]
    widths = [max(map(len, column)) for column in columns]
    lines = [
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in zip(*columns, strict=True)
    ]
    notes = (f"{r['receiver']} was trained on {r['trained_on']}." for r in rows if r.get("trained_on"))
    return "\n".join([*lines, *dict.fromkeys(notes)])
