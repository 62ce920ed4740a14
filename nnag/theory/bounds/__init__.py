"""The bounds on E f(x_k) − f*, a theorem in each file. `nnag.theory.catalogue` lists them."""
