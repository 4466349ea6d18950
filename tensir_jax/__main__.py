"""`python -m tensir_jax`, the same as the command `tensir-jax`."""

import sys

from tensir_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
