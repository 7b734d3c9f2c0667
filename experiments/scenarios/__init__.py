"""The paper's six scenarios, one a file. Costs are for one seed, counted from the multiply-adds."""

from experiments.scenarios import h1, j1, j2, j3, s1, s2

SCENARIOS = {module.SCENARIO.name: module.SCENARIO for module in (j1, j2, j3, h1, s1, s2)}
