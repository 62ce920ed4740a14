"""Running a sweep: the lease, Ray, the workers and the driver."""
