# Release 0.1.0 shuffled this loader's samples, and took them 64 at a time.
task: {kind: torch, factory: "models:loader"}
budget: {epochs: 1}
trials: 1
methods:
  sgd: {lr: [0.1, 0.2]}
