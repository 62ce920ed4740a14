"""The ways to run a pack of trials on a worker, behind one interface."""
