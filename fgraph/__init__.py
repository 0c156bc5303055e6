"""Factor graphs for cooperative localization."""
