"""The place from which `turbomp-train` imports it."""

from turbomp_nn.cli.app import given_pilots as given_pilots
