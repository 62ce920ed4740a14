# f = x²/2 without noise meets every hypothesis of Theorem 5.1, and breaks its printed bound.
task: {kind: quadratic, eigenvalues: [1], start: [1]}
budget: {iterations: 200}
resources: {gpus: auto}
methods:
  nnag: {c: 1, alpha: 0.75, beta: 30}
