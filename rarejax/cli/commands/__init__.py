"""One module for each subcommand, with its `PURPOSE`, `add_flags` and `run`.

Only `run` imports the library, so that `--help` does not wait for JAX.
"""
