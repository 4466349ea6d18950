"""What `fit --snapshots` assumes, where the options leave it open."""

from argparse import Namespace

import numpy as np

from tensir_jax.cli.cells.inputs import read_inputs, unit_of_time
from tensir_jax.cli.inputs import Inputs
from tensir_jax.cli.reported.assumptions import Assumptions
from tensir_jax.cli.settings import Settings
from tensir_jax.errors import ModelError


def read_cells(args: Namespace, settings: Settings) -> Inputs:
    model, cells, options = read_inputs(args)
    fixed, said = {}, []
    if options["start"] == "stationary":
        said.append("The cells start from the stationary law. --start gives another start.")
        if model.time is None and (count := len(np.unique(cells.times))) > 1:
            said.append(
                f"No rate depends on the time, so the cells of all {count} times share one law. "
                "--where picks one time."
            )
        if unit := unit_of_time(model, {*settings.fixed, *options["covariates"]}):
            if unit in settings.priors:
                raise ModelError(
                    f"Cells at rest show only the ratios of rates. Give --fix {unit}=RATE."
                )
            fixed[unit] = 1.0
            said.append(f"Cells at rest show only the ratios of rates, so {unit} is fixed at 1.")
    return Inputs(model, [cells], options, Assumptions(said=tuple(said), fixed=fixed))
