"""The kinds of measurement that a log may hold: one file each. `kind` says what one states."""
