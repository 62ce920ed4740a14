# NNAG+SGD against its strongest rival on the same gradients, SGD with an averaged iterate. Each
# gets five whole searches on the paper's logistic data, in under a minute. `logistic` has more rivals.
task: {kind: logistic}
budget: {passes: 20}
seeds: 10
trials: 12
repeats: 5
confirm: 50
resources: {gpus: auto}
methods:
  nnag+sgd:
  averaged-sgd:
