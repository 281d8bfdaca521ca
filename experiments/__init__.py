"""The runs behind docs/results.md. `python -m experiments --help` lists the commands."""
