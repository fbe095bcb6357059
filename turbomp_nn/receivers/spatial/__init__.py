"""The adaptive receiver with a learned prior over angle and delay."""
