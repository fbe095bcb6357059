"""SigMF metadata: the forms and defaults that the specification allows, the gaps, and safe writing.

Detection results are written as annotations, with one annotation per frame.
"""

import copy
import json
import re
import warnings
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from turbomp_nn._internal.atomic import digest, write_text
from turbomp_nn._internal.text import read_text
from turbomp_nn.errors import TurboMPError
from turbomp_nn.radio.synchronisation.stream import Segment

if TYPE_CHECKING:
    from turbomp_nn.radio.recordings.sample_data import Antennas, StoredSamples

Metadata = dict[str, Any]

META, DATA = ".sigmf-meta", ".sigmf-data"
START, FREQUENCY, INDEX, TIME = "core:sample_start", "core:frequency", "core:global_index", "core:datetime"
_EXTENSION = {"name": "turbomp", "version": "1.1.0", "optional": True}
_DIGEST = "turbomp:digest"


def parse_metadata(text: str) -> Metadata:
    """Metadata in one form: 2.0 is 2, a null or empty field is absent, and there is at least one capture."""
    metadata = json.loads(
        text,
        parse_float=lambda number: int(float(number)) if float(number).is_integer() else float(number),
        object_hook=lambda fields: {key: value for key, value in fields.items() if value not in (None, "")},
    )
    for key in ("captures", "annotations"):
        entries = metadata.get(key, [])
        entries = [entries] if isinstance(entries, dict) else entries  # MATLAB writes a list of one so
        if key == "captures" and any(START not in capture for capture in entries[1:]):
            raise ValueError(f"a capture after the first lacks {START}")
        metadata[key] = sorted(({START: 0} | entry for entry in entries), key=lambda entry: entry[START])
    metadata["captures"] = metadata["captures"] or [{START: 0}]
    if isinstance(extensions := metadata["global"].get("core:extensions"), dict):  # before version 1.0
        listed = [{"name": name, "version": str(text), "optional": True} for name, text in extensions.items()]
        metadata["global"]["core:extensions"] = [extensions] if "name" in extensions else listed
    return metadata


def first_sample(metadata: Metadata) -> int:
    """The index of the data set's first sample. It is not 0 in the later files of a split recording."""
    return min(metadata["global"].get("core:offset", 0), metadata["captures"][0][START])


def frequencies(captures: list[Metadata]) -> list[float]:
    """The centre frequencies that the captures state. Some programs write 0 for one that they do not know."""
    return [own for capture in captures if isinstance(own := capture.get(FREQUENCY), int | float) and own]


def time_jump(earlier: str, later: str, samples: int, rate: float) -> float:
    """The time in s between two stamps beyond that of the `samples`, or 0 within the stamps' precision."""
    seconds = []
    for stamp in (earlier, later):
        whole, leap = re.subn(r"(\d\d:\d\d):60", r"\1:59", str(stamp).strip().upper())
        try:
            time = datetime.fromisoformat(whole)
        except ValueError:
            warnings.warn(f"{TIME} {stamp!r} is not an ISO 8601 time, and is not checked.", stacklevel=2)
            return 0.0
        seconds.append(time.replace(tzinfo=time.tzinfo or UTC).timestamp() + leap)
    # A stamp is only as exact as its last digit that is not zero. A fraction is taken to hold milliseconds.
    fractions = re.findall(r"\.(\d+)", f"{earlier} {later}")
    digits = max((max(len(fraction.rstrip("0")), 3) for fraction in fractions), default=0)
    jump = seconds[1] - seconds[0] - samples / rate
    return jump if abs(jump) > max(10.0 ** -min(digits, 6), 1 / rate) else 0.0


def _lost_before(capture: Metadata) -> int:
    return capture.get(INDEX, capture[START]) - capture[START]


def find_segments(name: Path, metadata: Metadata, length: int, rate: float | None) -> list[Segment]:
    """The captures, joined where one continues the other. One warning names the gaps."""
    segments, gaps, first = [Segment(0, length, 0)], [], first_sample(metadata)
    frequency = stamped = None  # the last ones that were stated, since a capture need not repeat them
    for before, after in pairwise(metadata["captures"]):
        frequency, stamped = before.get(FREQUENCY, frequency), before if TIME in before else stamped
        lost = _lost_before(after) - _lost_before(before)
        counted, start, jump = INDEX in before and INDEX in after, after[START] - first, 0.0
        if stamped and TIME in after and rate and not counted:
            jump = time_jump(stamped[TIME], after[TIME], after[START] - stamped[START], rate)
        if lost:
            cause = f"{lost} samples are missing" if lost > 0 else f"{INDEX} falls back by {-lost}"
        elif frequency not in (None, after.get(FREQUENCY, frequency)):
            cause = f"the centre frequency changes to {after[FREQUENCY]} Hz"
        else:
            cause = f"the time jumps by {jump:.6g} s" if jump else ""
        if cause and segments[-1].start < start < length:
            origin = segments[-1].origin - lost if lost > 0 or counted else start
            segments[-1:] = [segments[-1]._replace(stop=start), Segment(start, length, origin)]
            gaps.append(f"at sample {start} {cause}")
            stamped = None
    if gaps:
        more = f"; and {len(gaps) - 3} more" if len(gaps) > 3 else ""
        warnings.warn(
            f"{name} has a gap between captures: {'; '.join(gaps[:3])}{more}. No frame is read across a gap. "
            f"ofdm.start counts again from each gap, unless {INDEX} tells how many samples were lost.",
            stacklevel=2,
        )
    return segments


def require_own(path: Path) -> None:
    """Refuse to replace a recording, unless `write_metadata` wrote its metadata and nobody edited them."""
    try:
        metadata = json.loads(read_text(path))
        fields = metadata["global"]
        # Release 0.3 wrote no digest, and named itself in one of these fields.
        marked = any("turbomp" in str(fields.get(key)) for key in ("core:extensions", "core:recorder"))
        own = fields.pop(_DIGEST) == digest(metadata) if _DIGEST in fields else marked
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        own = not path.exists() and not path.with_suffix(DATA).exists()
    if not own:
        raise TurboMPError(f"{path} holds another program's work, and is never overwritten. Use a new name.")


def write_metadata(path: Path, metadata: Metadata) -> None:
    """Write metadata of SigMF version 1, with the digest by which `require_own` knows them."""
    fields = {key: value for key, value in metadata["global"].items() if key != _DIGEST}
    if not re.fullmatch(r"1\.\d+\.\d+", str(fields.get("core:version"))):
        fields["core:version"] = "1.2.0"
    others = [entry for entry in fields.get("core:extensions", []) if entry.get("name") != "turbomp"]
    metadata = metadata | {"global": fields | {"core:extensions": [*others, _EXTENSION]}}
    metadata["global"][_DIGEST] = digest(metadata)
    write_text(path, json.dumps(metadata, indent=4) + "\n")


def check_annotations(path: Path) -> None:
    """Refuse a path that would replace the metadata of a recording, or a file that is not our own."""
    if path.with_suffix(DATA).exists():
        raise TurboMPError(f"{path} belongs to a recording, and is never overwritten. Use a new name.")
    require_own(path)


def frame_annotations(arrays: dict[str, Any], length: int, first: int) -> list[dict[str, Any]]:
    """One annotation for each frame of `length` samples in a detection result. Devices count from 0."""
    annotations = []
    frames = np.arange(len(arrays["frame_start"]) + 1)
    packets = np.searchsorted(arrays["payload_frame"], frames) if "payload" in arrays else None
    for frame, start in enumerate(arrays["frame_start"].tolist()):
        devices = np.flatnonzero(arrays["active"][frame]).tolist()
        annotation = {
            START: first + max(start, 0),
            "core:sample_count": length + min(start, 0),
            "core:label": f"{len(devices)} devices",
            "core:generator": "turbomp-detect",
            "turbomp:devices": devices,
            "turbomp:carrier_offset": float(arrays["carrier_offset"][frame]),
        }
        if "doubtful" in arrays:
            annotation["turbomp:doubtful"] = bool(arrays["doubtful"][frame])
        if packets is not None:
            rows = range(packets[frame], packets[frame + 1])
            devices, payloads = arrays["payload_device"], arrays["payload"]
            annotation["turbomp:payloads"] = {
                str(devices[row]): payloads[row].tobytes().hex() for row in rows
            }
        annotations.append(annotation)
    return annotations


def write_annotations(
    path: Path, stream: "StoredSamples | Antennas", sample_rate: float, arrays: dict[str, Any], length: int
) -> None:
    """Write the recording's own metadata, with the frames added to its annotations.

    If the samples are one file in the folder of `path`, the metadata name it, so a SigMF viewer opens both.
    """
    check_annotations(path)  # again, since the detection may have taken long
    part = stream.parts[0]
    metadata = copy.deepcopy(part.metadata)
    fields = metadata["global"]
    fields["core:sample_rate"] = sample_rate
    for key in ("core:dataset", "core:metadata_only"):
        fields.pop(key, None)
    if part.dataset is not None and part.dataset.resolve().parent == path.resolve().parent:
        fields["core:dataset"] = part.dataset.name
    else:
        fields["core:metadata_only"] = True
    metadata["annotations"] += frame_annotations(arrays, length, first_sample(metadata))
    metadata["annotations"].sort(key=lambda annotation: annotation[START])
    write_metadata(path, metadata)
