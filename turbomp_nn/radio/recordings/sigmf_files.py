"""SigMF recordings: pairs, archives and collections.

The samples are read from their place in the file, whereas the `sigmf` library would map the whole recording
or unpack it into memory.
"""

import io
import json
import re
import shutil
import tarfile
import tempfile
import warnings
import weakref
import zipfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Any

from turbomp_nn._internal.text import decode, read_text
from turbomp_nn.errors import TurboMPError, require_integer, require_number
from turbomp_nn.radio.recordings import sigmf_metadata
from turbomp_nn.radio.recordings.sample_data import StoredSamples, component_type, mapped_piece
from turbomp_nn.radio.recordings.sigmf_metadata import DATA, META, START, Metadata, parse_metadata

COLLECTION = ".sigmf-collection"
_SUFFIXES = (META, DATA, COLLECTION, ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


def sigmf_path(path: Path) -> Path | None:
    """The SigMF file that a path names, with or without its suffix, or None."""
    if path.name.lower().endswith(_SUFFIXES):
        return path.with_suffix(META) if path.suffix.lower() == DATA else path
    named = (Path(f"{path}{suffix}") for suffix in _SUFFIXES if suffix != DATA and not path.is_file())
    return next(filter(Path.is_file, named), None)


def open_sigmf(path: Path) -> list[StoredSamples]:
    """The recordings in a pair, an archive or a collection. Several are the antennas of one receiver."""
    try:
        if path.suffix.lower() == COLLECTION:
            return [part for name in _streams(read_text(path)) for part in open_sigmf(path.parent / name)]
        if path.suffix.lower() != META:
            return _open_archive(path)
        metadata = parse_metadata(read_text(path))
        data = path.parent / _dataset_name(path, metadata)
        return [_recording([path, data], metadata, data, 0, data.stat().st_size)]
    except FileNotFoundError as error:
        raise TurboMPError(
            f"There is no file {error.filename}. Check the path. A SigMF recording is a {META} file, with "
            f"the {DATA} file of the same name or the file that core:dataset names."
        ) from error
    except TurboMPError:
        raise
    except (tarfile.ReadError, zipfile.BadZipFile, EOFError) as error:
        raise TurboMPError(f"{path} is truncated, or is not an archive. Copy it again.") from error
    except Exception as error:  # a field of the wrong type can cause any error
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise TurboMPError(f"{path} is not valid SigMF: {cause}. Check it with sigmf_validate.") from error


def _streams(collection: str) -> list[str]:
    """The names of the metadata files that a collection lists."""
    streams = json.loads(collection)["collection"]["core:streams"]
    names = [stream["name"] if isinstance(stream, dict) else stream[0] for stream in streams]
    return [name.removesuffix(META) + META for name in names]


def _dataset_name(meta: Path | PurePosixPath, metadata: Metadata) -> str:
    return metadata["global"].get("core:dataset", meta.stem + DATA)


def _open_archive(path: Path) -> list[StoredSamples]:
    """An uncompressed archive is read in place. The data of a compressed one go to temporary files."""
    texts, places, folder = {}, {}, tempfile.TemporaryDirectory(prefix="turbomp-")
    for name, stream, offset, size in _members(path):
        member = PurePosixPath(name)
        if member.name.startswith("._"):  # macOS adds these to archives
            continue
        if member.suffix in (META, COLLECTION):
            texts[member] = decode(stream.read())
        elif offset is not None:
            places[member] = path, offset, size
        else:
            with Path(folder.name, str(len(places))).open("wb") as copy:
                shutil.copyfileobj(stream, copy)
            places[member] = Path(copy.name), 0, size
    metas = sorted((member for member in texts if member.suffix == META), key=natural_order)
    for collection in (member for member in texts if member.suffix == COLLECTION):
        by_name = {member.name: member for member in metas}
        metas = [by_name[PurePosixPath(name).name] for name in _streams(texts[collection])]
    if not metas:
        raise ValueError(f"it holds no {META} file")
    parsed = {meta: parse_metadata(texts[meta]) for meta in metas}
    datasets = (places[meta.parent / _dataset_name(meta, parsed[meta])] for meta in metas)
    recordings = [_recording([path], parsed[meta], *data) for meta, data in zip(metas, datasets, strict=True)]
    weakref.finalize(recordings[0], folder.cleanup)
    return recordings


def _members(path: Path) -> Iterator[tuple[str, Any, int | None, int]]:
    """The name, a stream, the offset unless it is compressed, and the size of each file in an archive."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            yield from (
                (info.filename, zipped.open(info), None, info.file_size) for info in zipped.infolist()
            )
        return
    with tarfile.open(path) as tar:
        plain = isinstance(tar.fileobj, io.BufferedReader)
        for member in filter(tarfile.TarInfo.isfile, tar):
            yield member.name, tar.extractfile(member), member.offset_data if plain else None, member.size


def natural_order(name: object) -> list[Any]:
    """A sort key that puts rx2 before rx10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(name)))]


def _recording(files: list[Path], metadata: Metadata, data: Path, offset: int, size: int) -> StoredSamples:
    """The recording whose data set is `size` bytes from `offset` on in the file `data`."""
    fields, captures, name = metadata["global"], metadata["captures"], files[0]
    if (component := component_type(str(fields["core:datatype"]))) is None:
        raise TurboMPError(
            f"{name} has the data type {fields['core:datatype']!r}, but complex samples are needed, such as "
            "cf32_le or ci16_le. Convert a real signal to complex baseband first."
        )
    M = require_integer(f"core:num_channels in {name}", fields.get("core:num_channels", 1))
    rate = fields.get("core:sample_rate")
    rate = None if rate is None else require_number(f"core:sample_rate in {name}", float(rate), 0)
    starts = [0] + [capture[START] - sigmf_metadata.first_sample(metadata) for capture in captures[1:]]

    pieces, position, sample_bytes = [], 0, 2 * M * component.itemsize
    end = size - fields.get("core:trailing_bytes", 0)
    headers = [(start, c.get("core:header_bytes", 0)) for start, c in zip(starts, captures, strict=True)]
    headers = [(start, header) for start, header in headers if header or start == 0]
    for (start, header), (stop, _) in pairwise([*headers, (end, 0)]):
        size = max(min((stop - start) * sample_bytes, end - position - header), 0)
        pieces.append(mapped_piece(data, component, M, offset + position + header, size))
        position += header + size
    length = sum(piece.length for piece in pieces)

    ends = [entry[START] + entry.get("core:sample_count", 0) for entry in metadata["annotations"]]
    if (described := max(starts[-1], max(ends, default=0) - fields.get("core:offset", 0))) > length > 0:
        warnings.warn(
            f"{files[-1]} holds {length} samples, but its metadata describe {described}. Those that it holds "
            "are used. If a copy was cut short, copy the file again.",
            stacklevel=2,
        )
    segments = sigmf_metadata.find_segments(name, metadata, length, rate)
    return StoredSamples(files, pieces, M, rate, segments, metadata, data if data in files[1:] else None)
