"""Pictures of fields, patterns and variograms."""
