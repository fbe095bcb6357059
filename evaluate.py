"""The same as `turbomp-evaluate`; docs/configuration.md lists the keys."""

from turbomp_commands import evaluate

if __name__ == "__main__":
    evaluate()
