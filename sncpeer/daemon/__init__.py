"""Many swarms in one process, with a control socket and metrics. Internal."""
