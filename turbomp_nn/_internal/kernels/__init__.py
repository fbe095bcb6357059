"""Private: the loops over all devices, in plain PyTorch and compiled, and the choice between them."""
