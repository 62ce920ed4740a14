# NNAG+SGD against SGD, plain and averaged, on the paper's logistic data. All three take the same
# gradients, and each gets five whole searches. It runs in under a minute.
task: {kind: logistic}
budget: {passes: 20}
seeds: 10
trials: 12
repeats: 5
confirm: 50
search: {sampler: gp}
resources: {gpus: auto}
methods:
  nnag+sgd:
  sgd:
  averaged-sgd:
