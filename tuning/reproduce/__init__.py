"""The paper's figures, redrawn. Each is one long table, and one routine draws them all."""
