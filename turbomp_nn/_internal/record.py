"""Is this the same work as before? Trainings, jobs and shards all answer that by comparing two records.

A record is a flat dict of all that determines a result, such as {"snr_db": 10, "channel.profile": "C"}.
"""

from collections.abc import Mapping
from typing import Any

Record = dict[str, Any]


def flatten(tree: Mapping[str, Any], prefix: str = "") -> Record:
    """Nested dicts as one dict with dotted keys."""
    flat: Record = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def differences(earlier: Record, now: Record) -> dict[str, str]:
    """For each key that both records have with different values, a phrase that says so.

    A key that only one has is no difference, because an earlier release recorded less. A caller that knows
    what the missing value was fills it in first.
    """
    changed = (key for key in now if key in earlier and earlier[key] != now[key])
    return {key: f"{key}: {earlier[key]} there, {now[key]} now" for key in changed}
