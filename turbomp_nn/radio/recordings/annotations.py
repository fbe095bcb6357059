"""Detection results as SigMF annotations, with one annotation per frame."""

import copy
from pathlib import Path
from typing import Any

import numpy as np

from turbomp_nn.errors import TurboMPError
from turbomp_nn.radio.recordings.sample_data import Antennas, StoredSamples
from turbomp_nn.radio.recordings.sigmf_metadata import DATA, START, first_sample, require_own, write_metadata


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
    path: Path, stream: StoredSamples | Antennas, sample_rate: float, arrays: dict[str, Any], length: int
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
