"""The same as `turbomp-evaluate`; docs/configuration.md lists the keys."""

from turbomp_nn.cli.evaluate import main

if __name__ == "__main__":
    main()
