"""The former name of `as_stored_sweep`, for callers that have not moved to it yet."""

from tuning.sweepfile.stored import as_stored_sweep

as_stored_edition = as_stored_sweep
