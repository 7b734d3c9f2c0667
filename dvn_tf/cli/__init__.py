"""The `dvn` command. Each command's module has a docstring for `--help`, `define` and `run`."""
