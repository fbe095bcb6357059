"""The settings that identify a job, and how they differ from the record of an earlier run or release."""

from collections.abc import Sequence

from hydra import compose
from omegaconf import OmegaConf

from turbomp_nn._internal.resources import shipped
from turbomp_nn.cli.app import Settings, plain

# Keys that say where and how a job runs or is shown, and change none of its numbers.
INCIDENTAL: tuple[str, ...] = (
    "output_dir",
    "overwrite",
    "progress",
    "launcher",
    "accelerator",
    "plot",
    "replot",
)
INCIDENTAL += ("objective", "loggers")
_ABSENT = object()


def flatten(tree: Settings, prefix: str = "") -> Settings:
    """Nested dicts as one dict with dotted keys."""
    flat: Settings = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def essential(settings: Settings) -> Settings:
    """The settings that determine the results."""
    return {key: value for key, value in settings.items() if key not in INCIDENTAL}


def differences(identity: Settings, record: Settings) -> list[str]:
    """The keys in which a flat `identity` differs from the one in a job's `record`.

    A key that the record lacks was added in a later release. It matches if it has its default.
    """
    theirs = record["identity"]
    if identity.keys() - theirs.keys():
        defaults = _defaults(record["command"], record["overrides"], theirs)
        theirs = {key: defaults[key] for key in identity if key in defaults} | theirs
    changed = [key for key in identity | theirs if identity.get(key, _ABSENT) != theirs.get(key, _ABSENT)]
    # Keys that only one side has come last, since they mostly follow from another difference.
    return sorted(changed, key=lambda key: key not in identity or key not in record["identity"])


def shared_differences(first: Settings, second: Settings) -> list[str]:
    """The dotted keys that both trees have, with different values."""
    first, second = flatten(first), flatten(second)
    return [key for key in first if key in second and first[key] != second[key]]


def _defaults(command: str, overrides: Sequence[str], recorded: Settings) -> Settings:
    """Today's shipped configs, flat, with the recorded values filled in: some defaults depend on them."""
    config = compose(command, _channel_preset(overrides, recorded))
    for key in flatten(OmegaConf.to_container(config)).keys() & recorded.keys():  # type: ignore[arg-type]
        OmegaConf.update(config, key, recorded[key], merge=False)
    return flatten(plain(config))


def _channel_preset(overrides: Sequence[str], recorded: Settings) -> list[str]:
    """The override for the shipped preset that the job named, or else for a plain one of its class."""
    presets = {path.stem: path for path in sorted((shipped("configs") / "channel").glob("*.yaml"))}
    named = [o.removeprefix("channel=") for o in overrides if o.startswith("channel=")]
    for name in [*named, "tdl_c", *presets]:
        if name in presets and (name in named or _target(name) == recorded.get("channel._target_")):
            return [f"channel={name}"]
    return []


def _target(preset: str) -> str:
    return compose("evaluate", [f"channel={preset}"]).channel._target_
