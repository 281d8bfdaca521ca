"""One thin module for each outside library."""
