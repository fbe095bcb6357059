"""Fitting priors to channel draws, and layer-by-layer training with Lightning."""
