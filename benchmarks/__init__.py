"""Speed, scale and search quality, each as a ratio within one run. `make bench` runs them all."""
