"""Recordings of IQ samples: SigMF, raw files and simulated uplinks."""
