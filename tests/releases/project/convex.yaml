task: {kind: logistic, samples: 40, features: 3}
budget: {passes: 4}
seeds: 2
trials: 2
confirm: 3
methods:
  nnag+sgd: {c: 0.5/sqrt(L), alpha: 0.75, beta: 2}
  sgd:
