"""Write a receiver as one file that runs without this package: ONNX, or PyTorch's `.pt2`."""

from turbomp_nn.files.exporting.write import export

__all__ = ["export"]
