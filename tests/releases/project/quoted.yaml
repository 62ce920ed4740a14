# Release 0.1.0 straightened these quotes, and had no method called averaged-sgd.
name: the “big” one
task: {kind: logistic, data: shops.csv, ignore: town}
budget: {passes: 2}
trials: 1
methods:
  my “fast” one: {method: sgd, lr: [0.01, 0.02]}
  Averaged SGD: {method: sgd, lr: [0.03, 0.04]}
