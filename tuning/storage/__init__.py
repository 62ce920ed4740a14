"""The durable record of sweeps and trials, on SQLite or PostgreSQL."""
