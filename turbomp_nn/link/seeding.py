"""Independent random streams from one seed."""

import hashlib

import numpy as np
import torch


def make_generator(seed: int, *labels: object, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator determined by `seed` and `labels` (such as split, rank and batch index).

    The labels are hashed rather than packed into the seed, since the CPU generator ignores bits above 32.
    """
    plain = tuple(x.item() if isinstance(x, np.generic | torch.Tensor) else x for x in (seed, *labels))
    digest = hashlib.blake2b(repr(plain).encode(), digest_size=7).digest()
    return torch.Generator(device).manual_seed(int.from_bytes(digest, "little"))


def branch(generator: torch.Generator, label: str) -> torch.Generator:
    """A side stream that leaves `generator` as it is, so that adding an effect changes no other draw."""
    state = hashlib.blake2b(generator.get_state().numpy().tobytes()).hexdigest()
    return make_generator(0, state, label, device=generator.device)


def complex_normal(generator: torch.Generator, *shape: int) -> torch.Tensor:
    """CN(0, 1) samples, complex64, on the generator's device."""
    return torch.randn(shape, generator=generator, device=generator.device, dtype=torch.complex64)


def normal(generator: torch.Generator, *shape: int) -> torch.Tensor:
    """N(0, 1) samples, float32, on the generator's device."""
    return torch.randn(shape, generator=generator, device=generator.device, dtype=torch.float32)


def uniform(generator: torch.Generator, low: float, high: float, *shape: int) -> torch.Tensor:
    """Uniform samples in [low, high), float32, on the generator's device."""
    unit = torch.rand(shape, generator=generator, device=generator.device, dtype=torch.float32)
    return low + (high - low) * unit


def log_uniform(generator: torch.Generator, low: float, high: float, *shape: int) -> torch.Tensor:
    """Samples in [low, high) whose logarithm is uniform."""
    return low * (high / low if low < high else 1.0) ** uniform(generator, 0, 1, *shape)


def phasor(turns: torch.Tensor) -> torch.Tensor:
    """exp(j2π · turns), complex64."""
    angle = (2 * torch.pi * turns.frac()).float()
    return torch.complex(angle.cos(), angle.sin())
