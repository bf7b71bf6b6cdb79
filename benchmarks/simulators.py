"""Each simulator behind one interface: set up, then run for the first species' counts by path."""

import re
from collections import Counter
from collections.abc import Callable

import numpy as np
from networks import Network

import rmlib

Run = Callable[[], np.ndarray]


def with_rmlib(network: Network, times: np.ndarray, n_paths: int) -> Run:
    model, first = network.model, next(iter(network.counts))

    def run(times: np.ndarray = times) -> np.ndarray:
        paths = rmlib.ssa(model, network.start, times, n_paths, 1, threads=1, progress=False)
        return paths[first].values * model.size

    run(times[:1])  # compiles
    return run


def with_rebop(network: Network, times: np.ndarray, n_paths: int) -> Run:
    import rebop

    system, first = rebop.Gillespie(), next(iter(network.counts))
    for reaction in network.reactions:
        system.add_reaction(reaction.rate, reaction.reactants, reaction.products)

    # Its fastest settings: the sparse form halves its time on the larger network.
    options = {"sparse": len(network.reactions) > 8, "var_names": [first]}

    def path(seed: int) -> np.ndarray:
        result = system.run(network.counts, times[-1], len(times) - 1, rng=seed, **options)
        return result[first].values

    return lambda: np.array([path(seed) for seed in range(n_paths)])


def with_roadrunner(network: Network, times: np.ndarray, n_paths: int) -> Run:
    import roadrunner

    def side(tag: str, names: list[str]) -> str:
        references = "".join(f'<speciesReference species="{name}"/>' for name in names)
        return f"<{tag}>{references}</{tag}>" if names else ""

    species = "".join(
        f'<species name="{name}" compartment="cell" initialAmount="{count}"/>'
        for name, count in network.counts.items()
    )
    reactions = "".join(
        f'<reaction name="r{index}" reversible="false">{side("listOfReactants", r.reactants)}'
        f'{side("listOfProducts", r.products)}<kineticLaw formula="{r.propensity}"/></reaction>'
        for index, r in enumerate(network.reactions)
    )
    runner = roadrunner.RoadRunner(
        '<?xml version="1.0" encoding="UTF-8"?>'
        '<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model name="m">'
        '<listOfCompartments><compartment name="cell" volume="1"/></listOfCompartments>'
        f"<listOfSpecies>{species}</listOfSpecies><listOfReactions>{reactions}</listOfReactions>"
        "</model></sbml>"
    )
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False
    runner.integrator.seed = 1

    def path() -> np.ndarray:
        runner.reset()
        return np.array(runner.simulate(0, times[-1], len(times)))[:, 1]

    return lambda: np.array([path() for _ in range(n_paths)])


def with_gillespy(network: Network, times: np.ndarray, n_paths: int) -> Run:
    import gillespy2

    # It reserves some capital letters.
    def renamed(text: str) -> str:
        return re.sub(r"[A-Z]\w*", r"x\g<0>", text)

    model = gillespy2.Model(name="benchmark")
    for name, count in network.counts.items():
        model.add_species(gillespy2.Species(renamed(name), count, mode="discrete"))
    for index, reaction in enumerate(network.reactions):
        model.add_reaction(
            gillespy2.Reaction(
                name=f"r{index}",
                reactants=dict(Counter(map(renamed, reaction.reactants))),
                products=dict(Counter(map(renamed, reaction.products))),
                propensity_function=renamed(reaction.propensity),
            )
        )
    model.timespan(times)
    solver, first = gillespy2.SSACSolver(model=model), renamed(next(iter(network.counts)))
    return lambda: np.array([x[first] for x in solver.run(number_of_trajectories=n_paths, seed=1)])


def numpy_cle(network: Network, times: np.ndarray, dt: float, n_paths: int) -> np.ndarray:
    """Prey and predator by Euler-Maruyama, vectorised over paths, with the fewest variates."""
    m, c, k = (network.model.parameters[name] for name in "mck")
    rng, scale = np.random.default_rng(1), dt / network.model.size
    prey, predators = (np.full(n_paths, x) for x in network.start)
    samples = [(prey, predators)]
    for n_steps in np.diff(np.round(times / dt).astype(int)):
        for z in rng.standard_normal((n_steps, 3, n_paths)):
            crowding, eating, dying = (
                prey * prey / k,
                m * prey * predators / (1 + prey),
                c * predators,
            )
            eaten = eating * dt + np.sqrt(eating * scale) * z[0]
            growth = (prey - crowding) * dt + np.sqrt((prey + crowding) * scale) * z[1]
            prey = np.maximum(prey + growth - eaten, 0)
            predators = np.maximum(
                predators + eaten - dying * dt + np.sqrt(dying * scale) * z[2], 0
            )
        samples.append((prey, predators))
    return np.array(samples)[:, 0].T


SSA = {
    "rmlib": with_rmlib,
    "rebop": with_rebop,
    "libRoadRunner": with_roadrunner,
    "GillesPy2": with_gillespy,
}
