"""The losses, one in each file. `nnag.convex.catalogue` lists them."""
