"""The device that the key `accelerator` stands for."""

import torch

from turbomp_nn.errors import TurboMPError, require_choice


def choose_device(accelerator: str, devices: int = 1) -> torch.device:
    """The device for "auto", "cpu", or "gpu" (also "cuda")."""
    if accelerator == "mps":
        raise TurboMPError(
            "accelerator=mps is not supported: Apple's GPUs lack the double precision that the receivers "
            "need in places. Use accelerator=cpu."
        )
    require_choice("accelerator", accelerator, ["auto", "cpu", "gpu", "cuda"])
    present = torch.cuda.device_count()
    if accelerator == "cpu" or (accelerator == "auto" and not present):
        return torch.device("cpu")
    if present < devices:
        raise TurboMPError(
            f"accelerator={accelerator} with devices={devices} needs that many CUDA GPUs, but PyTorch "
            f"{torch.__version__} sees {present}. Use accelerator=cpu, or a machine with a GPU and a CUDA "
            "build."
        )
    return torch.device("cuda")
