"""Run a Nipype workflow: check its inputs, estimate resources, choose a plugin and explain failures. Internal."""
