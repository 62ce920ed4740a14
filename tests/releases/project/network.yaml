# It is stopped in its second epoch.
task: {kind: torch, factory: "models:network"}
budget: {epochs: 3}
trials: 1
methods:
  nnag+sgd: {c: 0.1/sqrt(L), alpha: 0.75, beta: 2, batch: 6}
