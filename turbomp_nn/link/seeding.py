"""Independent random streams from one seed."""

import hashlib

import torch


def make_generator(seed: int, *labels: object, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator determined by `seed` and `labels` (such as split, rank and batch index).

    The labels are hashed rather than packed into the seed, since the CPU generator ignores bits above 32.
    """
    digest = hashlib.blake2b(repr((seed, *labels)).encode(), digest_size=7).digest()
    return torch.Generator(device).manual_seed(int.from_bytes(digest, "little"))


def complex_normal(generator: torch.Generator, *shape: int) -> torch.Tensor:
    """CN(0, 1) samples, complex64, on the generator's device."""
    return torch.randn(shape, generator=generator, device=generator.device, dtype=torch.complex64)


def uniform(generator: torch.Generator, low: float, high: float, *shape: int) -> torch.Tensor:
    """Uniform samples in [low, high), float32, on the generator's device."""
    return low + (high - low) * torch.rand(shape, generator=generator, device=generator.device)
