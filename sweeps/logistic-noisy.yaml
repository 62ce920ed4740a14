# Full gradients with Gaussian noise, as in the right panel of the paper's Figure 2, but tuned.
task: {kind: logistic}
budget: {passes: 1000}
seeds: 100
trials: 32
repeats: 5
confirm: 100
resources: {gpus: auto}
methods:
  nnag: {noise: 1}
  modified-nnag: {noise: 1}
  perturbed-gd: {noise: 1}
  per-fe-c: {noise: 1}
