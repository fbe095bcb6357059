"""Atomic writes: a file is either replaced completely, or stays as it was."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from turbomp_nn.errors import TurboMPError

PARTIAL = ".partial"


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A stream whose bytes become `path` only if the block succeeds."""
    path = Path(path).expanduser()
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("w+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        raise TurboMPError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file there is unchanged. "
            "Free some space or choose another place, and run again."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Replace `path` with UTF-8 text."""
    with replacing(path) as stream:
        stream.write(text.encode())


def write_record(path: Path, version: int, record: dict[str, Any]) -> None:
    """Replace `path` with a JSON object that carries its format version."""
    write_text(path, json.dumps({"format_version": version, **record}, indent=1) + "\n")


def read_record(path: Path, version: int) -> dict[str, Any]:
    """A file from `write_record`, unless its format is newer than `version`."""
    try:
        record = json.loads(Path(path).expanduser().read_bytes())
        newer = record["format_version"] > version
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise TurboMPError(f"{path} is damaged or is not from turbomp_nn ({error}). Move it away.") from error
    if newer:
        raise TurboMPError(f"{path} was written by a newer turbomp_nn. Upgrade the package to read it.")
    return record


def digest(value: Any) -> str:
    """A short hash of a file's content, or of plain data."""
    if isinstance(value, Path):
        with value.expanduser().open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()[:16]
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
