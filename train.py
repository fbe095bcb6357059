"""The same as `turbomp-train`; docs/configuration.md lists the keys."""

from turbomp_commands import train

if __name__ == "__main__":
    train()
