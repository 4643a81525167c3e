"""The population that a grid describes, with any designs or generator of the user's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.config import host_settings
from fabjax.core.numerics.elementary import tiny
from fabjax.core.priors.normal import Prior, typical_variance
from fabjax.core.summaries import Summaries, of_estimate
from fabjax.errors import InputError
from fabjax.multigroup.options import MOST_TESTED
from fabjax.simulation import populations, variates
from fabjax.simulation.custom import check_entries, checked_prior
from fabjax.simulation.functions import KEY, UserFunction, check_random, floats, identify, in_dtype
from fabjax.simulation.grid import AXES, ERROR_LAWS, LINKING_LAWS, Cell
from fabjax.simulation.populations import BLOCK, GROUPS, OWN, ROWS, Population, Rows, Table, stream
from fabjax.simulation.runner.work import Step, Unit
from fabjax.simulation.spec import Spec
from fabjax.tree_utils import choose
from fabjax.type_hints import NumPyOrJax

LINKING_DF = 3.0
"""The linking law "t" has this many degrees of freedom."""


class Scenario(NamedTuple):
    """The numbers from which a cell's tables are drawn."""

    axes: Cell
    """Every axis of the grid. A law is given by its place among the laws."""
    sizes: Any
    """The groups' numbers of rows, and then a 0 for each group of padding."""
    mean: Any
    root: Any
    """A square root of the cov of theta."""
    slopes: Any
    """The covariates times this matrix, of shape (q, p), are added to the mean of theta."""
    sigma: float
    error_rule: Any
    """The `chi_square_rule` for `error_df` degrees of freedom."""
    designs: NumPyOrJax | None
    """Of shape (groups, rows, p). None asks for standard normal entries."""
    shown: Cell
    """The cell as the user's generator sees it."""


def _cluster_means(mean: Array, clusters: Array, uniform: Array) -> Array:
    """The means lie on a circle, from `mean` towards the axis on which that is smallest."""
    angle = (2 * jnp.pi * jnp.floor(uniform * clusters) / clusters)[:, None]
    length = jnp.linalg.norm(mean)
    axis = jax.nn.one_hot(jnp.abs(mean).argmin(), len(mean), dtype=mean.dtype)
    across = axis - mean * (axis @ mean) / jnp.maximum(length**2, tiny(mean))
    across *= length / jnp.maximum(jnp.linalg.norm(across), 1e-3)
    return jnp.cos(angle) * mean + jnp.sin(angle) * across


def draw_groups(scenario: Scenario, key: Array) -> tuple[Array, Array, Array]:
    """Draw each group's covariates and theta, and the scale of its errors."""
    axes, dtype = scenario.axes, scenario.mean.dtype
    count, (q, p) = len(scenario.sizes), scenario.slopes.shape
    # Each call for random numbers is slow to compile, so one serves all the variables.
    uniform = jax.random.uniform(key, (2, 5 + q + 2 * p, count), dtype)
    chances, *pairs, of_law = jnp.split(uniform, [3, 5, 5 + q, 5 + q + p], 1)
    null, contrary, cluster, outlier, wild, _ = chances.reshape(6, count)
    normal, covariates, far = (variates.normal_of(each).T for each in pairs)
    deviations = variates.draw_law(of_law, LINKING_LAWS, axes["linking"], LINKING_DF).T
    theta = _cluster_means(scenario.mean, axes["clusters"].astype(dtype), cluster)
    theta += deviations @ scenario.root.T + covariates @ scenario.slopes
    theta += choose(outlier < axes["outlier_share"], axes["outlier_spread"] * far, 0)
    theta = choose(contrary < axes["contrary_share"], -theta, theta)

    spread = axes["variance_spread"]
    variance = jnp.exp(spread * (normal[:, 0] - spread / 2))
    t_factor = variates.t_scale(axes["error_df"]) / variates.chi_square(
        scenario.error_rule, normal[:, 1]
    )
    variance *= jnp.where(axes["errors"] == ERROR_LAWS.index("spherical-t"), t_factor, 1)
    scales = jnp.where(wild < axes["wild_share"], axes["wild_scale"], 1) * jnp.sqrt(variance)
    return (
        covariates,
        choose(null < axes["null_share"], jnp.zeros_like(theta), theta),
        scenario.sigma * scales,
    )


def _errors(axes: dict[str, Array], uniform: Array) -> Array:
    """Make errors of scale 1, from pairs for each group and, before those, pairs that all share."""
    errors = variates.draw_law(uniform, ERROR_LAWS, axes["errors"], axes["error_df"])
    return (
        jnp.sqrt(axes["shared_noise"]) * errors[0] + jnp.sqrt(1 - axes["shared_noise"]) * errors[1:]
    )


def _estimates(unit: Unit, scenario: Scenario) -> Table:
    """Draw estimates whose known standard errors are sigma / sqrt(n)."""
    covariates, theta, scales = draw_groups(scenario, stream(unit, GROUPS))
    shape = 2, 1 + len(theta), theta.shape[1]
    errors = _errors(scenario.axes, jax.random.uniform(stream(unit, ROWS), shape, theta.dtype))
    spread = scales / jnp.sqrt(jnp.maximum(scenario.sizes, 1).astype(theta.dtype))
    estimates = theta + spread[:, None] * errors
    covs = spread[:, None, None] ** 2 * jnp.eye(theta.shape[1], dtype=theta.dtype)
    summaries: Summaries = jax.vmap(of_estimate)(estimates, covs)
    return Table(choose(scenario.sizes > 0, summaries, 0), covariates, theta)


def _regressions(
    unit: Unit,
    scenario: Scenario,
    *,
    nuisance: int,
    most_rows: int | None,
    permutable: bool,
    generator: UserFunction | None,
) -> Table:
    """Draw each group's rows. With `most_rows` they are all held at once."""
    covariates, theta, scales = draw_groups(scenario, stream(unit, GROUPS))
    (count, p), designs = theta.shape, scenario.designs

    def block(index: Array) -> Rows:
        shape = 2, 1 + max(nuisance - 1, 0) + p * (designs is None), 1 + count, BLOCK
        uniform = jax.random.uniform(stream(unit, ROWS + index), shape, theta.dtype)
        columns = jnp.moveaxis(variates.normal_of(uniform[:, 1:, 1:]), 0, -1)
        parts = [jnp.ones((count, BLOCK, min(nuisance, 1)), theta.dtype)]
        parts += [jnp.where(scenario.axes["shared_noise"] > 0, columns[:1], columns)]
        if designs is not None:
            parts += [jax.lax.dynamic_slice_in_dim(designs, index * BLOCK, BLOCK, 1)]
        noise = scales[:, None] * _errors(scenario.axes, uniform[:, 0])
        return populations.block_of(index, scenario.sizes, theta, jnp.concatenate(parts, -1), noise)

    if most_rows is None:
        return Table(populations.streamed(block, scenario.sizes), covariates, theta)
    rows = populations.all_rows(block, most_rows)
    if generator:
        made = generator(stream(unit, OWN), rows.tested, theta, scenario.shown)
        y, theta = (each.astype(theta.dtype) for each in _with_theta(made, theta))
        rows = rows._replace(y=jnp.where(rows.present, y, 0))
    return Table(populations.summarised(rows, permutable), covariates, theta, rows)


def _with_theta(made: Any, theta: Any = None) -> tuple[Any, Any]:
    """A generator returns y, or y and a theta of its own."""
    return made if isinstance(made, tuple) else (made, theta)


def _group_sizes(groups: int, cell: Cell) -> np.ndarray:
    sizes = cell["n"] * np.linspace(1 - cell["size_spread"], 1 + cell["size_spread"], groups)
    return np.maximum(np.round(sizes), 1).astype(int)


class GridPopulation(Population):
    shape_axes = "groups", "p", "nuisance", "covariates"

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        own, self.designs = spec.own, [*spec.own.designs.values()]
        columns = {each.shape[1] for each in self.designs} or set(spec.grid.values["p"])
        if self.designs and (len(columns) > 1 or max(columns) > MOST_TESTED):
            raise InputError(
                f"The groups' designs need one number of columns, at most {MOST_TESTED}, "
                f"not {sorted(columns)}."
            )
        if any(cell["clusters"] > 2 and cell["p"] == 1 for cell in self._distinct("clusters", "p")):
            raise InputError("With one coefficient there are at most 2 clusters.")
        if own.prior is not None:
            if not isinstance(own.prior, Prior):
                raise InputError("In a multigroup sweep, prior is the true linking model: a Prior.")
            truth: Any = checked_prior(own.prior, columns)
            with host_settings():
                self.prior = Prior(truth.mean, truth.cov, float(typical_variance(truth.variance)))
        if self.designs:
            most = max(map(len, self.designs))
        else:
            cells = self._distinct("n", "size_spread", "nuisance")
            most = max(int(_group_sizes(2, cell)[1]) for cell in cells)
            self.least_rank = min(_group_sizes(2, cell)[0] - cell["nuisance"] for cell in cells)
        if spec.kind == "estimates":
            self.least_rank = MOST_TESTED
        held = self.designs or own.generator or spec.needs_rows
        self.most_rows = most if held and spec.kind != "estimates" else None
        for cell in self._distinct("groups", "p", "nuisance"):
            check_entries((self.most_rows or 0) * cell["groups"] * (cell["p"] + cell["nuisance"]))
        if own.generator:
            self._identify(own.generator, most)

    def _identify(self, generator: Callable[..., Any], rows: int) -> None:
        scenarios = [self._scenario(cell) for cell in self.spec.grid.distinct("groups", "p")]
        cell = in_dtype(scenarios[0].shown, self.spec.dtype)
        shapes = dict.fromkeys((len(each.sizes), len(each.mean)) for each in scenarios)
        calls = [(KEY, *floats((groups, rows, p), (groups, p)), cell) for groups, p in shapes]

        def allowed(key: object, X: Array, beta: Array, cell: Cell) -> list[object]:
            return [X.shape[:2], (X.shape[:2], beta.shape)]

        found = identify("generator", generator, calls, self.spec.dtype, allowed)
        self.functions["generator"] = found
        check_random("generator", found, lambda made: _with_theta(made)[0])

    def _completed(self, cell: Cell) -> Cell:
        """Give a value for every axis, and none for the user's parameters."""
        full = {name: axis.default for name, axis in AXES["multigroup"].items()}
        full |= {
            name: value for name, value in cell.items() if name not in self.spec.own.parameters
        }
        return full | ({"n": 0, "p": self.designs[0].shape[1]} if self.designs else {})

    def _distinct(self, *axes: str) -> list[Cell]:
        return [*map(self._completed, self.spec.grid.distinct(*axes))]

    def _scenario(self, given: Cell) -> Scenario:
        cell = self._completed(given)
        groups, p, q = cell["groups"], cell["p"], cell["covariates"]
        sizes, designs = np.zeros(self.padded(groups), int), None
        sizes[:groups] = _group_sizes(groups, cell)
        if self.designs:
            rows = max(map(len, self.designs))
            designs = np.zeros((len(sizes), rows + -rows % BLOCK, p))
            for place, own in enumerate(self.designs):
                members = np.s_[place : groups : len(self.designs)]
                designs[members, : len(own)], sizes[members] = own, len(own)
        prior: Any = self.prior or Prior(np.full(p, p**-0.5), np.eye(p), 1.0)
        direction = prior.mean if prior.mean.any() else np.ones(p)
        slope = cell["covariate_effect"] * direction / np.linalg.norm(direction)
        laws = {"linking": LINKING_LAWS, "errors": ERROR_LAWS}
        numbers = {name: value for name, value in given.items() if not isinstance(value, str)}
        return Scenario(
            axes=cell | {name: names.index(cell[name]) for name, names in laws.items()},
            sizes=sizes,
            mean=cell["effect"] * prior.mean,
            root=cell["spread"] * variates.square_root(prior.cov),
            slopes=np.tile(slope, (q, 1)) / max(q, 1) ** 0.5,
            sigma=prior.variance**0.5,
            error_rule=variates.chi_square_rule(cell["error_df"]),
            designs=designs,
            shown=numbers if self.spec.own.generator else {},
        )

    def step(self, cell: Cell) -> Step:
        if self.spec.kind == "estimates":
            return Step(_estimates, (self._scenario(cell),))
        static = {
            "nuisance": self._completed(cell)["nuisance"],
            "most_rows": self.most_rows,
            "permutable": self.spec.permutes,
            "generator": self.functions.get("generator"),
        }
        return Step(_regressions, (self._scenario(cell),), static)

    def drawing_bytes(self, cell: Cell) -> float:
        cell = self._completed(cell)
        return populations.bytes_of_rows(self.most_rows, cell["p"] + cell["nuisance"])

    def truth(self, cell: Cell) -> tuple[Prior, np.ndarray]:
        generator = self.functions.get("generator")
        if generator and isinstance(generator.returns[0], tuple):
            return super().truth(cell)
        scenario = self._scenario(cell)
        variance = 1.0 if self.spec.kind == "estimates" else scenario.sigma**2
        return Prior(scenario.mean, scenario.root @ scenario.root.T, variance), scenario.slopes
