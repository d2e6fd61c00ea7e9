"""Running a graph: plans, resources, plugins and failures. Internal."""
