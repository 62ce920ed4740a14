# Does NNAG beat tuned baselines? Ten convex tasks and four small networks, none with a download.
# Every method is tuned on every task, with the same number of trials and of passes.
budget: {passes: 30}
seeds: 4
trials: 32
confirm: 20
methods:
  nnag+sgd:
  nnag+svrg:
  nnag+adam:
  sgd:
  svrg:
  momentum:
  adam:
  averaged-sgd:
  saga:
  lbfgs: {history: [2, 5, 10, 20, 40, 400]}
tasks:
  # Synthetic data. The first is the paper's, with another seed.
  logistic-paper: {kind: logistic, seed: 1, budget: {passes: 15}}
  logistic-10: {kind: logistic, samples: 2000, features: 20, condition: 10, seed: 2, budget: {passes: 15}}
  logistic-1000: {kind: logistic, samples: 1500, features: 30, condition: 1000, seed: 3}
  logistic-wide: {kind: logistic, samples: 300, features: 100, condition: 100, l2: 1e-4, seed: 4}
  squares-100: {kind: least-squares, samples: 500, features: 20, condition: 100, seed: 5}
  squares-10000: {kind: least-squares, samples: 1000, features: 40, condition: 10000, seed: 6}

  # Measured data. The pixels of the digits are left unscaled.
  breast-cancer: {kind: logistic, dataset: breast-cancer, standardize: true, intercept: true}
  odd-digits: {kind: logistic, dataset: digits, positive: [1, 3, 5, 7, 9], intercept: true}
  wine: {kind: logistic, dataset: wine, positive: [class_1], standardize: true, intercept: true}
  diabetes: {kind: least-squares, dataset: diabetes, standardize: true, intercept: true}

  # Networks are ranked by their validation loss, which moves in finer steps than an error rate.
  digits-mlp:
    kind: mlp
    dataset: digits
    hidden: [48, 48]
    <<: &network
      objective: loss
      validation: 0.25
      budget: {passes: 12}
      seeds: 2
      confirm: 5
      training: {schedule: [constant, cosine], evaluate_every: 0.04}
      without: [averaged-sgd, saga, lbfgs]
  digits-cnn: {<<: *network, kind: cnn, dataset: digits, channels: 6}
  teacher-classes: {<<: *network, kind: mlp, samples: 3000, features: 8, classes: 5, hidden: [48], activation: gelu, seed: 7}
  teacher-numbers: {<<: *network, kind: mlp, samples: 3000, features: 6, hidden: [32, 32], activation: tanh, seed: 8}
