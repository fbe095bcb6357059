"""SigMF recordings: pairs, archives and collections.

The `sigmf` library parses and validates the metadata, and finds the data set. The samples are then read from
their place in the file, because the library would map the whole recording or unpack it into memory.
"""

import json
import re
import shutil
import tarfile
import tempfile
import warnings
import weakref
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from turbomp_nn._internal.atomic import write_text
from turbomp_nn._internal.text import decode, read_text
from turbomp_nn.errors import TurboMPError, require_integer, require_number
from turbomp_nn.radio.recordings.sample_data import StoredSamples, component_type, mapped_piece
from turbomp_nn.radio.synchronisation.stream import Segment

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
EXTENSION = {"name": "turbomp", "version": "1.0.0", "optional": True}


class _Place(NamedTuple):
    """A data set: `size` bytes from `offset` on in the file `path`."""

    path: Path
    offset: int
    size: int


def library() -> Any:
    """The `sigmf` package."""
    try:
        import sigmf
    except ImportError as error:
        raise TurboMPError("SigMF files need the extra `sigmf`: pip install '.[sigmf]'.") from error
    return sigmf


def is_sigmf(path: Path) -> bool:
    """Whether a path names a SigMF file, or a pair without its suffix."""
    named = path.name.lower().endswith((META, DATA, COLLECTION, *_ARCHIVES))
    return named or (not path.is_file() and Path(f"{path}{META}").is_file())


def open_sigmf(path: Path) -> list[StoredSamples]:
    """The recordings in a pair, an archive or a collection. Several are the antennas of one receiver."""
    library()
    name = path.name.lower()
    if name.endswith(_ARCHIVES):
        return _open_archive(_existing(path))
    if name.endswith(COLLECTION):
        with _parsing(path):
            names = _stream_names(read_text(_existing(path)))
        return [_open_pair(path.parent / f"{name}{META}") for name in names]
    if name.endswith(DATA):
        return [_open_pair(path.with_suffix(META))]
    return [_open_pair(path if name.endswith(META) else Path(f"{path}{META}"))]


def _existing(path: Path) -> Path:
    if not path.is_file():
        pair = f" A SigMF recording is a {META} and a {DATA} file with the same name." * (
            path.suffix in (META, DATA)
        )
        raise TurboMPError(f"There is no file {path}. Check the path.{pair}")
    return path


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    try:
        yield
    except TurboMPError:
        raise
    except Exception as error:  # JSON, tar, zip and the library each have their own errors
        cause = str(error).partition("\n")[0]
        raise TurboMPError(
            f"{path} is truncated, or is not valid SigMF ({type(error).__name__}: {cause}). Copy it again, "
            "or check it with sigmf_validate."
        ) from error


def _stream_names(text: str) -> list[str]:
    streams = json.loads(text)["collection"]["core:streams"]
    if not streams:
        raise ValueError("the collection lists no recording")
    return [stream["name"] if isinstance(stream, dict) else stream[0] for stream in streams]


def _open_pair(meta: Path) -> StoredSamples:
    with _parsing(_existing(meta)):
        metadata = json.loads(read_text(meta))
        data = library().sigmffile.get_dataset_filename_from_metadata(meta, metadata)
        data = Path(data or _existing(meta.with_suffix(DATA)))
        return _recording([meta, data], metadata, _Place(data, 0, data.stat().st_size))


def _open_archive(path: Path) -> list[StoredSamples]:
    """An uncompressed archive is read in place. The data of a compressed one go to temporary files."""
    folder = Path(tempfile.mkdtemp(prefix="turbomp-")) if path.suffix.lower() != ".sigmf" else None
    try:
        with _parsing(path):
            texts, places = _members(path, folder)
            metas = sorted((name for name in texts if name.endswith(META)), key=natural_order)
            for collection in (name for name in texts if name.endswith(COLLECTION)):
                by_stem = {PurePosixPath(name).stem: name for name in metas}
                metas = [by_stem[PurePosixPath(name).name] for name in _stream_names(texts[collection])]
            recordings = []
            for name in metas:
                metadata, member = json.loads(texts[name]), PurePosixPath(name)
                data = member.with_name(metadata["global"].get("core:dataset", member.stem + DATA))
                recordings.append(_recording([path], metadata, places[str(data)]))
            if not recordings:
                raise ValueError(f"it holds no {META} file")
    except BaseException:
        if folder:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    if folder:
        weakref.finalize(recordings[0], shutil.rmtree, folder, ignore_errors=True)
    return recordings


def _members(path: Path, folder: Path | None) -> tuple[dict[str, str], dict[str, _Place]]:
    """By name, the text of an archive's metadata files and the place of its other files."""
    texts, places = {}, {}
    for name, stream, offset, size in _entries(path):
        name = str(PurePosixPath(name))
        if PurePosixPath(name).name.startswith("._"):  # macOS adds these to archives
            continue
        if name.endswith((META, COLLECTION)):
            texts[name] = decode(stream.read())
        elif folder is None:
            places[name] = _Place(path, offset, size)
        else:
            with (folder / str(len(places))).open("wb") as copy:
                shutil.copyfileobj(stream, copy)
            places[name] = _Place(Path(copy.name), 0, size)
    return texts, places


def _entries(path: Path) -> Iterator[tuple[str, Any, int, int]]:
    """The name, an open stream, the offset and the size of each file in an archive."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            for info in zipped.infolist():
                with zipped.open(info) as stream:
                    yield info.filename, stream, 0, info.file_size
        return
    with tarfile.open(path, "r:" if path.suffix.lower() == ".sigmf" else "r:*") as archive:
        for member in archive:
            if member.isfile():
                yield member.name, archive.extractfile(member), member.offset_data, member.size


def natural_order(name: str) -> list[Any]:
    """A sort key that puts rx2 before rx10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))]


def _recording(files: list[Path], metadata: dict[str, Any], place: _Place) -> StoredSamples:
    handle = library().SigMFFile(metadata=metadata)
    field, name = handle.get_global_field, files[0]
    component = component_type(str(field("core:datatype")))
    if component is None:
        raise TurboMPError(
            f"{name} has the data type {field('core:datatype')!r}, but complex samples are needed, such as "
            "cf32_le or ci16_le. Convert a real signal to complex baseband first."
        )
    M = require_integer(f"core:num_channels in {name}", field("core:num_channels", 1))
    rate = field("core:sample_rate")
    rate = None if rate is None else require_number(f"core:sample_rate in {name}", rate, 0)
    captures = sorted(handle.get_captures(), key=lambda capture: capture["core:sample_start"])
    captures = captures or [{"core:sample_start": 0}]
    # In a recording that is split into files, each file's indices continue from core:offset.
    offset = min(field("core:offset", 0), captures[0]["core:sample_start"])
    starts = [0] + [capture["core:sample_start"] - offset for capture in captures[1:]]

    pieces, position, sample_bytes = [], 0, 2 * M * component.itemsize
    end = place.size - field("core:trailing_bytes", 0)
    headers = [(start, c.get("core:header_bytes", 0)) for start, c in zip(starts, captures, strict=True)]
    headers = [(start, size) for start, size in headers if size or start == 0]
    for (start, header), (stop, _) in pairwise([*headers, (end, 0)]):
        size = max(min((stop - start) * sample_bytes, end - position - header), 0)
        pieces.append(mapped_piece(place.path, component, M, place.offset + position + header, size))
        position += header + size
    length = sum(piece.length for piece in pieces)

    ends = [a.get("core:sample_start", 0) + a.get("core:sample_count", 0) for a in handle.get_annotations()]
    if (described := max([starts[-1], *(end - offset for end in ends)])) > length > 0:
        warnings.warn(
            f"{files[-1]} is truncated: the metadata describe {described} samples, but it holds {length}. "
            "Those are used. Copy the file again to get the rest.",
            stacklevel=2,
        )
    segments = _segments(name, starts, captures, length, rate)
    return StoredSamples(files, pieces, M, rate, segments, metadata, files[1] if len(files) > 1 else None)


def _segments(
    name: Path, starts: list[int], captures: list[dict[str, Any]], length: int, rate: float | None
) -> list[Segment]:
    """The captures, joined where one continues the other. One warning names the breaks."""
    segments, breaks = [Segment(0, length, 0)], []
    for (earlier, before), (start, capture) in pairwise(zip(starts, captures, strict=True)):
        cause, lost = _break_between(before, capture, start - earlier, rate)
        if cause and start < length:
            origin = start if lost is None else segments[-1].origin - lost
            segments[-1:] = [segments[-1]._replace(stop=start), Segment(start, length, origin)]
            breaks.append(f"at sample {start} {cause}")
    if breaks:
        more = f"; and {len(breaks) - 3} more" if len(breaks) > 3 else ""
        warnings.warn(
            f"{name} has a gap between captures: {'; '.join(breaks[:3])}{more}. No frame is read across a "
            "gap. ofdm.start counts again from each gap, unless core:global_index tells how many samples "
            "were lost.",
            stacklevel=2,
        )
    return segments


def _break_between(
    before: dict[str, Any], after: dict[str, Any], samples: int, rate: float | None
) -> tuple[str, int | None]:
    """What separates two captures that start `samples` apart, if anything, and the samples lost if known."""

    def both(key: str) -> bool:
        return before.get(key) is not None and after.get(key) is not None

    lost = (
        after["core:global_index"] - before["core:global_index"] - samples
        if both("core:global_index")
        else None
    )
    if lost:
        return f"{lost} samples are missing", lost
    if both("core:frequency") and before["core:frequency"] != after["core:frequency"]:
        return f"the centre frequency changes to {after['core:frequency']:.0f} Hz", lost
    if lost is None and both("core:datetime") and rate:
        stamps = before["core:datetime"], after["core:datetime"]
        first, second = map(datetime.fromisoformat, stamps)
        gap = (second - first).total_seconds() - samples / rate
        # A time stamp is only as exact as its last digit that is not zero.
        digits = max(len(re.sub(r"^[^.]*\.?(\d*).*", r"\1", stamp).rstrip("0")) for stamp in stamps)
        digits = digits if all("." not in stamp for stamp in stamps) else max(digits, 3)
        if abs(gap) > max(10.0 ** -min(digits, 6), 1 / rate):
            return f"the time jumps by {gap:.6g} s", None
    return "", lost


def write_metadata(path: Path, metadata: dict[str, Any]) -> None:
    """Replace `path` with SigMF metadata, after the library has validated them."""
    handle = library().SigMFFile(metadata=metadata)
    try:
        with warnings.catch_warnings(action="ignore"):
            handle.validate()
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise TurboMPError(f"The metadata for {path} would not be valid SigMF: {cause}") from error
    write_text(path, handle.dumps() + "\n")
