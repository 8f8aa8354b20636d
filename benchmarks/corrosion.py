"""The corrosion kernel on one core: beside EoN, and on lattices that are full or large."""

import random
import warnings

import EoN
import networkx as nx
import numpy as np

import dstoch
from benchmarks.timing import in_turns, one_core, report

SIDE, TIMES = 100, [6, 8, 10, 12, 14]
PAPER = {"nu": 2.01e-4, "q": 1.02, "delta": 0.0788}
HARD = {
    "fully corroded by spreading": (SIDE, PAPER | {"delta": 10}, 4, 500),
    "fully corroded from one start": (SIDE, PAPER | {"delta": 1e5}, 4, 500),
    "fully corroded by starts": (SIDE, PAPER | {"nu": 10}, 4, 500),
    "fully corroded, 8 neighbours": (SIDE, PAPER | {"delta": 10}, 8, 300),
    "2000 x 2000": (2000, PAPER, 4, 64),
    "2000 x 2000, fully corroded": (2000, PAPER | {"delta": 10}, 4, 2),
}


class Peer:
    """EoN's fastest route: an SIR epidemic without recovery, whose starts come from one extra, edgeless node."""

    def __init__(self):
        self.graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(SIDE, SIDE))
        self.graph.add_node(-1)
        self.rng, self.expovariate = np.random.default_rng(0), random.Random(0).expovariate
        self.corroded = []

    def delays(self, node, susceptible):
        if node >= 0:
            return {neighbour: self.expovariate(PAPER["delta"]) for neighbour in susceptible}, np.inf
        starts = self.rng.poisson(SIDE**2 * PAPER["nu"] * TIMES[-1] ** PAPER["q"])
        latest_first = np.sort(TIMES[-1] * self.rng.random(starts) ** (1 / PAPER["q"]))[::-1]
        return dict(zip(self.rng.integers(SIDE**2, size=starts).tolist(), latest_first.tolist(), strict=True)), np.inf

    def __call__(self, runs=300):
        for _ in range(runs):
            infected = EoN.fast_nonMarkov_SIR(
                self.graph, trans_and_rec_time_fxn=self.delays, initial_infecteds=[-1], tmax=TIMES[-1], rng=self.rng
            )[2]
            self.corroded.append(100 * (infected[-1] - 1) / SIDE**2)
        return runs


def simulate(side, parameters, neighbours, runs):
    """The public function, so its checks and summaries are in the time."""
    model = dstoch.Corrosion(lattice=(side, side), neighbours=neighbours)
    return dstoch.simulate(model, parameters, TIMES, replications=runs)


def corroded_sites(side, *rest):
    return float(simulate(side, *rest)["corroded"][:, -1].sum()) / 100 * side**2


def main():
    warnings.simplefilter("ignore", dstoch.DstochWarning)  # a full lattice has no spread
    peer, paper = Peer(), (SIDE, PAPER, 4, 65_536)
    with one_core():
        a_run = in_turns({"EoN": peer, "dstoch": lambda: simulate(*paper).sizes["replication"]})
        cases = {"paper": paper} | HARD
        a_site = in_turns({name: lambda case=case: corroded_sites(*case) for name, case in cases.items()})

    ours = simulate(*paper).sel(time=TIMES[-1])
    error = np.hypot(float(ours["corroded_mean_se"]), np.std(peer.corroded) / np.sqrt(len(peer.corroded)))
    assert abs(np.mean(peer.corroded) - ours["corroded_mean"]) < 4 * error, "the two simulators disagree"

    report(f"EoN {EoN.__version__}, the paper's parameters", 1 / a_run["EoN"], "runs/s")
    report("dstoch, the paper's parameters", 1 / a_run["dstoch"], "runs/s")
    report("dstoch over EoN", a_run["EoN"] / a_run["dstoch"], "times", "200 or more")
    report("a corroded site, the paper's parameters", a_site["paper"] * 1e9, "ns")
    for name in HARD:
        report(f"a corroded site, {name}", a_site[name] / a_site["paper"], "times", "5 or less")
