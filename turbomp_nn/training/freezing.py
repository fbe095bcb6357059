"""Which parts of a receiver learn, and the state in which the receiver comes back from a training."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from itertools import chain

from torch import nn

from turbomp_nn._internal.nested import listed
from turbomp_nn.errors import TurboMPError


def freeze(receiver: nn.Module, parts: str | Sequence[str] | None) -> None:
    """Let all parameters learn, except those that were fixed already and those in `parts`.

    A part is the name of a parameter or of a submodule, and `*` in it stands for anything.
    """
    parameters = dict(receiver.named_parameters())
    if not any(parameter.requires_grad for parameter in parameters.values()):  # as it comes from `load`
        fixed = getattr(receiver, "fixed_parameters", ())
        for name, parameter in parameters.items():
            parameter.requires_grad_(name not in fixed)
    names = {name: name for name, _ in chain(parameters.items(), receiver.named_buffers())}
    names |= renamed_parameters(receiver)
    for part in listed(parts):
        matches = {name for spelling, name in names.items() if _is_in(spelling, part)}
        if not matches:
            known = ", ".join(parameters)
            raise TurboMPError(f"freeze={part} matches no parameter. The receiver has: {known}.")
        for name in matches & parameters.keys():
            parameters[name].requires_grad_(False)
    set_training_mode(receiver, parts)


def renamed_parameters(receiver: nn.Module) -> dict[str, str]:
    """For each parameter that an earlier release named otherwise, its full name then and now."""
    return {
        f"{path}.{old}".lstrip("."): f"{path}.{new}".lstrip(".")
        for path, module in receiver.named_modules()
        for old, new in getattr(module, "renamed_parameters", {}).items()
    }


def set_training_mode(receiver: nn.Module, parts: str | Sequence[str] | None = None) -> None:
    """Put the submodules that learn into training mode, and the frozen ones into evaluation mode.

    In training mode, a frozen BatchNorm would still change its running statistics. A submodule that the
    user has put into evaluation mode stays in it.
    """
    if not any(module.training for module in receiver.modules()):  # as it comes from `load`
        receiver.train()
    for name, module in receiver.named_modules():
        learns = [parameter.requires_grad for parameter in module.parameters()]
        if (learns and not any(learns)) or any(_is_in(name, part) for part in listed(parts)):
            module.eval()
    receiver.training = True


@contextmanager
def evaluating(receiver: nn.Module) -> Iterator[None]:
    """Evaluation mode within the block. Afterwards each submodule has its own mode again."""
    modes = {module: module.training for module in receiver.modules()}
    receiver.eval()
    try:
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


@contextmanager
def state_kept(receiver: nn.Module) -> Iterator[None]:
    """Restore the receiver's device, its `requires_grad` flags and its submodules' modes at the end.

    A new PyTorch module has every flag set and is in training mode. These are defaults and not a choice of
    the user. So such a receiver is returned ready to infer: with its flags cleared, in evaluation mode.
    """
    device = next((tensor.device for tensor in chain(receiver.parameters(), receiver.buffers())), None)
    flags = {name: parameter.requires_grad for name, parameter in receiver.named_parameters()}
    modes = {module: module.training for module in receiver.modules()}
    finished = False
    try:
        yield
        finished = True
    finally:
        receiver.zero_grad()
        receiver.to(device)
        ready_to_infer = not any(flags.values()) or (finished and all(flags.values()))
        for name, parameter in receiver.named_parameters():  # untying adds some
            parameter.requires_grad_(not ready_to_infer and flags.get(name, parameter.requires_grad))
        for module in receiver.modules():
            module.training = modes.get(module, modes[receiver])
        if finished and all(modes.values()):
            receiver.eval()


def _is_in(name: str, part: str) -> bool:
    return fnmatchcase(name, str(part)) or fnmatchcase(name, f"{part}.*")
