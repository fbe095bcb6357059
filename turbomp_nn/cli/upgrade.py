"""Evaluations that another release finished or began. Their counts are kept as they are."""

from contextlib import suppress

from turbomp_nn._internal.atomic import digest, read_record
from turbomp_nn._internal.record import flatten
from turbomp_nn._internal.resources import shipped
from turbomp_nn._internal.version import __version__
from turbomp_nn.cli.app import Settings
from turbomp_nn.cli.jobs import JOB_FILE, JOB_VERSION, TALLIES_FILE, Job
from turbomp_nn.errors import TurboMPError
from turbomp_nn.evaluation.monte_carlo import POINT_VERSION, labelled_rows
from turbomp_nn.evaluation.table import Row, read_rows, write_rows
from turbomp_nn.evaluation.tally import Tally


def finished_rows(job: Job, identities: list[Settings]) -> list[Row]:
    """The rows of a job that another release finished, unless a file of the user's has changed since."""
    records = read_record(job.directory / TALLIES_FILE, POINT_VERSION)["points"]
    # The shipped checkpoints may change with the release.
    known = {digest(path) for path in shipped("checkpoints").glob("*.ckpt")}
    known |= _file_digests([record["identity"] for record in records])
    if not _file_digests(identities) <= known:
        raise job.occupied("another checkpoint, receiver or channel file")
    print(f"Already finished by release {job.release}. Add overwrite=true to measure again.")
    with suppress(TurboMPError):
        return read_rows(job.directory / "results.csv")
    rows = [
        record["labels"] | row
        for record in records
        for row in labelled_rows(Tally.from_record(record["tally"]), record["identity"]["trial"]["measure"])
    ]
    write_rows(job.directory / "results.csv", rows)
    return rows


def swept_keys(job: Job) -> list[str]:
    """The keys that another release swept. Its experiment may have differed from today's."""
    if job.release == __version__ or not job.finished:
        return []
    identity = read_record(job.directory / JOB_FILE, JOB_VERSION)["identity"]
    return [key.removeprefix("sweep.") for key in identity if key.startswith("sweep.")]


def _file_digests(identities: list[Settings]) -> set[str]:
    keys = ("receiver.checkpoint", "receiver.source", "channel.channel_file", "channel.pilots_content")
    return {flat[key] for flat in map(flatten, identities) for key in keys if flat.get(key)}


def set_aside(job: Job) -> None:
    """Keep the rows of another release's unfinished job, before it is measured anew."""
    print(f"Release {job.release} began this job. Its counts are kept, and the points are measured anew.")
    with suppress(FileNotFoundError):
        (job.directory / "results.csv").replace(job.directory / f"results-{job.release}.csv")
