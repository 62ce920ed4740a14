"""Take work off the driver's loop: to a thread, to more processes, and then to other nodes."""
