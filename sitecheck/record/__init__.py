"""The readings that a node keeps under `record`, and how it hands them to `sitebounds collect`."""
