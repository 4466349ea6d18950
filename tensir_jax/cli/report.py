"""One period's results as text."""

from typing import Any

import numpy as np

from tensir_jax.cli.console import number, table
from tensir_jax.cli.models import population_of
from tensir_jax.cli.reported import effective
from tensir_jax.networks.binary import BinaryNetwork
from tensir_jax.networks.network import Network


def span(period: dict[str, Any]) -> str:
    first, last = period["first"], period["last"]
    if first is None:
        return f"{period['rows']} samples"
    if "cells" in period and first == last:
        return f"t = {first:.12g}"
    return f"{first} to {last}" if isinstance(first, str) else f"t = {first:.12g} to {last:.12g}"


def report(model: Network, period: dict[str, Any]) -> str:
    """`period` is as in the JSON result, where a number that is not finite is None."""
    name = model.name if model.name and model.name.isprintable() else "Model"
    rows = "" if period["first"] is None else f", {period['rows']} rows"
    rows = f", {period['cells']:,} cells" if "cells" in period else rows
    population = f", population {size:,}" if (size := population_of(model)) else ""
    text = f"{name}, {span(period)}{rows}{population}\n\n"
    if isinstance(model, BinaryNetwork) and "sampling" not in period:
        text += _matrices(list(model.species), period["mle"])
    else:
        text += table(_estimates(period))
    routes = ", ".join(f"{route} ({count})" for route, count in period["routes"].items())
    # Results stored without this key had a proof on every route but the filter.
    claim = "bound" if period.get("certified", "filter" not in period["routes"]) else "estimate"
    found = "at the maximum" if period["converged"] else "where the search stopped"
    lines = [
        f"Log-likelihood {period['loglik']:.3f} {found}.",
        f"Route: {routes}. Largest relative error {claim}: {number(period['error_bound'], 2)}.",
    ]
    lines += _checked(period.get("cross_check"), "at the maximum")
    if "cross_validation" in period:
        tried = period["cross_validation"]["l1"]
        among = f"{len(tried)} weights from {tried[0]:.3g} to {tried[-1]:.3g}"
        lines.append(f"Cross-validation chose --l1 {period['l1']:.3g}, of {among}.")
    if "atol" in period:
        error = f"{number(period['error_bound'], 2)}, for --atol {period['atol']:g}"
        lines[1] = f"Route: {routes}. Error {claim} of the log-likelihood: {error}."
    if "gaussian" in period["routes"]:
        lines[1] = f"Route: {routes}. Its error is not known."
    lines += _corrected(period.get("correction"), "an estimate")
    if sampling := period.get("sampling"):
        density = "the exact likelihood"
        if sampling["density"] == "corrected":
            density = "a table, with each step accepted or rejected by the likelihood itself"
        elif "typical_table_error" in sampling:
            errors = sampling["typical_table_error"], sampling["table_error"]
            density = "a table that is off by about {:.1e}, and by {:.1e} at the worst draw checked"
            density = density.format(*errors)
        elif sampling["density"] == "table":
            density = f"a table within {sampling['table_error']:.1e} of the exact log-likelihood"
        if "cross_check" in sampling:
            density = density.replace("exact ", "")
        size = f"{sampling['chains']} x {sampling['draws']} draws"
        lines.append(f"{sampling['sampler'].upper()}: {size}, on {density}.")
        lines += _checked(sampling.get("cross_check"), "at the best and the worst draw")
        lines += _corrected(sampling.get("correction"), "a mean")
    if squares := period.get("least_squares"):
        fitted = ", ".join(f"{name} = {number(value)}" for name, value in squares.items())
        lines.append(f"Least-squares fit of the ODE: {fitted}.")
    lines += period.get("assumptions", [])
    text += "\n" + "".join(f"  {line}\n" for line in lines)
    if "reproduction" in period:
        text += "\n" + "".join(f"  {line}\n" for line in effective.in_words(period["reproduction"]))
    return text + (_forecast(period["forecast"]) if "forecast" in period else "")


def _checked(check: dict[str, Any] | None, where: str) -> list[str]:
    """How the saddle-point route compared with a proved one, if it was taken."""
    if not check:
        return []
    if not check["intervals"]:
        return [f"Not checked {where}: a proved route would take too long."]
    share = f"{len(check['intervals'])} of {check['estimated']} estimated intervals"
    return [f"Checked by a proved route {where}: {share}, within {check['difference']:.1e}."]


def _corrected(correction: dict[str, Any] | None, what: str) -> list[str]:
    """How particles corrected the Gaussian approximation, if they did."""
    if not correction:
        return []
    size, shift, error = (number(correction[name], 2) for name in ("size", "shift", "error"))
    moved = f"moved {what} by up to {shift} sd" if correction["shift"] else "changed nothing"
    return [
        f"Particles at {correction['points']} points corrected the Gaussian approximation by "
        f"{size}. That {moved}, and leaves about {error} sd of error."
    ]


def _estimates(period: dict[str, Any]) -> list[list[str]]:
    sampled = "sampling" in period
    header = ["", "estimate", "std. error"]
    header += ["post. mean", "sd", "95% interval", "ESS", "R-hat"] if sampled else ["95% interval"]
    rows = [header]
    for name, values in period["mle"].items():
        errors = np.array(period["stderr"][name], float)
        for index, value in np.ndenumerate(np.array(values, float)):
            label, error = f"{name}{list(index) if index else ''}", float(errors[index])
            if name in period["fixed"]:
                rows.append([label, number(value), "fixed"])
                continue
            remark = number(error, 3) if np.isfinite(error) else "not identified"
            remark = "held" if name in period.get("held", ()) else remark
            rows.append([label, number(value), remark])
            if sampled:
                rows[-1] += _posterior(period["posterior"][label])
            else:
                rows[-1].append(_interval(*period["intervals"][label]))
    for label, entry in period.get("r0", {}).items():
        rows.append([f"{label} = beta/alpha", number(entry["mle"]), number(entry["stderr"], 3)])
        rows[-1] += _posterior(entry["posterior"]) if sampled else [_interval(*entry["interval"])]
    return [row + [""] * (len(header) - len(row)) for row in rows]


def _posterior(summary: dict[str, Any]) -> list[str]:
    ends, size, r_hat = summary["quantiles"], summary["ess_bulk"], summary["r_hat"]
    return [
        number(summary["mean"]),
        number(summary["sd"], 3),
        _interval(ends["0.025"], ends["0.975"]),
        "-" if size is None or r_hat is None else f"{size:.0f}",
        "-" if r_hat is None else f"{r_hat:.3f}",
    ]


def _interval(low: float | None, high: float | None) -> str:
    return "-" if low is None or high is None else f"{number(low)} to {number(high)}"


def _matrices(names: list[str], estimates: dict[str, Any]) -> str:
    """Entry (i, j) is the effect of j on i."""
    header, blocks = [""], []
    estimates = dict(estimates)
    omega = estimates.pop("omega", None)
    for name, values in estimates.items():
        blocks.append(np.array(values, float).reshape(len(names), -1))
        header += names if np.ndim(values) == 2 else [name]
    rows = list(zip(names, np.hstack(blocks), strict=True))
    rows += [] if omega is None else [("(observation)", np.array(omega, float))]
    cells = [[name, *(f"{x:.2f}" if x else "." for x in row)] for name, row in rows]
    return table([header, *cells])


def _forecast(forecast: dict[str, Any]) -> str:
    rows = [["forecast"]]
    rows += [[date] for date in forecast["dates"] or [f"t = {t:.12g}" for t in forecast["times"]]]
    for name, column in forecast["columns"].items():
        rows[0] += [f"{name}, median", "90% interval"]
        for index, row in enumerate(rows[1:]):
            ends = column["low"][index], column["high"][index]
            row += [number(column["median"][index]), _interval(*ends)]
    return "\n" + table(rows)
