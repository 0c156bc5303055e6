"""What every job does with its estimates: regions, scores, tables, files, plots and reports."""
