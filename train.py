"""The same as `turbomp-train`; docs/configuration.md lists the keys."""

from turbomp_nn.cli.train import main

if __name__ == "__main__":
    main()
