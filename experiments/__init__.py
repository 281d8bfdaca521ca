"""The runs behind docs/figures.md. `python -m experiments --help` lists the commands."""
