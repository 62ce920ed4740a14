"""The built-in methods, a family in each file. `nnag.methods.catalogue` lists them."""
