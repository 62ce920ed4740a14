# The column of towns makes the data sparse, and release 0.1.0 centred no sparse data.
task: {kind: logistic, data: shops.csv, standardize: true}
budget: {passes: 2}
trials: 1
methods:
  sgd: {lr: [0.01, 0.02]}
