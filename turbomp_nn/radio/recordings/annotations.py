"""Detection results as SigMF annotations, with one annotation per frame."""

import copy
from pathlib import Path
from typing import Any

import numpy as np

from turbomp_nn.errors import TurboMPError
from turbomp_nn.radio.recordings.sample_data import Antennas, StoredSamples
from turbomp_nn.radio.recordings.sigmf_files import DATA, EXTENSION, library, write_metadata


def check_annotations(path: Path) -> None:
    """Refuse a path that would replace the metadata of any recording."""
    library()
    if path.with_suffix(DATA).exists():
        raise TurboMPError(
            f"{path} is the metadata file of the recording {path.with_suffix(DATA).name}, and is never "
            "overwritten. Choose another name for the annotations."
        )


def frame_annotations(arrays: dict[str, Any], length: int, first_sample: int = 0) -> list[dict[str, Any]]:
    """One annotation for each frame of `length` samples in a detection result. Devices count from 0."""
    annotations = []
    frames = np.arange(len(arrays["frame_start"]) + 1)
    packets = np.searchsorted(arrays["payload_frame"], frames) if "payload" in arrays else None
    for frame, start in enumerate(arrays["frame_start"].tolist()):
        devices = np.flatnonzero(arrays["active"][frame]).tolist()
        annotation = {
            "core:sample_start": first_sample + max(start, 0),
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
            payloads = {
                str(arrays["payload_device"][row]): arrays["payload"][row].tobytes().hex() for row in rows
            }
            annotation["turbomp:payloads"] = payloads
        annotations.append(annotation)
    return annotations


def write_annotations(
    path: Path, stream: StoredSamples | Antennas, sample_rate: float, arrays: dict[str, Any], length: int
) -> None:
    """Write the recording's own metadata, with the frames added to its annotations.

    If the samples are one file in the folder of `path`, the metadata name it, so a SigMF viewer opens both.
    """
    first = stream.parts[0] if isinstance(stream, Antennas) else stream
    metadata = copy.deepcopy(first.metadata) or {
        "global": {"core:datatype": "cf32_le", "core:num_channels": first.M}
    }
    fields = metadata["global"]
    fields["core:sample_rate"] = sample_rate
    fields.pop("core:dataset", None)
    if first.dataset is not None and first.dataset.resolve().parent == path.resolve().parent:
        fields["core:dataset"] = first.dataset.name
    else:
        fields["core:metadata_only"] = True
    others = [entry for entry in fields.get("core:extensions", []) if entry.get("name") != EXTENSION["name"]]
    fields["core:extensions"] = [*others, EXTENSION]
    metadata["captures"] = metadata.get("captures") or [{"core:sample_start": 0}]
    first_sample = min(fields.get("core:offset", 0), metadata["captures"][0]["core:sample_start"])
    annotations = metadata.get("annotations", []) + frame_annotations(arrays, length, first_sample)
    metadata["annotations"] = sorted(annotations, key=lambda annotation: annotation["core:sample_start"])
    write_metadata(path, metadata)
