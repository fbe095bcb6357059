"""The place from which `turbomp-train` imports it."""

from turbomp_nn.cli.jobs import folder_name as folder_name
