"""The subspace and mixture receivers, for channels that do not change within a frame."""
