"""Settings, schedules and updates: the whole method, with no Ray."""
