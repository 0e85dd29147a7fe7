"""Settings, the task graph, the store, the runner and clusters."""
